"""A release's answers, for people."""

from collections.abc import Sequence
from dataclasses import replace

from aliquot.cli.answers import print_answers
from aliquot.release.analysis import ReleasedAnswer


def print_released_answers(answers: Sequence[ReleasedAnswer]) -> None:
    print_answers(
        [
            replace(each, question=f"{each.question} (follow-up {each.follow_up})")
            if each.follow_up
            else each
            for each in answers
        ]
    )
    if any(each.asked_after_release for each in answers):
        print("A follow-up was asked after the release, of the same patients, so it is no replication.")
