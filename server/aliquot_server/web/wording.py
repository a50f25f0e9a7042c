"""Public numbers in plain words, for the pages."""

import datetime as dt
import math
import shlex
from collections.abc import Sequence

from aliquot import __version__, structure
from aliquot.clock import utc_now
from aliquot.cohorts import words as cohort_words
from aliquot.expressions import quote_name
from aliquot.release.follow_ups import FollowUp, questions_in_words
from aliquot.samplers import Fitness, sampler_for
from aliquot.study import Column, Study
from aliquot.web.wording import allowed_values as allowed_values
from aliquot.web.wording import day as day
from aliquot.web.wording import moment as moment
from aliquot.wire.v1 import curator_pb2
from aliquot_server.audiences import AUDIENCES as AUDIENCES
from aliquot_server.releases import readme
from aliquot_server.store.access import Reader
from aliquot_server.store.database import Row
from aliquot_server.store.schema import Phase

ACCESS = {"public": "Public", "invited": "Invited researchers", "listed": "Listed researchers"}
TONES = {
    "good": ("active", "approved", "contributed", "paid"),
    "warn": ("declined", "expiring", "lapsed", "not connected", "waiting"),
    "bad": ("expired", "refused", "revoked"),
}
DONE = {
    "study_proposed": "Proposed. Nothing is spent. The sites’ answers appear here as they come.",
    "study_opened": "Opened. Sites draw once the quorum has approved.",
    "study_cancelled": "Cancelled.",
    "study_closed": "Done. The coordinator takes the next step in a moment.",
    "site_admitted": "The site is asked.",
    "study_revised": "The change is made.",
    "study_described": "The texts are saved.",
    "follow_up_opened": "The follow-up is offered to the sites.",
    "follow_up_declined": "The follow-up is declined.",
    "access_set": "Access is set.",
    "withdrawn": "Withdrawn.",
    "offered_again": "Offered again.",
    "member_revoked": "Revoked.",
}
FEW_EFFECTIVE_ROWS = 100
MODELS = {
    "logistic": "Odds ratio (logistic)",
    "cox": "Hazard ratio (Cox)",
    "linear": "Change in a mean (linear)",
    "mean": "Mean or proportion",
}
FOLLOW_UP_STATES = {
    "waiting": ("Waiting for the curator", ""),
    "declined": ("Declined", "bad"),
    "open": ("With the sites", "warn"),
    "failed": ("Ended without an answer", "bad"),
    "cancelled": ("Cancelled by the curator", "bad"),
    "answered": ("Answered", "good"),
}


def fitness(study: Study, pooled_by: str = __version__) -> Fitness:
    return readme.fitness(study, pooled_by)


def ties(study: Study) -> list[str]:
    return structure.in_words(study)


def selection(study: Study) -> list[str]:
    return [*cohort_words.in_words(study), *([f"Only where {study.where}"] if study.where else [])]


def definition(study: Study) -> dict[str, str]:
    """What a study asks beside its columns, by label. A text is empty where the study has none."""
    return {
        "Table": study.table_name,
        "Description": study.description,
        "Patients": "\n".join(selection(study)),
        "Questions": "\n".join(f"{name}: {words}" for name, words in questions_in_words(study).items()),
    }


def sampler_summary(study: Study) -> str:
    return sampler_for(study).summary


def attacker_success(study: Study, follow_ups: Sequence[FollowUp] = ()) -> str:
    return readme.attacker_success(study, follow_ups)


def takes_questions(study: Study) -> bool:
    return readme.takes_questions(study)


def in_expression(column: Column) -> str:
    return quote_name(column.name)


def stage(study: Row) -> tuple[str, str]:
    """Where a study stands, and the tone of its badge."""
    if study.ended:
        return "Cancelled", ""
    if study.phase == Phase.PROPOSED:
        return "Proposed", "warn"
    if study.phase == Phase.APPROVING:
        return "Waiting for approvals", "warn"
    if study.phase == Phase.COLLECTING:
        return f"Collecting, round {study.round} of {study.rounds}", "warn"
    if study.phase == Phase.CLOSING:
        return "Pooling", "warn"
    if study.phase == Phase.REVIEW:
        return "Held for review", "warn"
    return ("Released", "good") if study.version else ("Failed", "bad")


def tone(state: str) -> str:
    return next((tone for tone, states in TONES.items() if state in states), "")


def approvals(status: curator_pb2.StudyStatus) -> str:
    counts = status.rehearsal
    counted_in = f", and {counts.counted_in:,} cannot approve without drawing" if counts.counted_in else ""
    return (
        f"Approved by {counts.approved:,} of {counts.invited:,}{counted_in}. The quorum is {status.quorum:,}."
    )


def deadline(status: curator_pb2.StudyStatus) -> str:
    return moment(status.deadline.ToDatetime(dt.UTC))


def managing_command(reader: Reader) -> str:
    return f"aliquot release token {shlex.quote(str(reader.name))} --manage"


def ago(time: dt.datetime | None) -> str:
    if time is None:
        return "never"
    seconds = (utc_now() - time).total_seconds()
    for unit, length in (("day", 86_400), ("hour", 3_600), ("minute", 60)):
        if seconds >= 2 * length:
            return f"{seconds // length:.0f} {unit}s ago"
    return "just now"


def size(count: int) -> str:
    for unit, length in (("GB", 10**9), ("MB", 10**6)):
        if count >= length:
            return f"{count / length:.1f} {unit}"
    return f"{math.ceil(count / 1000)} kB"
