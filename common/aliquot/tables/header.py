"""Finding a study's columns among a table's names."""

import difflib
from collections.abc import Sequence

from aliquot.errors import TableError
from aliquot.tables.text_values import decode, fold, legacy_readings, neutralise, shown, squeeze, tidy

_NAMES_SHOWN = 12
_MAX_NAME = 1_000


class Header:
    def __init__(self, cells: Sequence[bytes | None]) -> None:
        self.cells = [(cell or b"")[:_MAX_NAME] for cell in cells]
        self.names = [tidy(decode(cell)) for cell in self.cells]
        self._indexes: list[dict[str, set[int]]] = [{}, {}, {}, {}]
        exact, folded, squeezed, loose = self._indexes
        for place, (name, cell) in enumerate(zip(self.names, self.cells, strict=True)):
            exact.setdefault(name, set()).add(place)
            folded.setdefault(fold(name), set()).add(place)
            squeezed.setdefault(squeeze(name), set()).add(place)
            # Some exports begin the header with a comment sign.
            for text in (*legacy_readings(cell), name.removeprefix("#") if place == 0 else name):
                loose.setdefault(squeeze(text), set()).add(place)

    def matches(self, name: str) -> list[int]:
        """The places of the columns whose names are closest to this one."""
        for key, index in zip((tidy, fold, squeeze, squeeze), self._indexes, strict=True):
            for form in (neutralise(name), name):
                if key(form) and key(form) in index:
                    return sorted(index[key(form)])
        return []

    def locate(self, names: Sequence[str], table: str) -> list[int]:
        found = [self.matches(name) for name in names]
        if absent := [name for name, places in zip(names, found, strict=True) if not places]:
            raise TableError(self._explain_absence(absent, table))
        for name, places in zip(names, found, strict=True):
            if len(places) > 1:
                raise TableError(
                    f"Columns {places[0] + 1} and {places[1] + 1} of {table} are both named {shown(name)}. "
                    "Rename or remove one."
                )
        return [places[0] for places in found]

    def _explain_absence(self, absent: Sequence[str], table: str) -> str:
        present = [name for name in self.names if name]
        close = difflib.get_close_matches(absent[0], present, n=1, cutoff=0.7)
        return (
            f"There is no column {list_names(absent)} in {table}, whose header has {list_names(present)}. "
            "If it goes by another name, say so in a --mapping file, as in "
            f"[columns.NAME] from = {shown(close[0]) if close else repr('Local name')}. "
            "If that is not the header, use --set header_row=N, --set delimiter=X or --set encoding=NAME."
        )


def list_names(names: Sequence[str]) -> str:
    more = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
    return (", ".join(map(shown, names[:_NAMES_SHOWN])) or "no names") + more
