"""Which columns are asked about the decimal mark and the date order, and how their answers combine."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from aliquot.errors import TableError
from aliquot.study import Study
from aliquot.tables.arrays import as_text, is_text
from aliquot.tables.detect.decimal_and_dates import DATE_ORDER, DECIMAL, Evidence, Question, decide
from aliquot.tables.formats.grid import Chunk, Oddity
from aliquot.tables.header import Header
from aliquot.tables.parse.fields import own_names
from aliquot.tables.read_options import ReadOptions

ASKED_OF = {"decimal": ("integer", "real"), "date_order": ("date",)}


class Conventions:
    """A stored table serves later studies too, so its other columns are heard for `other_rows` rows."""

    def __init__(self, header: Header, options: ReadOptions, study: Study | None, other_rows: int) -> None:
        self._id_place = (
            header.matches(options.local_name(options.patient_id))[0] if options.patient_id else None
        )
        self._own, self._other_rows = _evidence(header, options, study), other_rows
        asked = {(place, each.question.setting) for place, each in self._own}
        everywhere = _evidence(header, options, None) if study and other_rows else []
        self._others = [
            (place, each) for place, each in everywhere if (place, each.question.setting) not in asked
        ]
        self.assumed: list[str] = []
        """After `settle`, the settings that no column showed."""

    def add(self, chunk: Chunk) -> None:
        _gather(self._own, chunk, self._id_place)
        if self._others and self._other_rows > 0:
            _gather(self._others, chunk[: self._other_rows], self._id_place)
            self._other_rows -= len(chunk)

    def settle(self, options: ReadOptions, table: str) -> ReadOptions:
        # Semicolons are the delimiter of places that write 1.234 for a thousand.
        default_mark = None if options.delimiter == ";" else "point"
        for question, default in ((DECIMAL, default_mark), (DATE_ORDER, None)):
            own = [each for _, each in self._own if each.question is question]
            others = [each for _, each in self._others if each.question is question]
            if getattr(options, question.setting) is None and not any(each.verdict for each in own + others):
                self.assumed.append(question.setting)
            options = options.with_defaults(**{question.setting: _convention(own, others, table, default)})
        return options


def _evidence(header: Header, options: ReadOptions, study: Study | None) -> list[tuple[int, Evidence]]:
    return [
        (place, Evidence(question, header.names[place]))
        for question in (DECIMAL, DATE_ORDER)
        for place in _places_asked(question, header, options, study)
    ]


def _convention(own: list[Evidence], others: list[Evidence], table: str, default: str | None) -> str:
    """Where no cell of the study's columns depends on the answer, it is the one that suits the others."""
    answer = decide(own, table, default=default)
    if any(column.unclear for column in own):
        return answer
    if any(column.verdict for column in own) and not any(column.unclear for column in others):
        return answer
    try:
        return decide(own + others, table, default=default)
    except TableError:
        return "unknown"


def _gather(evidence: Sequence[tuple[int, Evidence]], chunk: Chunk, id_place: int | None) -> None:
    # A column that is plainly numbers, or plainly dates, has no more to say.
    known = {place for place, column in evidence if column.is_ample and column.verdict}
    asked = [each for each in evidence if each[0] not in known and _holds_text(chunk.columns[each[0]].type)]
    ids = None
    if asked and id_place is not None:
        is_ragged = ~np.isin(chunk.oddities, (Oddity.NONE, Oddity.MULTILINE))
        ids = pc.if_else(is_ragged, None, as_text(chunk.columns[id_place]))
    for place, column in asked:
        column.add(as_text(chunk.columns[place]), chunk.lines, ids)


def _holds_text(kind: pa.DataType) -> bool:
    return is_text(kind.value_type if pa.types.is_dictionary(kind) else kind) or kind == pa.string_view()


def _places_asked(question: Question, header: Header, options: ReadOptions, study: Study | None) -> list[int]:
    """The columns whose reading depends on the answer, as far as can be told."""
    if options.tells(question.setting):
        return []

    def places(names: list[str]) -> set[int]:
        return {place for name in names for place in header.matches(options.local_name(name))}

    asked = set(range(len(header.names)))
    if study:
        asked = places(
            [column.name for column in study.held_columns if column.type in ASKED_OF[question.setting]]
            + own_names(options, study.held_columns)
        )
    told = [name for name, mapping in options.columns.items() if mapping.tells(question.setting)]
    return sorted(asked - places(told))
