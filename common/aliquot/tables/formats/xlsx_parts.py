"""The zip archive that an .xlsx file is, for what the workbook library does not show or cannot take."""

import io
import posixpath
import re
import struct
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from typing import BinaryIO
from xml.etree import ElementTree

_BLOCK_BYTES = 4 << 20
_LOCAL_HEADER = struct.Struct("<4x5H3I")
_HUGE = 1e9 - 1
_STYLED_HUGE_NUMBER = re.compile(
    rb"""\ss=["']\d+["']([^<>]*>\s*(?:<(?:\w+:)?f\b[^<>]*>(?:[^<]*</(?:\w+:)?f>)?\s*)?"""
    rb"<(?:\w+:)?v>\s*(-?(?:\d{10,}|(?:\d+\.?\d*|\.\d+)[eE]\+?\d+)))"
)
_HUGE_NEGATIVE = re.compile(rb"v>-(?:\d{10}|[\d.]+[eE]\+?\d)")


def sheet_part(archive: zipfile.ZipFile, sheet: str) -> str | None:
    """The member that holds the sheet, if this is an .xlsx file."""
    members = {name.replace("\\", "/").lower(): name for name in archive.namelist()}
    try:
        book = ElementTree.fromstring(archive.read(members["xl/workbook.xml"]))
        links = ElementTree.fromstring(archive.read(members["xl/_rels/workbook.xml.rels"]))
        entry = next(entry for entry in book.iterfind(".//{*}sheet") if entry.get("name") == sheet)
        link_id = next(value for key, value in entry.items() if key.endswith("}id"))
        target = next(link.attrib["Target"] for link in links if link.get("Id") == link_id)
    except (KeyError, StopIteration, ElementTree.ParseError):
        return None
    target = target if target.startswith(("/", "xl/")) else f"xl/{target}"
    return members.get(posixpath.normpath(target).lstrip("/").lower())


def row_blocks(archive: zipfile.ZipFile, part: str) -> Iterator[bytes]:
    """A sheet's XML, cut between rows."""
    rest = b""
    with archive.open(part) as file:
        for block in iter(partial(file.read, _BLOCK_BYTES), b""):
            whole, end, rest = (rest + block).rpartition(b"row>")
            yield whole + end
    yield rest


def has_huge_negative(archive: zipfile.ZipFile, part: str) -> bool:
    return any(map(_HUGE_NEGATIVE.search, row_blocks(archive, part)))


def headers_agree(archive: zipfile.ZipFile, file: BinaryIO) -> bool:
    """Each member is described twice. Some programs let the two differ, which the library refuses."""
    for member in archive.infolist():
        file.seek(member.header_offset)
        *described, crc, packed, size = _LOCAL_HEADER.unpack(
            file.read(_LOCAL_HEADER.size).ljust(_LOCAL_HEADER.size)
        )
        year, month, day, hour, minute, second = member.date_time
        time, date = hour << 11 | minute << 5 | second // 2, (year - 1980) << 9 | month << 5 | day
        if described != [member.extract_version, member.flag_bits, member.compress_type, time, date]:
            return False
        sizes_follow = member.flag_bits & 8
        if not sizes_follow and (crc, packed, size) != (member.CRC, member.compress_size, member.file_size):
            return False
    return True


def _without_style(cell: re.Match[bytes]) -> bytes:
    """A date written as 4.39E4 keeps its format, or one patient's huge number would change how it reads."""
    return cell[1] if abs(float(cell[2])) > _HUGE else cell[0]


def repacked(
    archive: zipfile.ZipFile, plain_part: str | None = None, edit: Callable[[bytes], bytes] = bytes
) -> io.BytesIO:
    """A copy with consistent headers.

    In `plain_part`, numbers too large to be times lose their format, and each block of rows gets the `edit`.
    """
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as copy:
        for name in dict.fromkeys(archive.namelist()):
            with copy.open(name, "w") as member, archive.open(name) as original:
                if name == plain_part:
                    member.writelines(
                        edit(_STYLED_HUGE_NUMBER.sub(_without_style, rows))
                        for rows in row_blocks(archive, name)
                    )
                else:
                    member.writelines(iter(partial(original.read, _BLOCK_BYTES), b""))
    content.seek(0)
    return content
