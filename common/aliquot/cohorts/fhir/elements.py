"""The values of a resource's elements. Each function takes any JSON, and never raises."""

import calendar
import datetime as dt
import math
import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from aliquot.tables.text_values import parse_number

Resource = dict[str, Any]
Version = tuple[int, int]
"""A versionId, and lastUpdated in microseconds. Either is 0 if absent. The greater is the newer."""

MAX_ID_LENGTH = 1_000

_EPOCH = dt.date(1970, 1, 1).toordinal()
_DATE = re.compile(r"([0-9]{4})(?:-([0-9]{2})(?:-([0-9]{2}))?)?")
_PLACEHOLDER_YEARS = (1, 9999)
_UNVERSIONED: Version = (0, 0)


def member(element: object, key: str) -> Any:
    return element.get(key) if isinstance(element, dict) else None


def repeated(element: object) -> Sequence[Any]:
    """Exports sometimes give a single value where FHIR has a list."""
    return element if isinstance(element, list) else () if element is None else (element,)


def text(element: object) -> str:
    """An id, a code or a URI, which some exports write as a number."""
    if type(element) is str:
        return element.strip() if len(element) <= MAX_ID_LENGTH else ""
    return str(element) if type(element) is int and 0 <= element < 1 << 64 else ""


def number(element: object) -> float:
    if type(element) is float or type(element) is int:
        # The comparison also fails for NaN, and for an integer that no float holds.
        return float(element) if -1e300 < element < 1e300 else math.nan
    parsed = parse_number(text(element), "point") if isinstance(element, str) else None
    return math.nan if parsed is None else parsed


def day(element: object) -> int | None:
    """Days since 1970, by the date as it is written: that is the day where the event took place."""
    return written_day(element[:10]) if isinstance(element, str) else None


def year(element: object) -> int | None:
    return None if day(element) is None else int(str(element)[:4])


@lru_cache(1 << 16)
def written_day(written: str) -> int | None:
    """A year or a month alone stands for its middle day."""
    parts = _DATE.fullmatch(written)
    if not parts or int(parts[1]) in _PLACEHOLDER_YEARS:
        return None
    in_year = int(parts[1])
    try:
        first = dt.date(in_year, int(parts[2] or 1), int(parts[3] or 1))
    except ValueError:
        return None
    month_days = calendar.monthrange(in_year, first.month)[1]
    length = 1 if parts[3] else month_days if parts[2] else 365
    return first.toordinal() + (length - 1) // 2 - _EPOCH


def own_id(resource: Resource) -> str:
    return text(resource.get("id")).removeprefix("urn:uuid:")


def target(element: object, resource_type: str) -> str:
    """The id that a Reference names, if it may be of that type. A contained resource's starts with #.

    A reference by identifier is never followed: two patients could claim one identifier.
    """
    reference = element.get("reference") if type(element) is dict else None
    if type(reference) is not str or len(reference) > MAX_ID_LENGTH or "?" in reference:
        return ""
    path, slash, name = reference.strip().rpartition("/")
    if path == resource_type:
        return name
    if not slash:
        is_other = text(member(element, "type")).rpartition("/")[2] not in ("", resource_type)
        return "" if is_other else name.removeprefix("urn:uuid:")
    if path.endswith("/_history"):
        path, _, name = path.removesuffix("/_history").rpartition("/")
    return name if path.rpartition("/")[2] == resource_type else ""


def contained(resource: Resource, reference: str, resource_type: str) -> Resource:
    for inner in repeated(resource.get("contained")):
        is_named = text(member(inner, "id")).removeprefix("#") == reference[1:]
        if is_named and member(inner, "resourceType") == resource_type:
            return dict(inner)
    return {}


def version(resource: Resource) -> Version:
    meta = resource.get("meta")
    if type(meta) is not dict or not ("versionId" in meta or "lastUpdated" in meta):
        return _UNVERSIONED
    count, updated = text(meta.get("versionId")), meta.get("lastUpdated")
    return int(count) if count.isascii() and count.isdigit() and len(count) < 20 else 0, _instant(updated)


def may_replace(newer: Version) -> bool:
    """Whether an older version of the resource could be in the export too."""
    return newer != _UNVERSIONED and newer[0] != 1


def _instant(element: object) -> int:
    if not isinstance(element, str):
        return 0
    try:
        time = dt.datetime.fromisoformat(element)
    except ValueError:
        return 0
    return max(0, round((time if time.tzinfo else time.replace(tzinfo=dt.UTC)).timestamp() * 1e6))
