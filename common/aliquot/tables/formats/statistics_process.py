"""A script that runs pyreadstat, whose C library may crash or hang on a damaged file.

It imports nothing of Aliquot, so that it starts quickly. Requests and replies are pickles on the standard
streams. Text is returned as the file's own bytes, so that no cell can fail to decode.
"""

import codecs
import faulthandler
import os
import pickle
import re
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pyreadstat

_MEMORY_BYTES = 2 << 30
_SECONDS = 120
_BYTES_A_SECOND = 1 << 20
# Where a file states no count of rows, the library sets aside room for 100,000 in every column.
_COLUMNS_AT_ONCE = 100


class _File:
    def __init__(self, reader: str, path: str) -> None:
        _limit_resources(Path(path).stat().st_size)
        self._reader, self._path = getattr(pyreadstat, reader), path
        with Path(path).open("rb") as file:
            is_unicode = re.match(rb"<stata_dta><header><release>(?!117)", file.read(64))
        # Latin-1 gives every byte a character. New Stata files are passed through unconverted.
        self._encoding = None if is_unicode else "ISO-8859-1"
        self._options = {} if reader == "read_sas7bcat" else {"metadataonly": True}
        self._names: list[str] = []
        self._is_text: list[bool] = []
        self._is_counted = False
        self.about = self._describe()

    def _describe(self) -> dict[str, Any]:
        try:
            declared = self._read(None, **self._options)[1].file_encoding
        except pyreadstat.ReadstatError:
            declared = None
        options = self._options and self._options | {"disable_datetime_conversion": True}
        if self._reader is pyreadstat.read_sav:
            options["user_missing"] = True
        meta = self._read(self._encoding, **options)[1]
        self._names, self._is_counted = meta.column_names, meta.number_rows is not None
        self._is_text = [meta.readstat_variable_types[name] == "string" for name in self._names]
        variables = [
            {
                "name": self._bytes(name),
                "label": self._bytes(label),
                "type": meta.readstat_variable_types[name],
                "width": meta.variable_storage_width[name],
                "display": _name(meta.original_variable_types[name]),
                "label_set": _name(meta.variable_to_label.get(name)),
                "missing": [
                    (self._code(span["lo"]), self._code(span["hi"]))
                    for span in meta.missing_ranges.get(name, ())
                ],
            }
            for name, label in zip(self._names, meta.column_labels, strict=True)
        ]
        label_sets = {
            _name(name): {self._code(code): self._bytes(label) for code, label in labels.items()}
            for name, labels in meta.value_labels.items()
        }
        return {"encoding": declared, "rows": meta.number_rows, "variables": variables, "sets": label_sets}

    def rows(self, places: list[int], start: int, count: int) -> dict[int, Any]:
        """Numbers as arrays with NaN for every kind of missing, and text as lists of bytes."""
        columns: dict[int, Any] = {}
        step = len(places) if self._is_counted else _COLUMNS_AT_ONCE
        for first in range(0, len(places), step):
            group = {place: self._names[place] for place in places[first : first + step]}
            options = {"usecols": list(group.values()), "row_offset": start, "row_limit": count}
            cells = self._read(self._encoding, disable_datetime_conversion=True, **options)[0]
            for place, name in group.items():
                values = cells.pop(name)
                columns[place] = (
                    list(map(self._bytes, values)) if self._is_text[place] else np.array(values, np.float64)
                )
        return columns

    def _read(self, encoding: str | None, **options: Any) -> Any:
        # A watchdog that works while C code hangs, and on Windows, which has no alarm signal.
        seconds = _SECONDS + Path(self._path).stat().st_size // _BYTES_A_SECOND
        faulthandler.dump_traceback_later(seconds, exit=True, file=2)
        try:
            return self._reader(self._path, encoding=encoding, output_format="dict", **options)
        finally:
            faulthandler.cancel_dump_traceback_later()

    def _code(self, code: object) -> object:
        return self._bytes(code) if isinstance(code, str) else code

    def _bytes(self, text: str | None) -> bytes:
        try:
            return (text or "").encode(self._encoding or "utf-8", "surrogateescape")
        except UnicodeEncodeError:
            # Stata's long strings are never converted.
            return (text or "").encode("utf-8", "surrogateescape")


def _limit_resources(file_bytes: int) -> None:
    """A damaged file may claim any size, and a crash must leave no patients' rows in a core dump."""
    if sys.platform != "win32":
        import resource

        with suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            most = resource.getrlimit(resource.RLIMIT_DATA)[1]
            # Stata's long strings are held all at once.
            resource.setrlimit(resource.RLIMIT_DATA, (_MEMORY_BYTES + 2 * file_bytes, most))


def _name(text: str | None) -> str:
    """Of a format or a set of labels, in a form that can be sent whatever bytes it had."""
    return ascii(text or "")[1:-1]


def _serve() -> None:
    requests, replies = os.fdopen(0, "rb"), os.fdopen(os.dup(1), "wb")
    # The C library prints some of its complaints.
    os.dup2(2, 1)
    # pyreadstat decodes strictly and has no option for it, so one bad byte would fail the file.
    codecs.register_error("strict", codecs.lookup_error("surrogateescape"))
    opened = cache(_File)
    while requests.peek(1):
        command, reader, path, *arguments = pickle.load(requests)
        file = opened(reader, path)
        pickle.dump(file.about if command == "describe" else file.rows(*arguments), replies)
        replies.flush()


if __name__ == "__main__":
    _serve()
