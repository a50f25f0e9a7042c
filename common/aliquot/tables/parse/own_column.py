"""A column of the table as it stands, with no study to give it a type. Each method sees one cell."""

import datetime as dt
import hashlib
from collections.abc import Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from aliquot.column import Column
from aliquot.expressions import Kind, Texts
from aliquot.rows import Floats
from aliquot.tables.arrays import as_text, per_spelling, to_floats, to_numpy
from aliquot.tables.parse.cell_rule import MAX_CELL_BYTES, MISSING
from aliquot.tables.parse.column_reader import ColumnReader
from aliquot.tables.parse.value_labels import as_compared
from aliquot.tables.read_options import ColumnMapping, ReadOptions
from aliquot.tables.text_values import MISSING_WORDS, decode, fold, tidy

_NAME = "own"
# The range places a two-digit year. 63 is 1963, but 20 may be a birth's 1920 or a visit's 2020.
_AS_KIND = {
    "number": Column(name=_NAME, type="real"),
    "boolean": Column(name=_NAME, type="boolean"),
    "date": Column(name=_NAME, type="date", min=dt.date(1900, 1, 1), max=dt.date(2049, 12, 31)),
}
_VISIT = Column(name=_NAME, type="date", min=dt.date(1950, 1, 1), max=dt.date(2049, 12, 31))
_TIME = (
    r"(?i)[ T:](?P<hour>[0-9]{1,2}):(?P<minute>[0-9]{2}):?(?P<second>(?:[0-9]{2}(?:\.[0-9]{1,9})?)?)"
    r" ?(?P<half>(?:[ap]m)?) ?(?:UTC|GMT)?"
    r"(?:(?P<sign>[+-])(?P<zone_hour>[01][0-9]):?(?P<zone_minute>(?:[0-9]{2})?))?"
)
# HL7's, Oracle's and Db2's times, and how to put colons in them.
_OTHER_TIMES = {
    r"^ *([0-9]{8})[Tt]?([0-9]{2})([0-9]{2})": r"\1 \2:\3:",
    r"([0-9]{2}[-/.]\w+[-/.][0-9]{2,4})[ -]([0-9]{1,2})\.([0-9]{2})\.": r"\1 \2:\3:",
}


class OwnColumn:
    """Of its entry in the mapping, the spelling and the missing codes apply; other codes and units do not."""

    def __init__(self, entry: ColumnMapping, options: ReadOptions, words: Collection[str] = ()) -> None:
        """`words` stay text, though they usually mean missing."""
        missing = (*entry.missing, *(code for code, meant in entry.values.items() if not meant))
        entry = entry.model_copy(
            update={"values": {}, "label_values": {}, "missing": missing, "factor": 1.0, "offset": 0.0}
        )
        # Nobody sees these dates before they are used, so a day number is never taken for Excel's unasked.
        origin = "none" if options.date_origin in (None, "unknown") else options.date_origin
        options = options.model_copy(update={"columns": {_NAME: entry}, "date_origin": origin})
        self._readers = {kind: ColumnReader(column, options) for kind, column in _AS_KIND.items()}
        self._visits = ColumnReader(_VISIT, options)
        self._codes = {fold(code) for code in (*options.missing, *missing)}
        self._gaps = self._codes | (MISSING_WORDS - set(words)) | {""}
        self._has_date_format = bool(entry.date_format or options.date_format)

    def read(self, cells: pa.Array, kind: Kind) -> Floats | Texts:
        return self.texts(cells) if kind == "text" else self._readers[kind].values(cells)

    def resolve_labels(self, cells: pa.Array, kind: Kind, expression: str) -> pa.Array:
        if kind == "text":
            return as_compared(cells, expression)
        return self._readers[kind].resolve_labels(cells)

    def texts(self, cells: pa.Array) -> Texts:
        encoded = as_text(cells).dictionary_encode()
        spellings = encoded.dictionary
        texts = [tidy(decode(cell.strip()[:MAX_CELL_BYTES])) for cell in spellings.to_pylist()]
        is_gap = np.array([fold(text) in self._gaps for text in texts], bool)
        if self._codes and texts:
            # 999.0 is the code 999, and a date with a time of day is that date.
            is_word = np.array([fold(text) in MISSING_WORDS for text in texts], bool)
            for kind in ("number", "date"):
                is_gap |= np.isnan(self._readers[kind].values(spellings)) & ~is_word
        places = np.append(np.where(is_gap, -1, np.arange(len(texts))), -1)
        return Texts(texts, places[to_numpy(encoded.indices.fill_null(len(texts)))])

    def values(self, cells: pa.Array) -> Floats:
        """A number that stands for the cell's text, by which cells are compared."""
        return self.texts(cells).apply(_number_for)

    def ranks(self, cells: pa.Array) -> Floats:
        """Numbers as they are and dates as days, with the time of day. Not finite for anything else."""
        ranks = self._readers["number"].values(cells)
        may_be_date = ~np.isnan(ranks) if self._has_date_format else np.isinf(ranks)
        if may_be_date.any():
            text = as_text(cells).filter(may_be_date)
            days = self._visits.values(text)
            if pa.types.is_timestamp(cells.type):
                ticks = to_numpy(cells.view(pa.int64()).fill_null(0))[may_be_date]
                ranks[may_be_date] = np.where(np.isfinite(days), ticks, MISSING)
            else:
                times = days + per_spelling(text, _part_of_day, 0)
                ranks[may_be_date] = np.where(np.isinf(days), ranks[may_be_date], times)
        return ranks


def _number_for(text: str) -> float:
    return float(int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest()))


def _part_of_day(cells: pa.Array) -> Floats:
    """In UTC where the cell gives its offset, so it may fall outside the day."""
    for pattern, with_colons in _OTHER_TIMES.items():
        cells = pc.replace_substring_regex(cells, pattern, with_colons)
    time = pc.extract_regex(cells, _TIME)

    def part(name: str) -> pa.Array:
        return pc.ascii_lower(pc.struct_field(time, name).cast(pa.string()).fill_null(""))

    hour, minute, second, zone_hour, zone_minute = (
        to_floats(pc.utf8_lpad(part(name), 1, "0").cast(pa.float64()))
        for name in ("hour", "minute", "second", "zone_hour", "zone_minute")
    )
    am, pm, is_west = (
        to_numpy(pc.equal(part(name), text)) for name, text in (("half", "am"), ("half", "pm"), ("sign", "-"))
    )
    hour = np.where(am | pm, hour % 12 + 12 * pm, hour)
    offset = np.where(is_west, -1, 1) * (zone_hour * 3_600 + zone_minute * 60)
    return np.asarray((np.minimum(hour * 3_600 + minute * 60 + second, 86_399.999) - offset) / 86_400)
