"""Finding a study's columns among a table's names."""

import difflib
from collections.abc import Mapping, Sequence
from functools import cached_property

from aliquot.errors import TableError
from aliquot.limits import MAX_TABLE_COLUMNS
from aliquot.tables.read_options import ReadOptions
from aliquot.tables.text_values import decode, fold, legacy_readings, neutralise, shown, squeeze, tidy

_NAMES_SHOWN = 12
_MAX_NAME = 1_000
_REDCAP_LABELS = frozenset({"Record ID", "Complete?", "Repeat Instrument"})
_LABEL_EXPORT = (
    "This looks like a REDCap export of labels: export raw data, or give the mapping that "
    "`aliquot study draft DICTIONARY --mapping-out FILE` writes, which knows the labels. "
)


class Header:
    def __init__(self, cells: Sequence[bytes | None]) -> None:
        self.cells = [(cell or b"")[:_MAX_NAME] for cell in cells]
        self.names = [tidy(decode(cell)) for cell in self.cells]
        self._aliases: Mapping[str, Sequence[str]] = {}

    @cached_property
    def _indexes(self) -> list[dict[str, list[int]]]:
        """The places of each name, by ever looser spellings."""
        indexes: list[dict[str, list[int]]] = [{}, {}, {}, {}]
        exact, folded, squeezed, loose = indexes
        for place, (name, cell) in enumerate(zip(self.names, self.cells, strict=True)):
            exact.setdefault(name, []).append(place)
            folded.setdefault(fold(name), []).append(place)
            squeezed.setdefault(squeeze(name), []).append(place)
            # Some exports begin the header with a comment sign.
            for text in {*legacy_readings(cell), name.removeprefix("#") if place == 0 else name}:
                if (places := loose.setdefault(squeeze(text), []))[-1:] != [place]:
                    places.append(place)
        # An export of labels may repeat a name. "Height [2 of 3]" is the second, where there are just three.
        for name, places in [each for each in exact.items() if len(each[1]) > 1]:
            for number, place in enumerate(places, 1):
                exact.setdefault(f"{name} [{number} of {len(places)}]", [place])
        return indexes

    def add_aliases(self, aliases: Mapping[str, Sequence[str]]) -> None:
        """For a name in `casefold` form, the names to try where no column has it."""
        self._aliases = aliases

    def matches(self, name: str) -> list[int]:
        """The places of the columns whose names are closest to this one."""
        return self.closest(name)[1]

    def closest(self, name: str) -> tuple[tuple[int, int], list[int]]:
        """How far the match is, as (looseness from 0, by an alias), and its places."""
        keys = (tidy, fold, squeeze, squeeze)
        for looseness, (key, index) in enumerate(zip(keys, self._indexes, strict=True)):
            for by_alias, texts in enumerate([[name], self._aliases.get(name.casefold(), ())]):
                for form in (form for text in texts for form in (neutralise(text), text)):
                    if key(form) and key(form) in index:
                        return (looseness, by_alias), index[key(form)]
        return (0, 0), []

    def locate(self, names: Sequence[str], table: str) -> list[int]:
        found = [self.matches(name) for name in names]
        if absent := [name for name, places in zip(names, found, strict=True) if not places]:
            raise TableError(
                self._explain_absence(absent, {place for each in found for place in each}, table)
            )
        for name, places in zip(names, found, strict=True):
            if len(places) > 1:
                raise TableError(
                    f"Columns {places[0] + 1} and {places[1] + 1} of {table} are both named {shown(name)}. "
                    f'Rename or remove one, or choose in a mapping with from = "NAME [1 of {len(places)}]".'
                )
        return [places[0] for places in found]

    def _explain_absence(self, absent: Sequence[str], taken: set[int], table: str) -> str:
        present = [name for name in self.names if name]
        free = [name for place, name in enumerate(self.names) if name and place not in taken]
        close = difflib.get_close_matches(absent[0], free, n=1, cutoff=0.7)
        has_labels = not _REDCAP_LABELS.isdisjoint(present)
        return (
            f"There is no column {list_names(absent)} in {table}, whose header has {list_names(present)}. "
            f"{_LABEL_EXPORT * has_labels}"
            "If it goes by another name, say so in a --mapping file, as in "
            f"[columns.NAME] from = {shown(close[0]) if close else repr('Local name')}. "
            "If that is not the header, use --set header_row=N, --set delimiter=X or --set encoding=NAME."
        )


def check_width(columns: int, table: object) -> None:
    """For settling alone: a table that is stored goes on reading."""
    if columns > MAX_TABLE_COLUMNS:
        raise TableError(
            f"{table} has more than the limit of {MAX_TABLE_COLUMNS:,} columns. Export only the columns "
            "that studies may need, with one row for each patient or visit."
        )


def shared_columns(header: Header, names: Sequence[str], options: ReadOptions) -> dict[str, str]:
    """Those of a study's `names` that would read a column meant for another, each with that other.

    A column belongs to the name that matches it most closely. A mapping's `from` shares it on purpose.
    """
    claims: dict[int, list[tuple[tuple[int, int], str]]] = {}
    for name in dict.fromkeys(names):
        distance, places = header.closest(name)
        if len(places) == 1 and not options.mapping_for(name).local_name:
            claims.setdefault(places[0], []).append((distance, name))
    shared: dict[str, str] = {}
    for (best, owner), *others in map(sorted, claims.values()):
        shared |= {name: owner for _, name in others}
        if others and others[0][0] == best:
            shared[owner] = others[0][1]
    return {name: shared[name] for name in names if name in shared}


def refuse_shared(header: Header, names: Sequence[str], options: ReadOptions, table: str) -> None:
    if shared := shared_columns(header, names, options):
        name, other = next(iter(shared.items()))
        column = shown(header.names[header.matches(name)[0]])
        raise TableError(
            f"There is no column {list_names(list(shared))} in {table}: the nearest to {shown(name)} is "
            f"{column}, which {shown(other)} matches too. Name the right one in a --mapping file, as in "
            "[columns.NAME] from = 'Local name'."
        )


def list_names(names: Sequence[str]) -> str:
    more = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
    return (", ".join(map(shown, names[:_NAMES_SHOWN])) or "no names") + more
