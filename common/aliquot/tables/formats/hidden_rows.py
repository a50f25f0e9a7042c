"""The rows of a sheet that a filter, a collapsed group or the steward has hidden."""

import re
import zipfile
from pathlib import Path
from xml.parsers import expat

from aliquot.tables.formats.xlsx_parts import row_blocks, sheet_part

_MAX_SHEET_ROWS = 1 << 24
_ROW = re.compile(rb"<!\[CDATA\[.*?\]\]>|<(?:\w+:)?row(?=[\s/>])([^>]*)>", re.DOTALL)
_NUMBER = re.compile(rb"""\sr\s*=\s*["'](\d{1,9})""")
_HIDDEN = re.compile(rb"""h(?:idden\s*=\s*["'](?:1|true)|t\s*=\s*["']0(?:\.0*)?)["']""")
_HIDDEN_ROW = re.compile(rb"\s" + _HIDDEN.pattern)


def find_hidden(path: Path, sheet: str) -> list[int] | None:
    """Their numbers, from 1. None where there is no telling, as in an .xlsb file."""
    with path.open("rb") as file:
        is_archive = file.read(2) == b"PK"
    if not is_archive:
        from aliquot.tables.formats import xls

        loaded = xls.load_sheet(path, sheet)
        return loaded and sorted(row + 1 for row, about in loaded.rowinfo_map.items() if about.hidden)
    with zipfile.ZipFile(path) as archive:
        if part := sheet_part(archive, sheet):
            return _in_xlsx(archive, part)
        return _in_ods(archive, sheet) if "content.xml" in archive.namelist() else None


def _in_xlsx(archive: zipfile.ZipFile, part: str) -> list[int]:
    if not any(map(_HIDDEN.search, row_blocks(archive, part))):
        return []
    hidden, number = [], 0
    for block in row_blocks(archive, part):
        for row in _ROW.finditer(block):
            if row[1] is not None:
                stated = _NUMBER.search(row[1])
                number = int(stated[1]) if stated else number + 1
                if _HIDDEN_ROW.search(row[1]):
                    hidden.append(number)
    return hidden


def _in_ods(archive: zipfile.ZipFile, sheet: str) -> list[int] | None:
    hidden: list[int] = []
    table, number = "", 1

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal table, number
        if tag == "table:table":
            table = attributes.get("table:name", "")
        elif tag == "table:table-row" and table == sheet:
            end = min(number + int(attributes.get("table:number-rows-repeated", 1)), _MAX_SHEET_ROWS)
            if attributes.get("table:visibility", "visible") != "visible":
                hidden.extend(range(number, end))
            number = max(number, end)

    parser = expat.ParserCreate()
    parser.StartElementHandler = start
    try:
        with archive.open("content.xml") as content:
            parser.ParseFile(content)
    except (expat.ExpatError, ValueError):
        return None
    return hidden
