"""A text file as blocks of whole lines, whatever its compression, encoding and line ends."""

import codecs
import gzip
import re
import zlib
from collections.abc import Generator
from contextlib import closing
from functools import partial
from pathlib import Path

from aliquot.errors import TableError

BLOCK_BYTES = 2 << 20

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_FIRST_LINE_END = re.compile(rb"\r*+\n|\r")
_SWAP_LINE_ENDS = bytes.maketrans(b"\r\n", b"\n\r")


def detect_encoding(path: Path) -> str:
    """From the first bytes alone. UTF-8 also stands for the code pages, which are tried cell by cell."""
    start = first_block(path)
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if re.match(rb"(?:[^\0]\0){2}", start):
        return "utf-16-le"
    return "utf-16-be" if re.match(rb"(?:\0[^\0]){2}", start) else "utf-8"


def first_block(path: Path, encoding: str | None = None) -> bytes:
    """The start of the file unpacked; with an encoding, also decoded. Nothing else is mended."""
    with closing(_decoded_blocks(path, encoding) if encoding else _raw_blocks(path)) as blocks:
        return next(blocks, b"")


def line_blocks(path: Path, encoding: str, *, has_header: bool = True) -> Generator[bytes]:
    """Each block ends in a line feed. The header's line end decides whether a lone CR ends a line."""
    unfinished: list[bytes] = []
    ends_in_cr = None if has_header else False
    for block in _decoded_blocks(path, encoding):
        if ends_in_cr is None and (first := _FIRST_LINE_END.search(block)):
            ends_in_cr = first[0] == b"\r"
        if ends_in_cr:
            block = block.translate(_SWAP_LINE_ENDS)
        block = block.replace(b"\0", b" ") if b"\0" in block else block
        if end := block.rfind(b"\n") + 1:
            yield b"".join([*unfinished, memoryview(block)[:end]])
            unfinished = []
        unfinished.append(block[end:])
    if last := b"".join(unfinished):
        yield last + b"\n"


def _decoded_blocks(path: Path, encoding: str) -> Generator[bytes]:
    decoder = None
    for number, block in enumerate(_raw_blocks(path)):
        if number == 0:
            mark = next((mark for mark in _MARKS if block.startswith(mark)), b"")
            block, encoding = block[len(mark) :], _MARKS.get(mark, encoding)
            if encoding in ("utf-16", "utf-32"):
                encoding += "-le"
            decoder = None if encoding == "utf-8" else codecs.getincrementaldecoder(encoding)("replace")
        yield decoder.decode(block).encode(errors="replace") if decoder else block
    if decoder:
        yield decoder.decode(b"", final=True).encode(errors="replace")


def _raw_blocks(path: Path) -> Generator[bytes]:
    try:
        with path.open("rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            yield from iter(partial(stream.read, BLOCK_BYTES), b"")
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise TableError(f"{path} is a damaged or incomplete gzip file. Export or copy it again.") from None
    except OSError as error:
        raise TableError(f"Cannot read {path}: {error.strerror}. Check the file and its disk.") from None
