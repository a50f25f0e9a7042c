"""The plan of the paper's route. Its yield depends on the data, so the plan assumes a least prevalence."""

import math
from functools import lru_cache, partial
from itertools import accumulate

import numpy as np

from aliquot import limits
from aliquot.rows import Floats, Integers
from aliquot.samplers.base import Plan
from aliquot.samplers.product import budget
from aliquot.samplers.product.bounds import Bounds, least_count, least_prevalence
from aliquot.samplers.product.budget import ASSUMED_PREVALENCE
from aliquot.samplers.product.calibration import largest_recipe, recipe_for, urns_for
from aliquot.samplers.product.noise import CountNoise
from aliquot.samplers.product.pilot import COMMONEST_TRUNCATED, DROPPED_SHARE, PLACED, Rung, climb
from aliquot.samplers.search import bisect
from aliquot.study import Study

INDEPENDENCE = "The columns are independent. The rows keep no association between them."
PAPERS_FIGURE = (
    "The paper's figure is for any prevalences. It takes logarithms as natural, and leaves out the "
    "rows for flipping, whose number the paper does not give."
)
# The rungs' sizes are rounded down, so a table up to this much longer can have a shorter last stage.
_ROUNDING_ROWS = 7
# Free to tune: how the search for the fewest rows widens.
_FIRST_STEP, _GROWTH = 64, 4


def make_plan(study: Study, rows_in: int, fewest: int | None = None) -> Plan:
    """`fewest` is a smaller size from which another route gives a row."""
    fewest = fewest or min_rows(study)
    if fewest is not None and rows_in >= fewest and not _surely_gives_a_row(study, rows_in):
        fewest = min_rows(study, too_few=rows_in)
    enough = fewest is not None and rows_in >= fewest
    rows_out = reliable_rows(study, rows_in) if enough else 0
    floor = budget.prevalence_floor(study, rows_in)
    inexact = (budget.MISS_SHARE + budget.TRUNCATION_SHARE) * study.alpha
    floor_bias = 0.0 if _clear_of_floor(study, rows_in) else len(study.columns) * floor
    return Plan(
        sampler=study.sampler,
        rows_in=rows_in,
        rows_out=rows_out,
        epsilon=study.epsilon,
        delta=study.delta,
        min_rows=fewest,
        paper_min_rows=paper_min_rows(len(study.columns), study.epsilon, study.alpha),
        alpha=min(study.alpha, inexact + floor_bias) if enough else None,
        batch_alpha=min(1.0, inexact + min(rows_in, study.row_cap) * floor_bias) if enough else None,
        assumptions=(
            INDEPENDENCE,
            "The yield depends on the data. The rows out are typical of columns that have their stated "
            f"`prevalence`, or else {ASSUMED_PREVALENCE:.0%}; commoner answers give more rows and rarer ones "
            f"fewer. The accuracy assumes that no answer is rarer than {100 * _rarest(study):.3g}%.",
            f"At a site of {rows_in:,} rows, an answer rarer than 1 in {round(1 / floor):,} may come out as "
            "common as that.",
            PAPERS_FIGURE,
        ),
        advice=() if enough else advice(study, rows_in, fewest),
        details={
            "assumed_prevalence": ASSUMED_PREVALENCE,
            "prevalence_floor": floor,
            "rows_out_at_prevalence_half": typical_rows(study, rows_in, 0.5),
        },
    )


@lru_cache(maxsize=256)
def reliable_rows(study: Study, rows_in: int) -> int:
    """The typical yield at the planned prevalences, or 0 where no row can be relied on."""
    if not _surely_gives_a_row(study, rows_in):
        return 0
    return max(1, typical_rows(study, rows_in, budget.planned_prevalences(study)))


@lru_cache(maxsize=256)
def worth_drawing(study: Study, rows_in: int) -> bool:
    """Whether the most favourable columns, with a prevalence of one half, would typically give a row."""
    return typical_rows(study.replace(rows=1), rows_in, 0.5) > 0 or _surely_gives_a_row(study, rows_in)


