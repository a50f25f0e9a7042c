"""Times and bounds in plain words, for pages."""

import datetime as dt

from aliquot.study import Column


def allowed_values(column: Column) -> str:
    if column.type == "boolean":
        return "true, false"
    low, high = (f"{bound:,}" if isinstance(bound, int) else str(bound) for bound in (column.min, column.max))
    if column.min is None:
        return "any" if column.max is None else f"up to {high}"
    return f"from {low}" if column.max is None else f"{low} to {high}"


def day(time: dt.datetime) -> str:
    return f"{time.day} {time:%b %Y}"


def moment(time: dt.datetime) -> str:
    return f"{day(time)}, {time:%H:%M} UTC"
