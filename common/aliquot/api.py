"""Planning and sampling from Python."""

from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING

from aliquot import limits
from aliquot.errors import AliquotError
from aliquot.privacy.randomness import Randomness
from aliquot.release.manifest import ReleaseError
from aliquot.rows import ArrayRows
from aliquot.samplers import sampler_for
from aliquot.samplers.base import Draw, Plan
from aliquot.samplers.local import run_rounds
from aliquot.study import Column, Study

if TYPE_CHECKING:
    import pyarrow as pa

__all__ = ["Column", "Plan", "ReleaseError", "SampleResult", "Study", "plan", "sample"]


@dataclass(frozen=True)
class SampleResult:
    """What `sample` returns.

    Attributes:
        table: The synthetic rows; none where the sampler declined.
        declined: Whether the sampler gave no rows. The budget is spent all the same.
        rows_in: The rows, or with a patient id the patients, that were sampled; noisy with a private count.
        effective_rows: The number of independent real rows that the synthetic ones are worth.
        private_count: Whether the number of rows was kept private.
    """

    table: "pa.Table"
    declined: bool
    rows_in: int
    effective_rows: int
    private_count: bool = False


def plan(study: Study, rows: int) -> Plan:
    """What a site with this many rows would give. Spends nothing.

    Args:
        study: The request to plan for.
        rows: The number of rows in the site's table.
    """
    if isinstance(rows, bool) or not isinstance(rows, Integral) or not 0 <= rows <= limits.MAX_TABLE_ROWS:
        raise AliquotError(f"The number of rows must be a whole number from 0 to {limits.MAX_TABLE_ROWS:,}.")
    return sampler_for(study).plan(study, int(rows))


def sample(study: Study, table: object, private_count: bool = False) -> SampleResult:
    """One private sample of a path, a `Source`, or an Arrow, pandas or polars table.

    No ledger records it: each call spends the study's epsilon and delta again.

    Args:
        study: The columns to sample, and the privacy loss to spend.
        table: The real rows. For a mapping or a patient id, give the result of `aliquot.tables.settle`.
        private_count: Keep the number of rows private too, so that the same epsilon and delta hide whether a
            patient is in the table. A study with `where` always does. Only the `table` sampler can.
    """
    from aliquot.tables import read_rows
    from aliquot.tables.write import to_table

    sampler = sampler_for(study)
    if private_count := private_count or study.where is not None:
        sampler.check_hides_count(study)
    randomness = Randomness()
    with read_rows(study, table) as rows:
        if not private_count and not sampler.can_draw(study, rows.count):
            advice = " ".join(sampler.plan(study, rows.count).advice)
            raise AliquotError(f"{rows.count:,} rows are too few for this study; nothing was spent. {advice}")
        contributions, (count,) = run_rounds(study, [rows], randomness, private_count=private_count)
    if not contributions:
        nothing = ArrayRows(Draw.decline(study).values)
        return SampleResult(to_table(study, nothing), True, count, 0, private_count)
    pool = sampler.pool(study, contributions, randomness)
    return SampleResult(to_table(study, pool.rows), False, count, pool.effective_rows, private_count)
