"""The lines of followups.jsonl: one for each follow-up that was asked of a release, opened or not."""

import datetime as dt
import json
import math
from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum
from typing import Annotated, Any

from pydantic import AwareDatetime, ConfigDict, Field

from aliquot.errors import StudyError
from aliquot.frozen import Frozen
from aliquot.question import in_words
from aliquot.release.manifest import ReleaseError
from aliquot.study import Study

__all__ = ["FollowUp", "FollowUpState"]

MAX_FOLLOW_UPS = 100


class FollowUpState(StrEnum):
    """How far a follow-up has come."""

    WAITING = "waiting"
    DECLINED = "declined"
    OPEN = "open"
    FAILED = "failed"
    CANCELLED = "cancelled"
    ANSWERED = "answered"


@dataclass(frozen=True, kw_only=True)
class FollowUp:
    """Questions that were asked of a release, as one request.

    Attributes:
        number: Counted from 1 for each study.
        name: That of its own study, which stewards see.
        digest: That study's. Until it is opened, a release lists it without its descriptions.
        asked_at: When it was proposed.
        asked_of_version: The latest version of the release at that time.
        state: "waiting" for the curator, "declined", "open", "failed", "cancelled" or "answered".
        spent: Whether sites have spent, or may yet spend, its epsilon and delta.
        epsilon: What it costs each site.
        delta: The same for delta.
        questions: Each question's name, and the question in words.
    """

    number: int
    name: str
    digest: str
    asked_at: dt.datetime
    asked_of_version: int
    state: FollowUpState
    spent: bool
    epsilon: float
    delta: float
    questions: dict[str, str]


class _Line(Frozen):
    # So that a later version can add keys.
    model_config = ConfigDict(extra="ignore")

    number: Annotated[int, Field(ge=1, le=MAX_FOLLOW_UPS)]
    asked_at: AwareDatetime
    asked_of_version: int
    state: FollowUpState
    spent: bool
    study: dict[str, Any]
    # Its state is then written as failed, since an earlier reader rejects a state that it does not know.
    cancelled: bool = False


def questions_in_words(study: Study) -> dict[str, str]:
    return {question.name: in_words(study, question) for question in study.questions}


def line_of(follow_up: FollowUp, definition: bytes) -> bytes:
    facts = {key: getattr(follow_up, key) for key in _Line.model_fields if key not in ("study", "cancelled")}
    if follow_up.state == FollowUpState.CANCELLED:
        facts |= {"state": FollowUpState.FAILED, "cancelled": True}
    study = json.loads(definition)
    if follow_up.state in (FollowUpState.WAITING, FollowUpState.DECLINED):
        # A release is for good, and no curator has accepted these words.
        for keys in (study, *study["questions"]):
            keys.pop("description", None)
    return _Line(**facts, study=study).model_dump_json(exclude_defaults=True).encode() + b"\n"


def open_follow_up(content: bytes, first: Study, first_digest: str) -> FollowUp:
    """A line whose study follows the release's own, and asks of the same patients."""
    try:
        line = _Line.model_validate_json(content)
        study = Study.from_bytes(json.dumps(line.study, separators=(",", ":"), ensure_ascii=False).encode())
    except (ValueError, StudyError):
        raise ReleaseError("A follow-up in the release is malformed. Do not use it.") from None
    keys = ("table_name", "where", "cohort", "codes", "columns", "sampler")
    own, firsts = ([getattr(each, key) for key in keys] for each in (study, first))
    if study.follows != first_digest or own != firsts:
        raise ReleaseError(f"Follow-up {line.number} follows another study. Do not use this release.")
    return FollowUp(
        **line.model_dump(exclude={"study", "state", "cancelled"}),
        state=FollowUpState.CANCELLED
        if line.cancelled and line.state == FollowUpState.FAILED
        else line.state,
        name=study.name,
        digest=study.digest,
        epsilon=study.epsilon,
        delta=study.delta,
        questions=questions_in_words(study),
    )


def total_cost(study: Study, follow_ups: Iterable[FollowUp]) -> tuple[float, float]:
    """The epsilon and delta of a site that answered the study and every follow-up."""
    paid = [(study.epsilon, study.delta), *((each.epsilon, each.delta) for each in follow_ups if each.spent)]
    return math.fsum(epsilon for epsilon, _ in paid), math.fsum(delta for _, delta in paid)
