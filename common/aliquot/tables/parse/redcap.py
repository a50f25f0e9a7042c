"""What a REDCap export's header says about its rows. Raw and label exports name things differently."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from aliquot.tables.arrays import as_text, per_spelling
from aliquot.tables.header import Header
from aliquot.tables.read_options import ReadOptions
from aliquot.tables.text_values import decode, fold, squeeze

EVENT, INSTRUMENT, INSTANCE = "redcap_event_name", "redcap_repeat_instrument", "redcap_repeat_instance"

_LABELS = {EVENT: "Event Name", INSTRUMENT: "Repeat Instrument", INSTANCE: "Repeat Instance"}
_NOT_OF_A_FORM = re.compile(r"redcap_.*|.*_timestamp|data access group|survey (?:identifier|timestamp)")
_STATUS = re.compile(r".+_complete|complete\?(?:\.*[0-9]+)?")
_CHECKBOX = re.compile(r"(.+?)___\w+|(.*)\(choice=.*\)", re.DOTALL)
_UNTOUCHED = {"0", "0.0", "unchecked", "incomplete", "false"}
_UNIQUE_EVENT = re.compile(r"(\w*)_arm_([0-9]+)")
_EVENT_LABEL = re.compile(r"(.*?)(?: \(arm ([0-9]+):.*\))?", re.DOTALL)
_MAX_EVENT_STEM = 18


@dataclass(frozen=True)
class Form:
    """The columns that show whether a checkbox's zero, or a form's status of zero, was entered."""

    places: tuple[int, ...]
    is_whole: bool
    """Whether they are the whole form. If not, a zero beside nothing else may still be an answer."""


class Layout:
    def __init__(self, header: Header, options: ReadOptions) -> None:
        self._names = [fold(name) for name in header.names]
        self._ends = [place for place, name in enumerate(self._names) if _STATUS.fullmatch(name)]
        found = {
            key: header.matches(options.local_name(key)) or header.matches(label)
            for key, label in _LABELS.items()
        }
        self.places = {key: places[0] for key, places in found.items() if places}
        """Of those of EVENT, INSTRUMENT and INSTANCE that the table has."""
        # Other tables have a column called Event Name too.
        self.is_export = bool(self.places) and (
            any(map(header.matches, _LABELS))
            or INSTANCE in self.places
            or (
                header.names[self.places.get(EVENT, 0)] == _LABELS[EVENT]
                and (self._names[0] == "record id" or "complete?" in self._names)
            )
        )
        """Whether this is a REDCap export that may have several rows for a record."""

    def is_answer(self, place: int) -> bool:
        name = self._names[place]
        is_own = _NOT_OF_A_FORM.fullmatch(name) or _STATUS.fullmatch(name)
        return bool(name) and place not in self.places.values() and not (self.is_export and is_own)

    def form_of(self, place: int, id_place: int | None) -> Form | None:
        """None unless REDCap writes a zero in this column for a form that nobody has opened."""
        box, is_status = self._box(place), _STATUS.fullmatch(self._names[place])
        if not self.is_export or (box is None and not is_status):
            return None
        end = next((end for end in self._ends if end >= place), None)
        if end is None:
            return Form(tuple(each for each in range(len(self._names)) if self._box(each) == box), False)
        start = max((each + 1 for each in self._ends if each < end), default=0)
        fields = (each for each in range(start, end) if each != id_place and self.is_answer(each))
        return Form((*fields, end), is_whole=not is_status)

    def is_filled(self, place: int, cells: pa.Array) -> NDArray[np.bool_]:
        """Where a cell shows that somebody entered something."""
        has_default = self._box(place) is not None or _STATUS.fullmatch(self._names[place])
        empty = {"", "na", "nan", "null"} | (_UNTOUCHED if has_default else set())

        def read(spellings: pa.Array) -> NDArray[np.bool_]:
            return np.array([_word(cell) not in empty for cell in spellings.to_pylist()], bool)

        return per_spelling(as_text(cells), read, False)

    def _box(self, place: int) -> str | None:
        """The checkbox of which this column is one choice."""
        choice = _CHECKBOX.fullmatch(self._names[place])
        return (choice[1] or choice[2]) if choice else None


def in_event(cells: pa.Array, wanted: str) -> NDArray[np.bool_]:
    def read(spellings: pa.Array) -> NDArray[np.bool_]:
        return np.array([is_event(_word(cell), wanted) for cell in spellings.to_pylist()], bool)

    return per_spelling(as_text(cells), read, False)


def is_event(cell: str, wanted: str) -> bool:
    """'Day 90 (Arm 2: Placebo)' is day_90_arm_2. A name without an arm stands for every arm's event."""
    (stem, arm, is_cut), (wanted_stem, wanted_arm, wanted_is_cut) = _event(cell), _event(wanted)
    if is_cut != wanted_is_cut:
        stem, wanted_stem = (re.sub(r"[^\w ]", "", text)[:_MAX_EVENT_STEM] for text in (stem, wanted_stem))
    return squeeze(stem) == squeeze(wanted_stem) and wanted_arm in (None, arm or "1")


def _event(text: str) -> tuple[str, str | None, bool]:
    """The event's name, its arm, and whether REDCap may have cut the name short."""
    unique = _UNIQUE_EVENT.fullmatch(fold(text))
    parts = unique or _EVENT_LABEL.fullmatch(fold(text))
    assert parts is not None
    return parts[1], parts[2], unique is not None


def _word(cell: bytes) -> str:
    return fold(decode(cell.strip()[:200]))
