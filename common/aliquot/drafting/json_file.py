"""A dictionary or a definition that is written in JSON."""

import json
from pathlib import Path

from aliquot.errors import StudyError

MAX_BYTES = 16 << 20


def read_json(path: Path) -> object:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise StudyError(f"Cannot read the dictionary {path}: {error.strerror}. Check the path.") from None
    if len(content) > MAX_BYTES:
        raise StudyError(
            f"{path} is larger than the limit of 16 MiB. Give the Table Schema without its data."
        )
    try:
        return json.loads(content)
    except (ValueError, RecursionError) as error:
        raise StudyError(f"{path} is not valid JSON: {error}. Mend it, or save it as UTF-8.") from None
