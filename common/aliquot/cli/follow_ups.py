"""A follow-up as the coordinator reports it, for the one who asks and the one who decides."""

import datetime as dt
import shlex
import textwrap
from typing import Any

from google.protobuf.json_format import MessageToDict

from aliquot.limits import MAX_STUDY_BYTES
from aliquot.safe_text import one_line
from aliquot.wire.v1 import release_pb2

_WIDTH = 100
_STATES = {"waiting": "waits for the curator", "open": "is open", "failed": "has failed"}


def as_dict(follow_up: release_pb2.FollowUp) -> dict[str, Any]:
    return MessageToDict(
        follow_up, always_print_fields_with_no_presence=True, preserving_proto_field_name=True
    )


def print_follow_up(follow_up: release_pb2.FollowUp) -> None:
    state = _STATES.get(follow_up.state, f"was {follow_up.state}")
    if follow_up.answered_in_version:
        state += f" in version {follow_up.answered_in_version}"
    elif follow_up.state in ("open", "failed", "cancelled"):
        state += f", as the study {follow_up.name!r}"
    print(one_line(f"Follow-up {follow_up.number} of {follow_up.study!r} {state}."))
    lines = [
        f"Asked by {follow_up.asked_by!r} on {follow_up.asked_at.ToDatetime(dt.UTC):%Y-%m-%d}. "
        f"It costs each site epsilon {follow_up.epsilon:g} and delta {follow_up.delta:g}.",
        *(f"Question {each.name!r}: {each.words}" for each in follow_up.questions),
        *[f'They say: "{follow_up.description}"'] * bool(follow_up.description),
        *[f'The curator says: "{follow_up.declined_because}"'] * bool(follow_up.declined_because),
    ]
    for line in lines:
        print(
            textwrap.fill(
                one_line(line, MAX_STUDY_BYTES), _WIDTH, initial_indent="  ", subsequent_indent="    "
            )
        )


def next_steps(follow_up: release_pb2.FollowUp) -> str:
    which = shlex.join(
        [*["--"] * follow_up.study.startswith("-"), one_line(follow_up.study), str(follow_up.number)]
    )
    return f"`aliquot study accept {which}`, or `aliquot study decline {which}`"
