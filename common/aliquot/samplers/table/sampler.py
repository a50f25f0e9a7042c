"""The `table` sampler's face to sites and coordinators."""

from collections.abc import Sequence
from dataclasses import replace

from aliquot.cohorts.words import misspelt_codes
from aliquot.errors import HintError, StudyError
from aliquot.privacy.gaussian import largest_mu
from aliquot.privacy.randomness import Randomness
from aliquot.rows import Rows, mapped
from aliquot.samplers.base import (
    FIRST_ROUND,
    FIRST_VERSION,
    Contribution,
    Draw,
    Example,
    Fitness,
    Forecast,
    Plan,
    Pool,
    Round,
    Sampler,
)
from aliquot.samplers.table import hints
from aliquot.samplers.table.budget import budget_of, round_count, round_mus
from aliquot.samplers.table.cells import lattice_of
from aliquot.samplers.table.design import Layout
from aliquot.samplers.table.measure import noisy_count
from aliquot.samplers.table.measured_study import MeasuredStudy, measured_study
from aliquot.samplers.table.parameters import VERSIONS
from aliquot.samplers.table.pool.combine import next_hints, pool_rows
from aliquot.samplers.table.pool.effective_rows import forecast_of
from aliquot.samplers.table.site import draw_rows
from aliquot.structure import loose_dates
from aliquot.study import Column, Study

_NAMES_SHOWN = 5


class TableSampler(Sampler):
    summary = (
        "Keeps each column's distribution and the associations between pairs of columns, "
        "and assumes only the study's bounds and levels."
    )
    fitness = Fitness(
        (
            "The proportions and median of a column that most rows have and that is not computed; and its "
            "mean, unless it is skewed.",
            "Main effects in a logistic model of the study's outcome, or a Cox model of its declared "
            "survival times, fitted on all rows. Weak ones are shrunk towards zero.",
            "Kaplan-Meier curves of all rows, apart from the first small risks; and correlations up to 0.5.",
        ),
        (
            "Linear models, and logistic models of a column other than the study's outcome. Their intervals "
            "can be far too narrow, so ask for such an effect as a question.",
            "Any model with a computed or mostly missing column, or with strongly related or curved "
            "predictors. Ask for such an effect as a question.",
            "Rare levels, far quantiles and stronger correlations, whose usual intervals are too narrow. "
            "The release's page gives each column's shares a margin that holds for rare levels too.",
            "Standard deviations, and the mean of a skewed column.",
            "Rules that the study does not state, such as one date following another. Rows can break them.",
            "Comparing sites.",
        ),
    )
    versions = tuple(VERSIONS)
    example = Example(question=True)
    hides_count = True
    # It fits a model of every pair of columns, where the others work on a d-by-d matrix at most.
    seconds_per_pair = 1e-2

    def check(self, study: Study) -> None:
        if unbounded := [column.name for column in study.columns if not column.is_bounded]:
            names = ", ".join(map(repr, unbounded[:_NAMES_SHOWN]))
            more = f" and {len(unbounded) - _NAMES_SHOWN} more" if len(unbounded) > _NAMES_SHOWN else ""
            raise StudyError(
                f"The table sampler needs a min and a max for {names}{more}. "
                "Set them from what is possible in general, never from the data."
            )
        if study.delta == 0:
            raise StudyError("The table sampler needs a delta above 0. Set delta = 1e-6, for example.")
        if study.gaussian is not None:
            raise StudyError(
                "The table sampler does not use [gaussian]. Remove it, or name a Gaussian sampler."
            )

    def plan(self, study: Study, rows_in: int) -> Plan:
        alone = forecast_of(measured_study(study), [rows_in], VERSIONS[self.versions[-1]])
        details = {
            "rounds": self.rounds(study),
            "mu": largest_mu(study.epsilon, study.delta),
            "effective_rows": alone.effective_rows,
            "marginal_effective_rows": alone.marginal_effective_rows,
            "proportion_error": alone.proportion_error,
            "correlation_error": alone.correlation_error,
        }

        return Plan(
            sampler=study.sampler,
            rows_in=rows_in,
            rows_out=self.most_rows(study, rows_in),
            epsilon=study.epsilon,
            delta=study.delta,
            min_rows=1,
            assumptions=("What matters lies in single columns and in pairs of columns.",),
            advice=(_advice(study, rows_in),) if alone.warnings or not rows_in else (),
            details={name: value for name, value in details.items() if value is not None},
        )

    def gaussian_mu(self, study: Study) -> float:
        return largest_mu(study.epsilon, study.delta)

    def gap_becomes(self, study: Study, column: Column) -> str | None:
        return None

    def grid_step(self, study: Study, column: Column) -> float | None:
        return None if column.is_whole else 10.0 ** lattice_of(column).exponent

    def can_draw(self, study: Study, rows_in: int) -> bool:
        return rows_in > 0

    def rounds(self, study: Study) -> int:
        return round_count(study)

    def check_round(self, study: Study, round: Round) -> None:
        self.check_version(study, round.version)
        _hinted_layout(study, round)

    def private_count(
        self, study: Study, rows: Rows, randomness: Randomness, round: Round = FIRST_ROUND
    ) -> int:
        self.check_round(study, round)
        return noisy_count(
            rows.count, round_mus(study, VERSIONS[round.version])[round.number - 1], randomness
        )

    def draw(
        self,
        study: Study,
        rows: Rows,
        randomness: Randomness,
        round: Round = FIRST_ROUND,
        stated_count: int | None = None,
    ) -> Draw:
        self.check_version(study, round.version)
        layout, measured = _hinted_layout(study, round), measured_study(study)
        count = rows.count if stated_count is None else stated_count
        if not self.can_draw(study, count):
            return Draw.decline(study)
        budget = budget_of(measured, round.number, count, VERSIONS[round.version], hinted=layout is not None)
        # The last of several rounds has no hints only where no site gave rows: there is no pool to mislead.
        may_decline = round.number == 1 or round.number < round_count(study)
        if not isinstance(measured, MeasuredStudy):
            return Draw(draw_rows(study, rows, budget, layout, randomness, may_decline=may_decline))
        real = mapped(rows, measured.from_real)
        drawn = draw_rows(measured, real, budget, layout, randomness, may_decline=may_decline)
        return Draw(measured.to_sent(drawn))

    def make_hints(
        self, study: Study, number: int, earlier: Sequence[Contribution], version: int = FIRST_VERSION
    ) -> bytes:
        self.check_version(study, version)
        return next_hints(*_read_back(study, [each for each in earlier if each.round.number < number]))

    def pool(self, study: Study, contributions: Sequence[Contribution], randomness: Randomness) -> Pool:
        for version in {each.round.version for each in contributions}:
            self.check_version(study, version)
        measured, contributions = _read_back(study, contributions)
        pool = pool_rows(measured, contributions, randomness)
        if not isinstance(measured, MeasuredStudy):
            return pool
        rows, effective = (mapped(each, measured.to_pooled) for each in (pool.rows, pool.effective))
        return replace(pool, rows=rows, effective=effective)

    def forecast(self, study: Study, site_rows: Sequence[int]) -> Forecast:
        forecast = forecast_of(measured_study(study), site_rows, VERSIONS[self.versions[-1]])
        return replace(forecast, warnings=(*forecast.warnings, *loose_dates(study), *misspelt_codes(study)))


