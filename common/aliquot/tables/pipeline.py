"""From a table's rows to at most one row for each patient. Every read and every check goes through here.

The steps are: opt-outs, the join, the mapping's `where`, keeping one row, and the study's `where`. Each
sees one row or one patient's rows, and no cell makes any of them raise.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from aliquot.expressions import Kind, Texts
from aliquot.rows import Floats, batch_rows
from aliquot.study import Study
from aliquot.tables.arrays import filter_cells, to_numpy
from aliquot.tables.formats.grid import Grid, Oddity
from aliquot.tables.opt_outs import OptOuts
from aliquot.tables.parse import formula
from aliquot.tables.parse.fields import Computed, Fields, Records
from aliquot.tables.parse.ids import IdReader, Keys, has_id
from aliquot.tables.parse.join import Join
from aliquot.tables.parse.one_per_patient import Patients
from aliquot.tables.parse.tally import Tally
from aliquot.tables.progress import WATCHER
from aliquot.tables.read_options import ReadOptions


class Candidates:
    """Rows that may be kept: the cells of the study's columns, then of those in `also`."""

    def __init__(self, records: Records, fields: Fields) -> None:
        self.records, self._readers = records, fields.readers
        self._values: list[Floats] | None = None

    @property
    def values(self) -> list[Floats]:
        """Not yet rounded, nor within the study's bounds."""
        if self._values is None:
            self._values = [
                each.values(cells) for each, cells in zip(self._readers, self.records.cells, strict=False)
            ]
        return self._values

    def codes(self) -> list[Floats]:
        return [reader.legal(values) for reader, values in zip(self._readers, self.values, strict=True)]


