"""What a notification holds: the kind of event, a name and a link."""

import datetime as dt
import re
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

from aliquot import limits
from aliquot.clock import utc_now
from aliquot.safe_text import one_line

MAX_EVENTS_LISTED = 20
# Mail readers and chat services act on these. Their full-width forms read the same and do nothing.
_MARKUP = {ord(character): ord(character) + 0xFEE0 for character in '<>[]{}@*`|~\\:"'}
_DOT_IN_A_HOST = re.compile(r"\.(?=[^\W\d_])")


class Kind(StrEnum):
    """The most pressing come first, as they do in a message."""

    PAUSED = "A table is paused"
    HELD = "A sample is held back"
    DEADLINE = "A deadline is near"
    REQUEST = "A request awaits your decision"
    REVIEW = "A study is held for review"
    FLAG = "A study has a flag"
    FAILED = "A study has failed"
    LACKING_COLUMNS = "A site lacks columns of a study"
    REFUSAL = "A site refused a study"
    QUORUM = "Enough sites have approved a study"
    FOLLOW_UP = "A follow-up question awaits your decision"
    WIDENED = "More people may now download a release"
    RELEASE = "A study was released"
    TEST = "This is a test of a destination"


@dataclass(frozen=True)
class Event:
    kind: Kind
    name: str
    link: str
    occasion: str
    """Tells it from others of its kind, and is never sent."""
    is_waiting: bool = False
    """Whether someone has yet to act on it. A new destination is told of no other earlier event."""

    @property
    def key(self) -> str:
        return f"{self.kind.name.lower()}:{self.occasion}"


def compose(events: Sequence[Event]) -> tuple[str, str]:
    """A subject and a body. A name is a stranger's text, so none goes in the subject, which is a header."""
    ordered = sorted(events, key=lambda event: list(Kind).index(event.kind))
    entries = list(dict.fromkeys(f'{each.kind}: "{_inert(each.name)}"\n{each.link}' for each in ordered))
    subject = f"Aliquot: {ordered[0].kind}" + ", and more" * (len(entries) > 1)
    if len(entries) > MAX_EVENTS_LISTED:
        entries[MAX_EVENTS_LISTED:] = ["There is more than this message lists."]
    return subject, "\n\n".join(entries)


def _inert(name: str) -> str:
    return _DOT_IN_A_HOST.sub("\N{ONE DOT LEADER}", one_line(name, limits.MAX_NAME_LENGTH).translate(_MARKUP))


def is_near(deadline: dt.datetime, since: dt.datetime) -> bool:
    """Within a day, and within the last quarter of the time that was allowed."""
    return dt.timedelta() < deadline - utc_now() <= min(dt.timedelta(days=1), (deadline - since) / 4)
