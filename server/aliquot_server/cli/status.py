"""A study's status, for programs and for people."""

import datetime as dt
from collections.abc import Sequence
from typing import Any

from google.protobuf.json_format import MessageToDict
from google.protobuf.timestamp_pb2 import Timestamp

from aliquot.cli.output import print_table
from aliquot.safe_text import one_line
from aliquot.wire.proposals import MAX_PURPOSE_LENGTH
from aliquot.wire.v1 import curator_pb2

_MAX_ANSWERS_SHOWN = 60


def as_dict(status: curator_pb2.StudyStatus) -> dict[str, Any]:
    return MessageToDict(status, always_print_fields_with_no_presence=True, preserving_proto_field_name=True)


def is_waiting(status: curator_pb2.StudyStatus) -> bool:
    """Whether it waits for sites or for the coordinator, and not for its curator."""
    if status.state == "proposed":
        return any(each.state == "unanswered" for each in status.rehearsal.answers)
    return status.phase in ("collecting", "closing")


def in_words(status: curator_pb2.StudyStatus) -> str:
    round = f"round {status.round} of {status.rounds}"
    if status.state == "proposed":
        return f"proposed: {_approvals(status)}; no site draws until `aliquot study open`"
    if status.state == "approving":
        return f"waiting for approvals: {_approvals(status)}, until {_moment(status.deadline)} at the latest"
    if status.state == "cancelled":
        return f"cancelled: {status.problem}"
    if status.phase == "collecting":
        return f"open: {round}, until {_moment(status.deadline)} at the latest"
    if status.follows and status.phase == "done":
        return f"answered, in version {status.version} of {status.follows}. {status.problem}".strip()
    if status.phase == "closing":
        making = "the next round's hints" if status.round < status.rounds else f"version {status.version + 1}"
        if status.follows and status.round == status.rounds:
            making = f"a new version of {status.follows}"
        return f"{status.state}: making {making}"
    if status.phase == "review":
        return "open: held for review; `aliquot study close` releases it" + (
            f", and `aliquot study cancel` ends it. {status.problem}" if status.problem else ""
        )
    if status.phase == "failed":
        return f"failed: {status.problem}"
    return f"released: version {status.version}. {status.problem}".strip()


def _moment(time: Timestamp) -> str:
    return f"{time.ToDatetime(dt.UTC):%Y-%m-%d %H:%M} UTC"


def _approvals(status: curator_pb2.StudyStatus) -> str:
    sites = status.rehearsal
    counted = f" and {sites.counted_in:,} counted in" if sites.counted_in else ""
    return (
        f"{sites.approved:,} of {sites.invited:,} sites approved{counted}, for a quorum of {status.quorum:,}"
    )


def print_status(status: curator_pb2.StudyStatus) -> None:
    print(f"{status.name} is {in_words(status)}")
    if status.state in ("proposed", "approving"):
        _print_rehearsal(status)
    elif status.state != "cancelled" or status.paid:
        _print_rounds(status)
    for wait in status.waits[:_MAX_ANSWERS_SHOWN]:
        hours = wait.calls_every_seconds / 3_600
        print(
            f"{wait.site} calls every {hours:.3g} h, so the round waits for it until {_moment(wait.until)}."
        )
    if status.state == "cancelled" or (status.paid and status.state in ("proposed", "approving")):
        _print_paid(status.paid)


def _print_paid(sites: Sequence[str]) -> None:
    if not sites:
        print("No site has sent rows.")
        return
    names = ", ".join(sites[:_MAX_ANSWERS_SHOWN]) + (" and others" * (len(sites) > _MAX_ANSWERS_SHOWN))
    print(
        f"\nAlready paid: {names}. That budget cannot be given back. The very same study would use their "
        "rows at no further cost, and a changed one is paid for anew."
    )


def _print_rehearsal(status: curator_pb2.StudyStatus) -> None:
    print(f"Who may download: {status.access}")
    if status.purpose:
        print(f"Purpose: {one_line(status.purpose, MAX_PURPOSE_LENGTH)}")
    # Those that need the curator come first.
    answers = sorted(status.rehearsal.answers, key=lambda each: not each.fix)
    shown = sorted(answers[:_MAX_ANSWERS_SHOWN], key=lambda each: each.site)
    if shown:
        print()
        print_table(
            ["Site", "Answer", "Rough size", "Note"],
            (
                [each.site, each.state, f"{each.rough_size:,}" if each.rough_size else None, each.reason]
                for each in shown
            ),
        )
    if len(answers) > len(shown):
        print("--json lists more answers.")
    if fixes := dict.fromkeys(each.fix for each in shown if each.fix):
        print("\nWhat to do:")
    for fix in fixes:
        print(f"  {', '.join(each.site for each in shown if each.fix == fix)}: {fix}")
    if (forecast := status.rehearsal.forecast).sizes:
        print(
            f"\nBy the rough sizes of {len(forecast.sizes)} site(s) that may take part, the release would "
            f"have {forecast.rows:,} rows, worth {forecast.effective_rows:,} effective rows."
        )
        for warning in forecast.warnings:
            print(f"  {warning}")
        print(f"For the whole forecast: aliquot plan STUDY {' '.join(f'--rows {n}' for n in forecast.sizes)}")


def _print_rounds(status: curator_pb2.StudyStatus) -> None:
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
    _print_flags(status)


def _print_flags(status: curator_pb2.StudyStatus) -> None:
    if on_sites := [flag for flag in status.flags if flag.site]:
        print("\nFar from the other sites (`aliquot study revise --exclude SITE` leaves one out):")
    for flag in on_sites:
        print(f"  {flag.site}, column {flag.column}: {flag.finding}")
    if on_sites and status.rounds > 1:
        print("With `--round N` it leaves out only that round of the site.")
    if on_all := [flag for flag in status.flags if not flag.site]:
        print("\nAt all the sites:")
    for flag in on_all:
        print(f"  column {flag.column}: {flag.finding}")


def _answer_row(answer: curator_pb2.Answer) -> list[object]:
    note = answer.reason
    if answer.excluded:
        note = "excluded"
    elif answer.late:
        note = "came after the release; `aliquot study revise` takes it in"
    held = ("about " if answer.count_kind == "private" else "") + f"{answer.rows_in:,}"
    sizes = [held, f"{answer.rows_out:,}"] if answer.rows_in else [None, None]
    return [answer.round, answer.site, answer.state, *sizes, note]