def _read_back(study: Study, contributions: Sequence[Contribution]) -> tuple[Study, list[Contribution]]:
    """The study as the sites measured it, and the contributions that have rows, in its columns."""
    measured, given = measured_study(study), [each for each in contributions if each.rows.count]
    if isinstance(measured, MeasuredStudy):
        given = [replace(each, rows=mapped(each.rows, measured.from_sent)) for each in given]
    return measured, given


def _advice(study: Study, rows_in: int) -> str:
    if not rows_in:
        return "The table needs at least one row."
    sizes = (digits * 10**power for power in range(9) for digits in range(10, 100, 5))
    enough = next((size for size in sizes if not forecast_of(measured_study(study), [size]).warnings), None)
    site = f"a site with fewer than about {enough:,} rows" if enough else "a site of any size"
    rows = "raise `rows`, " if study.rows else ""
    return f"On its own, {site} gives mostly noise. Pool more sites, {rows}drop columns or raise epsilon."


def _hinted_layout(study: Study, round: Round) -> Layout | None:
    """None for a round without hints: the first, or one that follows rounds that nobody answered."""
    if not 1 <= round.number <= round_count(study):
        raise HintError(f"The study has {round_count(study)} round(s), so there is no round {round.number}.")
    if round.number == 1 and round.hints:
        raise HintError("The first round takes no hints. Ask the curator to check the coordinator.")
    return hints.decode(measured_study(study), round.hints) if round.hints else None
