"""Reading a cell in the legacy code page, if any, that makes it a text of the study or the mapping."""

import unicodedata
from collections.abc import Iterable, Iterator
from functools import cache, cached_property

from aliquot.tables.text_values import CODE_PAGES, fold, squeeze

_FIRST_LETTERS = 8
_MULTI_BYTE = ("cp932", "gbk", "cp949", "cp950")


def _letters(text: str) -> frozenset[str]:
    return frozenset(unicodedata.normalize("NFD", text))


@cache
def _letters_by_byte(code_page: str) -> list[frozenset[str]]:
    return [_letters(squeeze(bytes([byte]).decode(code_page, "replace"))) for byte in range(256)]


class ListedReadings:
    """Most cells that come here match nothing, so their bytes rule out what code pages they can."""

    def __init__(self, listed: Iterable[str]) -> None:
        self._listed = list(listed)

    @cached_property
    def _keys(self) -> set[str]:
        return set(map(squeeze, self._listed))

    @cached_property
    def _alphabet(self) -> frozenset[str]:
        return _letters(fold(" ".join(self._listed)) + "-._")

    @cached_property
    def _possible_bytes(self) -> dict[str, bytes]:
        return {
            page: bytes(byte for byte, own in enumerate(_letters_by_byte(page)) if own <= self._alphabet)
            for page in CODE_PAGES
            if page not in _MULTI_BYTE
        }

    def of(self, cell: bytes) -> Iterator[str]:
        """The readings of the cell that are a listed text, letter case and spacing aside."""
        if cell.isascii():
            return
        for page in CODE_PAGES:
            if page not in _MULTI_BYTE and cell.translate(None, self._possible_bytes[page]):
                continue
            text = cell.decode(page, "replace")
            if "\ufffd" in text or not _letters(squeeze(text[:_FIRST_LETTERS])) <= self._alphabet:
                continue
            if squeeze(text) in self._keys:
                yield text
