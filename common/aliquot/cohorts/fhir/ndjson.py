"""An export's files, and the resources on their lines. No line changes how another is read."""

import codecs
import gzip
import io
import json
import re
import zlib
from collections.abc import Collection, Iterator
from itertools import chain
from pathlib import Path

from pydantic_core import from_json

from aliquot.cohorts.fhir.elements import Resource
from aliquot.errors import TableError

MAX_LINE_BYTES = 16 << 20

_SUFFIXES = (".ndjson", ".ndjson.gz", ".jsonl", ".jsonl.gz")
# What bulk clients write beside the resources.
_LOGS = ("log.ndjson", "log.ndjson.gz")
_BUFFER_BYTES = 1 << 16
_LEADING_TYPE = re.compile(rb'\{ ?"resourceType" ?: ?"(\w+)"')
_UTF16 = (codecs.BOM_UTF16_LE + b'{\0"\0', codecs.BOM_UTF16_BE + b'\0{\0"')
_LENIENT = json.JSONDecoder(parse_int=lambda digits: int(digits) if len(digits) < 30 else None, strict=False)


def export_files(folder: Path) -> list[Path]:
    """The NDJSON files in the folder and in its subfolders, one level down. Their names say nothing more."""
    try:
        entries = _visible(folder)
        entries += [inner for entry in entries if entry.is_dir() for inner in _visible(entry)]
    except OSError as error:
        raise TableError(f"Cannot read {error.filename}: {error.strerror}. Check the folder.") from None
    return sorted(
        path
        for path in entries
        if path.name.lower().endswith(_SUFFIXES) and path.name.lower() not in _LOGS
        # A broken link is kept, so that reading it fails and its records are not silently lost.
        if path.is_file() or not path.exists()
    )


def _visible(folder: Path) -> list[Path]:
    return [path for path in folder.iterdir() if not path.name.startswith(".") and path.name != "lost+found"]


def resources(path: Path, wanted: Collection[str]) -> Iterator[Resource | None]:
    """None for a line that is no resource. A line that starts by naming an unwanted type is not parsed."""
    names = {name.encode() for name in wanted}
    # Most lines start as the last did, which is quicker to see. The outcome is the same either way.
    wanted_start = b'{"resourceType":"Patient"'
    for line in chain.from_iterable(_lines(path)):
        if not line.startswith(wanted_start) and (leading := _LEADING_TYPE.match(line)):
            if leading[1] not in names:
                yield {"resourceType": leading[1].decode()}
                continue
            wanted_start = leading[0]
        try:
            resource = from_json(line)
        except ValueError:
            if not line.strip():
                continue
            resource = _leniently(line)
        yield resource if type(resource) is dict and type(resource.get("resourceType")) is str else None


def _leniently(line: bytes) -> object:
    """A byte order mark, or a bad character in a note, does not lose the resource."""
    try:
        return _LENIENT.decode(line.decode(errors="surrogateescape").lstrip("\ufeff"))
    except (ValueError, RecursionError):
        return None


def _lines(path: Path) -> Iterator[list[bytes]]:
    """Some at a time. A line past the limit is never held whole, and is given as one that is not JSON."""
    try:
        with io.BufferedReader(io.FileIO(path), _BUFFER_BYTES) as file:
            is_packed = file.peek(3).startswith(b"\x1f\x8b\x08")
            stream = io.BufferedReader(gzip.GzipFile(fileobj=file), _BUFFER_BYTES) if is_packed else file
            if stream.peek(6).startswith(_UTF16):
                raise TableError(f"{path} is in UTF-16, and FHIR must be in UTF-8. Save it as UTF-8.")
            while block := stream.read(_BUFFER_BYTES):
                *lines, start = block.split(b"\n")
                last = start + stream.readline(MAX_LINE_BYTES - len(start))
                if len(last) >= MAX_LINE_BYTES:
                    while last and not last.endswith(b"\n"):
                        last = stream.readline(_BUFFER_BYTES)
                    last = b"..."
                yield [*lines, last]
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise TableError(f"{path} is a damaged or incomplete gzip file. Export or copy it again.") from None
    except OSError as error:
        raise TableError(f"Cannot read {path}: {error.strerror}. Check the file and its disk.") from None
