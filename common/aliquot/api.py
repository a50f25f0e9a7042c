"""Planning and sampling from Python."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING

from aliquot import limits
from aliquot.errors import AliquotError
from aliquot.privacy.randomness import Randomness
from aliquot.question import Answer
from aliquot.release.manifest import ReleaseError
from aliquot.rows import ArrayRows, Rows
from aliquot.samplers import sampler_for
from aliquot.samplers.base import Contribution, Draw, Plan
from aliquot.samplers.local import run_rounds
from aliquot.study import Column, Study

if TYPE_CHECKING:
    import pyarrow as pa

__all__ = ["Answer", "Column", "Plan", "ReleaseError", "SampleResult", "Study", "plan", "sample"]

_MAX_SITES = 1_000
_BLANK_COLUMN = (
    "The noisy counts show that a column which is not nullable is blank or unreadable in nearly every row, "
    "so its values in the sample are made up. `aliquot check` names the column. Correct how it is read, "
    "leave it out, or set nullable = true."
)


@dataclass(frozen=True)
class SampleResult:
    """What `sample` returns.

    Attributes:
        table: The synthetic rows; none where the sampler declined.
        declined: Whether the sampler gave no rows. The budget is spent all the same.
        rows_in: The rows, or with a patient id the patients, that were sampled; noisy with a private count.
        effective_rows: The number of independent real rows that the synthetic ones are worth.
        private_count: Whether the number of rows was kept private.
        marginal_effective_rows: What they are worth for a figure of one column, such as a proportion or mean.
        sites: The number of sites that `site_column` named; otherwise one.
        answers: One for each term of each of the study's questions. The rows agree with them.
        warnings: Reasons to distrust the rows, and why some are lacking. They follow from public and noisy
            numbers alone.
    """

    table: "pa.Table"
    declined: bool
    rows_in: int
    effective_rows: int
    private_count: bool = False
    marginal_effective_rows: int = 0
    sites: int = 1
    answers: tuple[Answer, ...] = ()
    warnings: tuple[str, ...] = ()


def plan(study: Study, rows: int) -> Plan:
    """What a site with this many rows would give. Spends nothing.

    Args:
        study: The request to plan for.
        rows: The number of rows in the site's table.
    """
    if isinstance(rows, bool) or not isinstance(rows, Integral) or not 0 <= rows <= limits.MAX_TABLE_ROWS:
        raise AliquotError(f"The number of rows must be a whole number from 0 to {limits.MAX_TABLE_ROWS:,}.")
    return sampler_for(study).plan(study, int(rows))


def sample(
    study: Study, table: object, private_count: bool = False, site_column: str | None = None
) -> SampleResult:
    """One private sample of a path, a `Source`, or an Arrow, pandas or polars table.

    No ledger records it: each call spends the study's epsilon and delta again.

    Args:
        study: The columns to sample, and the privacy loss to spend.
        table: The real rows, or the OMOP or FHIR records of a study with a cohort. For a mapping or a
            patient id, give the result of `aliquot.tables.settle`.
        private_count: Keep the number of rows private too, so that the same epsilon and delta hide whether a
            patient is in the table. A study with `where` or a cohort always does. Only the `table` sampler
            can.
        site_column: Try a federation: the rows with each value of this column answer as one site, and the
            result is their pool. Each row's site is then taken as public, and so is which sites have rows.
    """
    from aliquot.tables.write import to_table

    sampler = sampler_for(study)
    if private_count := private_count or study.selects_patients:
        sampler.check_hides_count(study)
    randomness = Randomness()
    with _sites_of(study, table, site_column) as sites:
        largest = max(rows.count for rows in sites)
        if not private_count and not sampler.can_draw(study, largest):
            advice = " ".join(sampler.plan(study, largest).advice)
            where = " at the largest site" * (len(sites) > 1)
            raise AliquotError(
                f"{largest:,} rows{where} are too few for this study; nothing was spent. {advice}"
            )
        contributions, counts = run_rounds(study, sites, randomness, private_count=private_count)
    pool = sampler.pool(study, contributions, randomness) if contributions else None
    # A site declines the first of several rounds only over a blank column, which no other site then fills.
    made_up = pool is not None and all(each.round.number > 1 for each in contributions)
    return SampleResult(
        table=to_table(study, pool.rows if pool else ArrayRows(Draw.decline(study).values)),
        declined=pool is None,
        rows_in=sum(counts),
        effective_rows=pool.effective_rows if pool else 0,
        private_count=private_count,
        marginal_effective_rows=pool.marginal_effective_rows if pool else 0,
        sites=len(counts),
        answers=pool.answers if pool else (),
        warnings=(*[_BLANK_COLUMN] * made_up, *_shortfalls(study, contributions, counts)),
    )


def _shortfalls(study: Study, contributions: Sequence[Contribution], counts: Sequence[int]) -> list[str]:
    """How many sites the pool lacks, and what the sampler can say of those that gave too few rows."""
    sampler = sampler_for(study)
    given: Counter[int] = Counter()
    for each in contributions:
        given[each.site] += each.rows.count
    drew = [site for site, count in enumerate(counts) if given[site] or sampler.can_draw(study, count)]
    causes = [sampler.explain_shortfall(study, counts[site], given[site]) for site in drew]
    absent = [count for site, count in enumerate(counts) if not given[site]]
    if 0 < len(absent) < len(counts):
        small = len(counts) - len(drew)
        lacking = (
            f"The pool lacks {len(absent):,} of the {len(counts):,} sites, with {sum(absent):,} of the "
            f"{sum(counts):,} rows: {small:,} had too few rows, and {len(absent) - small:,} declined. It "
            "describes only the other sites' patients."
        )
        causes.insert(0, lacking)
    return list(dict.fromkeys(filter(None, causes)))


@contextmanager
def _sites_of(study: Study, table: object, site_column: str | None) -> Iterator[list[Rows]]:
    from aliquot.tables import read_rows, split_by

    if site_column is None:
        with read_rows(study, table) as rows:
            yield [rows]
        return
    if not isinstance(site_column, str):
        raise AliquotError("site_column must be the name of one of the table's columns.")
    parts = split_by(study, table, site_column)
    if len(parts) > _MAX_SITES:
        raise AliquotError(
            f"The column {site_column[:60]!r} names {len(parts):,} sites, and at most {_MAX_SITES:,} can be "
            "tried in one process. Give the column that names each row's hospital."
        )
    yield [ArrayRows(codes) for codes in parts.values() or [Draw.decline(study).values]]
