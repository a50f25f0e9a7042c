"""A patient's rows as one row. Each column takes one of that patient's cells, whatever their order."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from aliquot.column import Column
from aliquot.rows import Floats, Integers
from aliquot.tables.arrays import as_text, to_numpy
from aliquot.tables.parse import redcap
from aliquot.tables.parse.by_patient import ByPatient, Grouping, digest_rows
from aliquot.tables.parse.column_reader import ColumnReader
from aliquot.tables.parse.fields import Fields, Records
from aliquot.tables.parse.finding import EXAMPLES
from aliquot.tables.parse.ids import Keys
from aliquot.tables.parse.tally import Clash, Tally
from aliquot.tables.read_options import ReadOptions
from aliquot.tables.text_values import decode, tidy

_EVENTS_SHOWN = 13
# What is held of a row, besides its cells, that bears on which cell is taken.
_FACTS = ("rank", "instance", "default")
# A cell is taken only where the patient has none of an earlier kind.
_ENTERED, _DEFAULT, _GAP = 0, 1, 2


class Join:
    def __init__(self, fields: Fields, options: ReadOptions, tally: Tally) -> None:
        self._fields, self._layout, self._tally = fields.all, fields.layout, tally
        self._forms = [fields.layout.form_of(each.place, fields.id_place) for each in self._fields]
        self._numbers = ColumnReader(Column(name="instance", type="real"), ReadOptions(decimal="point"))
        self._rows = ByPatient()
        of_forms = (place for form in self._forms if form for place in form.places)
        self.places = [*self._layout.places.values(), *of_forms]
        """The columns that it needs besides the fields."""
        self._events = {event: name for name, entry in options.columns.items() for event in entry.event}
        tally.unmet_events = dict(self._events)

    def add(self, keys: Keys, ranks: Floats, cells: Mapping[int, pa.Array], lines: Integers) -> None:
        nothing = pa.nulls(len(keys), pa.large_binary())
        events, numbers = (
            cells.get(self._layout.places.get(key, -1), nothing) for key in (redcap.EVENT, redcap.INSTANCE)
        )
        events, numbers = as_text(events).cast(pa.large_binary()), self._numbers.values(numbers)
        # A row that does not repeat is its own first instance.
        instances = np.where(np.isfinite(numbers), numbers, 1.0)
        in_event = self._in_each_event(events)
        is_filled = {
            form: np.any([self._layout.is_filled(place, cells[place]) for place in form.places], axis=0)
            for form in set(self._forms)
            if form
        }
        columns: dict[str, Any] = {"line": lines, "rank": ranks, "event": events, "instance": instances}
        for number, (field, form) in enumerate(zip(self._fields, self._forms, strict=True)):
            text = as_text(field.cells_from(cells)).cast(pa.large_binary())
            counts = np.ones(len(keys), bool)
            if isinstance(field.reader, ColumnReader) and not np.isnan(field.reader.blank):
                counts = to_numpy(pc.match_substring_regex(text, r"\S").fill_null(False))
            if field.entry.event:
                counts &= np.any([in_event[event] for event in field.entry.event], axis=0)
            if isinstance(field.entry.instance, int):
                counts &= instances == field.entry.instance
            if form and form.is_whole:
                counts &= is_filled[form]
            elif form:
                columns[f"default {number}"] = ~is_filled[form]
            columns[f"cells {number}"] = text if counts.all() else pc.if_else(counts, text, nothing)
        self._rows.add(keys, columns)

    def records(self) -> Iterator[Records]:
        """One for each patient. Call it once, after the last row."""
        for keys, share in self._rows.shares():
            yield self._joined(keys, share)

    def close(self) -> None:
        self._rows.close()

    def _in_each_event(self, events: pa.Array) -> dict[str, NDArray[np.bool_]]:
        self._tally.events = _some_events(events, self._tally.events)
        found = {name: redcap.in_event(events, name) for name in self._events}
        for name, rows in found.items():
            if rows.any():
                self._tally.unmet_events.pop(name, None)
        return found

    def _joined(self, keys: Keys, share: pa.RecordBatch) -> Records:
        columns = [share[f"cells {number}"] for number in range(len(self._fields))]
        values = [field.reader.values(column) for field, column in zip(self._fields, columns, strict=True)]
        # A mapping may give an empty cell a value, but that is for a patient who has no other.
        for each, column in zip(values, columns, strict=True):
            each[to_numpy(column.is_null())] = np.nan
        facts = {name: to_numpy(share[name]) for name in share.schema.names if name.startswith(_FACTS)}
        grouping = Grouping(keys, digest_rows([*facts.values(), *values]))
        facts = {name: each[grouping.order] for name, each in facts.items()}
        lines, events = to_numpy(share["line"])[grouping.order], share["event"].take(grouping.order)
        first_lines = lines[grouping.firsts(grouping.least(grouping.rows, lines))]
        by_line = np.argsort(first_lines)
        cells, cell_lines = [], []
        for number, (field, column) in enumerate(zip(self._fields, columns, strict=True)):
            own = values[number][grouping.order]
            rows = np.flatnonzero(to_numpy(column.is_valid())[grouping.order])
            kinds = np.where(facts.get(f"default {number}", False), _DEFAULT, _ENTERED)
            rows = grouping.least(rows, np.where(np.isnan(own), _GAP, kinds))
            if field.entry.instance in ("first", "last"):
                rows = grouping.least(
                    rows, facts["instance"] * (1 if field.entry.instance == "first" else -1)
                )
            rows = grouping.least(grouping.least(rows, facts["rank"]), np.isinf(own))
            if len(differing := grouping.differing(rows[np.isfinite(own[rows])], own)):
                _count(self._tally.clashes[field.name], grouping, differing, lines, events, facts["instance"])
            rows, taken = grouping.by_lot(rows), np.full(grouping.count, -1)
            taken[grouping.patients[rows]] = rows
            taken = taken[by_line]
            cells.append(column.take(pa.array(grouping.order[taken], mask=taken < 0)))
            cell_lines.append(np.where(taken < 0, first_lines[by_line], lines[taken]))
        self._tally.joined_rows += len(keys) - grouping.count
        return Records(cells, cell_lines, first_lines[by_line])


def _count(
    clash: Clash, grouping: Grouping, rows: Integers, lines: Integers, events: pa.Array, instances: Floats
) -> None:
    """`rows` are those of the patients who have more than one value."""
    patients = grouping.patients[rows]
    clash.patients += len(grouping.firsts(rows))
    clash.lines = clash.lines or np.sort(lines[rows[patients == patients[0]]])[:EXAMPLES].tolist()
    clash.has_instances = clash.has_instances or bool(len(grouping.differing(rows, instances)))
    if events.null_count < len(events):
        across = grouping.differing(rows, to_numpy(events.fill_null(b"").dictionary_encode().indices))
        clash.events = _some_events(events.take(across[np.argsort(lines[across])]), clash.events)


def _some_events(cells: pa.Array, known: list[str]) -> list[str]:
    names = (tidy(decode(cell[:200])) for cell in cells.unique().drop_null()[:_EVENTS_SHOWN].to_pylist())
    return list(dict.fromkeys([*known, *filter(None, names)]))[:_EVENTS_SHOWN]
