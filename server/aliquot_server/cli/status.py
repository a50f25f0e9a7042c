"""A study's status, for programs and for people."""

import datetime as dt
from typing import Any

from google.protobuf.json_format import MessageToDict

from aliquot.cli.output import print_table
from aliquot.wire.v1 import curator_pb2

_MAX_ANSWERS_SHOWN = 60


def as_dict(status: curator_pb2.StudyStatus) -> dict[str, Any]:
    return MessageToDict(status, always_print_fields_with_no_presence=True, preserving_proto_field_name=True)


def in_words(status: curator_pb2.StudyStatus) -> str:
    round = f"round {status.round} of {status.rounds}"
    if status.phase == "collecting":
        deadline = status.deadline.ToDatetime(dt.UTC)
        return f"open: {round}, until {deadline:%Y-%m-%d %H:%M} UTC at the latest"
    if status.follows and status.phase == "done":
        return f"answered, in version {status.version} of {status.follows}. {status.problem}".strip()
    if status.phase == "closing":
        making = "the next round's hints" if status.round < status.rounds else f"version {status.version + 1}"
        if status.follows and status.round == status.rounds:
            making = f"a new version of {status.follows}"
        return f"{status.state}: making {making}"
    if status.phase == "review":
        return "open: held for review; `aliquot study close` releases it"
    if status.phase == "failed":
        return f"failed: {status.problem}"
    return f"released: version {status.version}. {status.problem}".strip()


def print_status(status: curator_pb2.StudyStatus) -> None:
    print(f"{status.name} is {in_words(status)}")
    for each in status.progress:
        print(
            f"Round {each.round}{' (questions)' * each.for_questions}: "
            f"{each.contributed:,} contributed, {each.declined:,} declined, "
            f"{each.refused:,} refused, {each.waiting:,} not answered"
        )
    if any(each.for_questions for each in status.progress):
        print("The rows of a round for questions only carry its answers, and stand for no patients.")
    if status.answers:
        print()
        print_table(
            ["Round", "Site", "Answer", "Rows held", "Rows sent", "Note"],
            map(_answer_row, status.answers[:_MAX_ANSWERS_SHOWN]),
        )
    if len(status.answers) > _MAX_ANSWERS_SHOWN:
        print("--json lists more answers.")
    if status.flags:
        print("\nFar from the other sites (`aliquot study revise --exclude SITE` leaves one out):")
    for flag in status.flags:
        print(f"  {flag.site}, column {flag.column}: {flag.finding}")


def _answer_row(answer: curator_pb2.Answer) -> list[object]:
    note = answer.reason
    if answer.excluded:
        note = "excluded"
    elif answer.late:
        note = "came after the release; `aliquot study revise` takes it in"
    held = ("about " if answer.count_kind == "private" else "") + f"{answer.rows_in:,}"
    sizes = [held, f"{answer.rows_out:,}"] if answer.rows_in else [None, None]
    return [answer.round, answer.site, answer.state, *sizes, note]
