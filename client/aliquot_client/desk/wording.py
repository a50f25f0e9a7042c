"""The steward's facts in the pieces that pages lay out. The sentences are those of `aliquot site status`."""

import datetime as dt
from collections.abc import Iterable

from aliquot.privacy.risk import percent_rounded_up as percent_rounded_up
from aliquot.report.summary import show_number
from aliquot.web.wording import moment
from aliquot_client.steward.status import Facts
from aliquot_client.steward.status_text import Field
from aliquot_client.steward.status_text import sample_summary as sample_summary

WAITING = ("pending", "held")
_STATES = {
    "pending": ("Awaits your decision", "warn"),
    "held": ("Held back", "warn"),
    "paused": ("Its table is paused", "bad"),
    "sending": ("About to be sent", "good"),
}
_TONES = {"approved": "good", "sent": "good", "rejected": "bad", "refused": "bad", "failed": "bad"}


def state(request: Facts) -> tuple[str, str]:
    """Words, and the tone of their badge."""
    return _STATES.get(request["state"]) or (request["state"].capitalize(), _TONES.get(request["state"], ""))


def name(request: Facts) -> str:
    return str(request["study"] or f"Invalid study {request['digest'][:12]}")


def when(time: dt.datetime | str) -> str:
    return moment(dt.datetime.fromisoformat(time) if isinstance(time, str) else time)


def figure(value: object) -> str:
    return show_number(value) if isinstance(value, float) else str(value)


def labelled(lines: Iterable[str]) -> dict[str, list[str]]:
    """The texts under each label. A line with no label goes on from the one before."""
    found: dict[str, list[str]] = {}
    label = ""
    for line in lines:
        if isinstance(line, Field):
            label = line.label or label
            found.setdefault(label, []).append(line.text)
    return found


def with_commands(text: str) -> list[tuple[str, bool]]:
    """The pieces of a sentence, and whether each stood between backticks."""
    pieces = text.split("`")
    return (
        [(piece, bool(place % 2)) for place, piece in enumerate(pieces)]
        if len(pieces) % 2
        else [(text, False)]
    )
