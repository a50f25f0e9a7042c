"""Which keys of a JSON Lines file are its columns."""

from collections.abc import Sequence
from pathlib import Path

from aliquot.errors import TableError
from aliquot.tables.formats.json_lines import count_keys
from aliquot.tables.formats.text import detect_encoding
from aliquot.tables.header import list_names
from aliquot.tables.read_options import ReadOptions
from aliquot.tables.text_values import squeeze


def settle_keys(path: Path, options: ReadOptions, names: Sequence[str]) -> ReadOptions:
    """`names` are the columns that will be read; with none, any may be."""
    encoding = options.encoding or detect_encoding(path)
    if options.keys is not None:
        return options.replace(encoding=encoding)
    keys = list(filter(str.strip, count_keys(path, encoding)[0]))
    if not keys:
        raise TableError(f"{path} has no line that is a JSON object with keys. Export it again.")
    # A study's name could match the spelling that one line has, and then no other line would be read.
    spellings: dict[str, list[str]] = {}
    for key in keys:
        spellings.setdefault(squeeze(key), []).append(key)
    is_any_read = len(names) <= bool(options.patient_id)
    for name in spellings if is_any_read else map(squeeze, names):
        if len(alike := spellings.get(name, ())) > 1:
            raise TableError(
                f"The keys {list_names(alike)} of {path} are ambiguous: they could be one column. Spell them "
                'alike, or name the keys that are columns in a --mapping file, as in keys = ["id", "age"].'
            )
    return options.replace(encoding=encoding, keys=keys)
