"""The base of every record that is read from a file or a peer, and its faults in words."""

import difflib
from collections.abc import Sequence

from pydantic import BaseModel, ConfigDict
from pydantic_core import ErrorDetails

_MAX_KEY_SHOWN = 40


class Frozen(BaseModel):
    """An immutable, hashable record that validates when built."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @classmethod
    def known_keys(cls) -> list[str]:
        """The fields, as a file spells them."""
        return [field.alias or name for name, field in cls.model_fields.items()]


def key_path(location: Sequence[int | str]) -> str:
    """Where a fault is, as dotted keys that are safe to print."""
    return ".".join(ascii(key[:_MAX_KEY_SHOWN])[1:-1] for key in location if isinstance(key, str))


def in_words(detail: ErrorDetails, model: type[Frozen]) -> str:
    """One of pydantic's findings, worded to follow its key. `model` is the record that holds the key."""
    match detail["type"]:
        case "missing":
            return "is missing; add it"
        case "extra_forbidden":
            known = model.known_keys()
            if close := difflib.get_close_matches(key_path(detail["loc"][-1:]), known, n=1):
                return f"is not a known key; did you mean {close[0]}?"
            return f"is not a known key; remove it (the keys are {', '.join(known)})"
        case "too_long":
            count, limit = detail["ctx"]["actual_length"], detail["ctx"]["max_length"]
            return f"has {count} entries and the limit is {limit}; remove some"
        case "too_short":
            return "needs at least one entry"
    return detail["msg"].removeprefix("Value error, ").replace("Input should", "must")