def typical_rows(study: Study, rows_in: int, prevalence: Floats | float) -> int:
    """The yield when the columns have this prevalence and each of the pilot's counts is at its mean."""

    def mean_counts(rung: Rung) -> Integers:
        prevalences = np.where(rung.flipped, 1 - prevalence, prevalence)[rung.columns]
        return np.asarray(np.rint(rung.rows * prevalences), dtype=np.int64)

    pilot = climb(study, rows_in, mean_counts)
    recipe = largest_recipe(
        study, urns_for(study, pilot.bounds, rows_in, pilot.rows_left), pilot.bounds.upper
    )
    return 0 if recipe is None else recipe.rows


@lru_cache(maxsize=64)
def min_rows(study: Study, too_few: int = 0) -> int | None:
    """A size above `too_few` from which a row can be relied on."""
    enough = min(too_few + _FIRST_STEP, limits.MAX_TABLE_ROWS)
    while not _surely_gives_a_row(study, enough):
        if enough == limits.MAX_TABLE_ROWS:
            return None
        too_few, enough = enough, min(_GROWTH * enough, limits.MAX_TABLE_ROWS)
    rows = enough = bisect(partial(_surely_gives_a_row, study), too_few, enough)[1]
    while rows < min(enough + _ROUNDING_ROWS, limits.MAX_TABLE_ROWS):
        rows += 1
        if not _surely_gives_a_row(study, rows):
            enough = rows + 1
    return enough


def paper_min_rows(columns: int, epsilon: float, alpha: float) -> int:
    """The rows that the paper's preconditioner and sampler ask for, set as in the proof of its theorem."""
    alpha /= 2
    beta = alpha / (12 * columns)
    ladder = sum(
        math.ceil(1000 / epsilon * 1000 * (columns + 2**level) * math.log(columns / (alpha * beta)))
        for level in range(math.ceil(math.log2(2 * columns / alpha)))
    )
    return ladder + math.ceil(16 * 1000 * columns / alpha * math.log(columns / alpha) / epsilon)


def _rarest(study: Study) -> float:
    return float(budget.planned_prevalences(study).min())


def _surely_gives_a_row(study: Study, rows_in: int) -> bool:
    """Whether even the widest bounds that the assumption allows, short of a miss, give a row."""
    sizes, columns, risk = budget.rung_sizes(study, rows_in), len(study.columns), budget.tail_risk(study)
    if not sizes:
        return False
    # The rarer answer, and the commoner one.
    prevalences = np.array([_rarest(study), 0.5])
    counts = least_count(prevalences * (1 - DROPPED_SHARE), sizes[-1], risk)
    measured = least_prevalence(counts - 2 * CountNoise(study, columns).margin, sizes[-1], risk)
    rarer, commoner = np.minimum(measured, np.minimum(PLACED * prevalences, 1 - COMMONEST_TRUNCATED))
    bounds = Bounds(
        np.full(columns, rarer), np.full(columns, 1 - commoner), np.zeros(columns, dtype=np.bool_)
    )
    urns = urns_for(study, bounds, rows_in, rows_in - sum(sizes))
    # Prevalences of one rule out truncation, so that narrower bounds can only do better.
    return recipe_for(study, urns, np.ones(columns), 1) is not None


def _clear_of_floor(study: Study, rows_in: int) -> bool:
    """Whether, short of a miss, the assumed prevalence clears the floor wherever the ladder ends."""
    floor, prevalence = budget.prevalence_floor(study, rows_in), np.array([_rarest(study)])
    return all(
        least_count(prevalence, rows_in - used, budget.tail_risk(study))[0] > floor * (rows_in - used)
        for used in accumulate(budget.rung_sizes(study, rows_in), initial=0)
    )


def advice(study: Study, rows_in: int, fewest: int | None) -> tuple[str, ...]:
    changes = "Raise epsilon or alpha, or drop columns" + (
        "." if study.delta else ", or allow a delta above 0."
    )
    if fewest is None:
        lines = [f"No table of up to {limits.MAX_TABLE_ROWS:,} rows can be relied on for a row.", changes]
    else:
        lines = [f"A site needs {fewest:,} rows to be relied on for one.", changes]
    if worth_drawing(study, rows_in):
        lines.append(
            "A site of this size still tries. It gives rows if its answers are common enough, and "
            "otherwise spends its budget and declines."
        )
    return tuple(lines)
