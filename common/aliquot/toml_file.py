"""Reading a TOML file that a person wrote, in whichever editor."""

import tomllib
from os import PathLike
from pathlib import Path
from typing import Any

from aliquot import limits
from aliquot.errors import AliquotError
from aliquot.files import text_encoding


def read_toml(
    path: str | PathLike[str], kind: str, failure: type[AliquotError], advice: str = "Correct it."
) -> dict[str, Any]:
    """Any fault raises `failure`, which calls the file a `kind`. `advice` follows a fault of syntax."""
    return parse_toml(read_toml_text(path, kind, failure), f"{kind} {path}", failure, advice)


def parse_toml(
    text: str, origin: str, failure: type[AliquotError], advice: str = "Correct it."
) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise failure(f"The {origin} is not valid TOML: {error}. {advice}") from None


def read_toml_text(path: str | PathLike[str], kind: str, failure: type[AliquotError]) -> str:
    try:
        with Path(path).open("rb") as file:
            content = file.read(limits.MAX_STUDY_BYTES + 1)
    except OSError as error:
        raise failure(f"Cannot read the {kind} {path}: {error.strerror}. Check the path.") from None
    return decode_toml(content, path, kind, failure)


def decode_toml(content: bytes, path: str | PathLike[str], kind: str, failure: type[AliquotError]) -> str:
    if len(content) > limits.MAX_STUDY_BYTES:
        raise failure(
            f"The {kind} {path} is larger than the limit of {limits.MAX_STUDY_BYTES >> 20} MiB. "
            f"Check that it is a {kind} and not a table."
        )
    try:
        return content.decode(text_encoding(content))
    except UnicodeDecodeError:
        raise failure(f"The {kind} {path} is not UTF-8 text, so not valid TOML. Save it as UTF-8.") from None
