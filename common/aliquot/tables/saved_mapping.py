"""The file that `check --save` writes. It is edited in place, so what a steward put there stays."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import InlineTable, Item

from aliquot.errors import TableError
from aliquot.study import Study
from aliquot.tables.detect.settle import settle
from aliquot.tables.read_options import ReadOptions
from aliquot.tables.source import Source
from aliquot.tables.write import replacing
from aliquot.toml_file import read_toml_text

# What a header shows for certain, so that a value which no longer finds the header may give way.
_LAYOUT = ("format", "encoding", "delimiter", "header_row", "unnamed_column")
_CONVENTIONS = ("decimal", "date_order")


class SavedMapping:
    """A key taken from the table is marked with its value, and is settled afresh while the mark fits."""

    def __init__(self, path: Path, mapping: Path | None) -> None:
        """A new file starts as a copy of `mapping`, for the sake of its comments."""
        self._path = path
        start = path if path.exists() else mapping
        try:
            text = read_toml_text(start, "mapping", TableError) if start else ""
            self._stored = ReadOptions.from_dict(tomllib.loads(text)).beside(path).to_dict()
            self._document = tomlkit.parse(text)
        except (TableError, TOMLKitError, ValueError, RecursionError) as error:
            raise TableError(
                f"{path} exists and is not a mapping. Mend it, or give --save another name. ({error})"
            ) from None
        self._marked = {key for key in self._stored if _own_comment(self._document, key) is not None}
        self._is_mapping = bool(start and mapping and start.samefile(mapping))
        self._given: dict[str, Any] = {}
        self.kept: list[str] = []
        """After `settle`, the keys that hold only because the file had them."""
        self.left_open: list[str] = []
        """After `write`, the conventions that no cell showed."""

    def settle(self, location: str, told: ReadOptions, study: Study) -> Source:
        """With the file's own keys, as far as `told` does not override them."""
        own = {key: value for key, value in self._stored.items() if key not in self._marked}
        if "format" in own and not self._marked:
            # Version 0.1.0 marked nothing, and wrote "unknown" for what nothing had settled.
            own = {
                key: value for key, value in own.items() if not (key in _CONVENTIONS and value == "unknown")
            }
        try:
            return self._settle(location, own, told, study)
        except TableError as error:
            held = f" These keys of {self._path} still hold: {', '.join(self.kept)}." if self.kept else ""
            failure = TableError(f"{error}{held}")
        if set(_LAYOUT).isdisjoint(self.kept):
            raise failure
        try:
            return self._settle(location, {key: own[key] for key in own if key not in _LAYOUT}, told, study)
        except TableError:
            raise failure from None

    def write(self, source: Source) -> None:
        settings = source.settings.to_dict()
        # An unknown origin is kept, so that `sample` looks at no row for it. `check` always looks again.
        unknown = {key for key, value in settings.items() if value == "unknown"} - {"date_origin"}
        unsettled = unknown.union(source.assumed)
        # Whether to join and whether cells are labels follow from the header, which is read at every use.
        left_out = {*unsettled, "join", "labels"} - self._given.keys()
        self.left_open = [key for key in _CONVENTIONS if key in left_out]
        wanted = {key: value for key, value in settings.items() if key not in left_out}
        document = self._document
        document.setdefault("version", 1)
        for key in self._stored.keys() - wanted.keys():
            if key not in self._marked or _own_comment(document, key):
                document.add(tomlkit.comment(f"was: {key} = {_line(document, key)}"))
            del document[key]
        for key, value in wanted.items():
            is_held = self._is_mapping and key in self._marked and value == self._stored[key]
            if key in self._marked or self._given.get(key) != value:
                self._set(key, value, is_settled=is_held or self._given.get(key) != value)
            else:
                _update(document, {key: value}, self._stored)
        text = tomlkit.dumps(document)
        if not self._says(text, wanted):
            raise TableError(
                f"{self._path} cannot be edited safely, so it is unchanged. Give --save another name."
            )
        with replacing(self._path) as file:
            file.write(text.encode())

    def _says(self, text: str, wanted: dict[str, Any]) -> bool:
        try:
            return ReadOptions.from_dict(tomllib.loads(text)).beside(self._path).to_dict() == wanted
        except (TableError, ValueError):
            return False

    def _settle(self, location: str, own: dict[str, Any], told: ReadOptions, study: Study) -> Source:
        self._given = _merged({} if self._is_mapping else own, told.to_dict())
        self.kept = [key for key, value in self._given.items() if told.to_dict().get(key) != value]
        source = settle(location, ReadOptions.from_dict(self._given), study)
        # Where this export shows no convention, the one that an earlier export showed still holds.
        earlier = {
            key: self._stored[key]
            for key in self._marked.intersection(_CONVENTIONS) - self._given.keys()
            if key in source.assumed or getattr(source.settings, key) == "unknown"
        }
        assumed = tuple(key for key in source.assumed if key not in earlier)
        return source.model_copy(update={"settings": source.settings.replace(**earlier), "assumed": assumed})

    def _set(self, key: str, value: Any, *, is_settled: bool) -> None:
        document = self._document
        comment = _own_comment(document, key) or ""
        if key in self._stored and key not in self._marked:
            comment = f"was {_line(document, key)}"
        item = _inline(value)
        comment = f"{_mark(item)} {comment}".strip() if is_settled else comment
        _replace(document, key, item, comment)


def _mark(item: Item) -> str:
    return f"settled as {item.as_string()}"


def _own_comment(document: tomlkit.TOMLDocument, key: str) -> str | None:
    """What follows the key's mark; None if it has no mark, or its value has been edited since."""
    item = document.item(key) if key in document and key != "columns" else None
    if not isinstance(item, Item):
        return None
    mark, comment = f"# {_mark(item)} ", f"{item.trivia.comment.rstrip()} "
    return comment.removeprefix(mark).strip() if comment.startswith(mark) else None


def _inline(value: Any) -> Item:
    if not isinstance(value, dict):
        item: Item = tomlkit.item(value)
        return item
    table = tomlkit.inline_table()
    table.update(value)
    return table


def _item(table: Any, key: str) -> Any:
    """With its comment, which a bare true or false would lack."""
    return table.item(key) if hasattr(table, "item") else table[key]


def _line(table: Any, key: str) -> str:
    """The key's value and comment, on one line."""
    item = _item(table, key)
    comment = item.trivia.comment if isinstance(item, Item) else ""
    return " ".join(f"{item.as_string()} {comment}".split())


def _update(table: Any, wanted: Mapping[str, Any], stored: Mapping[str, Any]) -> None:
    """Touch only what differs. A value that is replaced stays as a comment."""
    for key, value in wanted.items():
        if key not in table:
            table[key] = value
        elif value == stored.get(key):
            continue
        elif isinstance(value, dict) and not isinstance(table[key], InlineTable):
            _update(table[key], value, stored.get(key, {}))
        else:
            _replace(table, key, _inline(value), f"was {_line(table, key)}")


def _replace(table: Any, key: str, item: Item, comment: str) -> None:
    if key in table:
        # The old value's comment would pass to the new one.
        old = _item(table, key).trivia
        old.comment = old.comment_ws = ""
    table[key] = item.comment(f"# {comment}") if comment else item


def _merged(earlier: Mapping[str, Any], later: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(earlier)
    for key, value in later.items():
        if isinstance(value, dict):
            merged[key] = _merged(earlier.get(key, {}), value)
        elif key == "missing" and isinstance(value, list):
            merged[key] = list(dict.fromkeys([*earlier.get(key, []), *value]))
        else:
            merged[key] = value
    return merged