class Pipeline(ExitStack):
    """Read `candidates` to the end. If `chooses`, `kept` then says which of them stay; if not, all do."""

    def __init__(
        self, study: Study | None, options: ReadOptions, grid: Grid, table: str, also: Sequence[str] = ()
    ) -> None:
        super().__init__()
        options.require_patient_id()
        self._study, self._options, self._grid = study, options, grid
        self.fields = Fields(study.held_columns if study else (), options, grid.header, table, also)
        self.tally = Tally()
        if watcher := WATCHER.get():
            watcher.tally = self.tally
        self._opt_outs = OptOuts(options, grid.header.names) if options.opt_outs else None
        self._join = Join(self.fields, options, self.tally) if options.join else None
        self._patients = Patients(options) if options.patient_id and not options.join else None
        if holder := self._join or self._patients:
            self.callback(holder.close)
        self._in_cohort: list[NDArray[np.bool_]] = []

    @property
    def chooses(self) -> bool:
        return self._patients is not None

    def candidates(self) -> Iterator[Candidates]:
        for whole, owners in self._joined():
            wanted = self._where(whole)
            if not wanted.any():
                continue
            found = Candidates(self._outputs(whole.where(wanted)), self.fields)
            in_cohort = self._cohort(found)
            if self._patients and owners:
                keys, ranks = owners
                self._patients.add_ranked(keys[wanted], found.values, ranks[wanted])
                self._in_cohort.append(in_cohort)
                yield found
                continue
            self._count_kept(len(in_cohort), int(in_cohort.sum()))
            if in_cohort.any():
                yield found if in_cohort.all() else Candidates(found.records.where(in_cohort), self.fields)

    def kept(self) -> NDArray[np.bool_]:
        assert self._patients is not None
        kept = self._patients.kept()
        self._patients.close()
        patients = int(kept.sum())
        self.tally.further_rows, self.tally.tied = len(kept) - patients, self._patients.tied
        kept &= np.concatenate([np.zeros(0, bool), *self._in_cohort])
        self._count_kept(patients, int(kept.sum()))
        return kept

    def _joined(self) -> Iterator[tuple[Records, tuple[Keys, Floats] | None]]:
        """The fields of the rows that have an id and no opt-out, with ids and ranks if one is to be kept."""
        fields, tally, ids = self.fields, self.tally, IdReader(self._options)
        places = list(dict.fromkeys([*fields.places, *(self._join.places if self._join else ())]))
        for chunk in self._grid.read(places):
            tally.rows += len(chunk)
            for oddity in np.unique(chunk.oddities[chunk.oddities > 0]):
                tally.oddities[Oddity(oddity)].add(chunk.oddities == oddity, chunk.lines)
            cells, lines, owners = dict(zip(places, chunk.columns, strict=True)), chunk.lines, None
            if fields.id_place is not None:
                keys = ids.keys(cells[fields.id_place])
                stays = self._may_be_read(keys, lines)
                if not stays.all():
                    cells = {place: filter_cells(column, stays) for place, column in cells.items()}
                    keys, lines = keys[stays], lines[stays]
                if not len(keys):
                    continue
                ranks = fields.ranks(cells, len(keys))
                tally.ranked += int(np.isfinite(ranks).sum())
                tally.unranked.add(np.isinf(ranks), lines)
                if self._join:
                    self._join.add(keys, ranks, cells, lines)
                    continue
                owners = keys, ranks
            yield Records([field.cells_from(cells) for field in fields.all], None, lines), owners
        if self._opt_outs:
            tally.listed, tally.opted_out = self._opt_outs.listed, self._opt_outs.found
        if self._join:
            yield from ((records, None) for records in self._join.records())

    def _may_be_read(self, keys: Keys, lines: NDArray[np.int64]) -> NDArray[np.bool_]:
        """A row without an id could be a second row of anyone, or a row of somebody who has opted out."""
        stays = has_id(keys)
        self.tally.without_id.add(~stays, lines)
        if self._opt_outs:
            listed = self._opt_outs.holds(keys)
            self.tally.opted_out_rows += int(listed.sum())
            stays &= ~listed
        return stays

    def _where(self, records: Records) -> NDArray[np.bool_]:
        if self.fields.where is None:
            return np.ones(len(records), bool)
        answers = self._compute(self.fields.where, records)
        is_missing, is_true = to_numpy(answers.is_null()), to_numpy(answers.fill_null(False))
        self.tally.where_missing.add(is_missing, records.lines)
        self.tally.where_false.add(~is_true & ~is_missing, records.lines)
        return is_true

    def _outputs(self, records: Records) -> Records:
        outputs = self.fields.outputs
        cells = [
            records.cells[each] if isinstance(each, int) else self._compute(each, records) for each in outputs
        ]
        if records.cell_lines is None:
            return Records(cells, None, records.lines)
        lines = [records.lines_of(each) if isinstance(each, int) else records.lines for each in outputs]
        return Records(cells, lines, records.lines)

    def _compute(self, computed: Computed, records: Records) -> pa.Array:
        unknown = {name: np.ones(len(records), bool) for name in computed.inputs}

        def read(name: str, kind: Kind) -> Floats | Texts:
            number, reader = computed.inputs[name]
            values = reader.read(records.cells[number], kind)
            unknown[name] &= False if isinstance(values, Texts) else np.isinf(values)
            return values

        results = formula.compute(computed.expression, read, len(records))
        for name, (number, _) in computed.inputs.items():
            finding = self.tally.unknown_inputs[computed.key, name]
            finding.add(unknown[name], records.lines_of(number), records.cells[number])
        return results

    def _cohort(self, found: Candidates) -> NDArray[np.bool_]:
        if self._study is None or self._study.where is None:
            return np.ones(len(found.records), bool)
        # Before clamping, or a child would pass for an adult where the study's ages start at 18.
        rounded = [
            reader.rounded(each) for reader, each in zip(self.fields.readers, found.values, strict=True)
        ]
        # In parts, since `equals` can make a chunk of one column two hundred times as large.
        study, step = self._study, batch_rows(len(self._study.columns))
        parts = np.split(np.column_stack(rounded), range(step, len(found.records), step))
        return np.concatenate([study.in_cohort(study.with_computed(part)) for part in parts])

    def _count_kept(self, before: int, after: int) -> None:
        self.tally.outside_cohort += before - after
        self.tally.kept += after
