"""What a release's page shows, worked out once from synthetic rows and receipts."""

from collections.abc import Sequence
from itertools import groupby, islice
from typing import Literal, Self

import numpy as np

from aliquot.frozen import Frozen
from aliquot.release.receipts import ReceiptLine
from aliquot.report.association import Associations, associations_of
from aliquot.report.summary import ColumnSummary, show_code, summarise_column
from aliquot.rows import Floats
from aliquot.study import Study
from aliquot.wire.receipts import DataModel

_PREVIEW_ROWS = 10
_MAX_SITES = 100


class SiteLine(Frozen):
    label: str
    is_named: bool
    rows_in: int
    """As stated in its last round, where a private count has the least noise."""
    rows_out: int
    rounds: int
    unit: Literal["row", "patient"]
    private_count: bool = False
    data_model: DataModel | None = None


class Overview(Frozen):
    format: Literal[1] = 1
    rows_summarised: int
    columns: tuple[ColumnSummary, ...]
    associations: Associations
    preview: tuple[tuple[str, ...], ...]
    rows_in: int
    """In the tables of the sites that gave rows."""
    sites: tuple[SiteLine, ...]
    sites_unlisted: int
    private_counts: int = 0
    """How many sites, listed or not, stated a private count."""

    @classmethod
    def of(
        cls,
        study: Study,
        values: Floats,
        receipts: Sequence[ReceiptLine],
        carriers: Sequence[ReceiptLine] = (),
    ) -> Self:
        """`carriers` are the receipts of question rounds. Their rows are not counted."""
        further = {site: list(own) for site, own in groupby(carriers, key=lambda line: line.site)}
        sites = [
            _site_line(list(own), further.get(site, []))
            for site, own in groupby(receipts, key=lambda line: line.site)
        ]
        # Evenly spaced, since a pool may hold one site after another.
        shown = np.linspace(0, len(values) - 1, min(_PREVIEW_ROWS, len(values))).astype(int)
        return cls(
            rows_summarised=len(values),
            columns=tuple(map(summarise_column, study.columns, values.T)),
            associations=associations_of(study, values),
            preview=tuple(tuple(map(show_code, study.columns, row)) for row in values[shown]),
            rows_in=sum(site.rows_in for site in sites if site.rows_out),
            sites=tuple(islice(sites, _MAX_SITES)),
            sites_unlisted=max(0, len(sites) - _MAX_SITES),
            private_counts=sum(site.private_count for site in sites),
        )


def _site_line(receipts: Sequence[ReceiptLine], carriers: Sequence[ReceiptLine]) -> SiteLine:
    return SiteLine(
        label=receipts[0].site,
        is_named=receipts[0].proof is not None,
        rows_in=receipts[-1].rows_in,
        rows_out=sum(line.rows_out for line in receipts),
        rounds=len(receipts),
        unit="patient" if all(line.unit == "patient" for line in (*receipts, *carriers)) else "row",
        private_count=all(line.sample_line().count_kind == "private" for line in (receipts[-1], *carriers)),
        data_model=receipts[-1].sample_line().data_model,
    )
