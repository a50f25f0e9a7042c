"""A table's rows that break what the study says of its columns."""

from collections.abc import Iterator, Sequence

import numpy as np

from aliquot.structure import loose_dates
from aliquot.study import Study
from aliquot.tables.check.advice import Note
from aliquot.tables.header import list_names
from aliquot.tables.parse.column_reader import ColumnReader
from aliquot.tables.parse.fields import Records
from aliquot.tables.parse.finding import Finding


class BrokenTies:
    def __init__(self, study: Study, readers: Sequence[ColumnReader]) -> None:
        self._study, self._readers = study, readers
        self._found = {check: Finding() for check in study.structure.checks if check.if_broken}

    def add(self, records: Records) -> None:
        if not self._found:
            return
        parts = zip(self._study.held_columns, self._readers, records.cells, strict=True)
        values = {column.name: reader.legal(reader.values(cells)) for column, reader, cells in parts}
        kept = self._study.structure.kept(list(self._found), values)
        for finding, own in zip(self._found.values(), kept, strict=True):
            finding.add(~np.broadcast_to(own, len(records)), records.lines)

    def notes(self) -> Iterator[Note]:
        if computed := list(self._study.structure.formulas):
            yield Note("computed", f"Computed by the study, so never read: {list_names(computed)}.")
        for check, finding in self._found.items():
            if finding.count:
                yield Note.of("broken_rule", finding, f"At odds with {check.text}. {check.if_broken}")
        for warning in loose_dates(self._study):
            yield Note("loose_dates", f"WARNING: {warning}")
