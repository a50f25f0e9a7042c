"""The studies that a site has been asked for, and what it decided."""

import json
import sqlite3
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from typing import Any, TypeVar

from aliquot.cohorts.words import in_words
from aliquot.safe_text import one_line
from aliquot.study import Study
from aliquot_client.accounting import Cost, gaussian_mu
from aliquot_client.ledger import audit, spends
from aliquot_client.ledger.database import Ledger

SHORT_DIGEST = 12
# As `unfit_revision`: the refusal was paid for, and no change to the table lifts it.
FOR_GOOD = -1
# Who may download a release, from the fewest to the most.
ACCESSES = ("listed", "invited", "public")
_Found = TypeVar("_Found")


class Decision(StrEnum):
    NONE = ""
    APPROVED = "approved"
    REJECTED = "rejected"


class Stage(StrEnum):
    DIRECT = ""
    """It was never proposed to this site."""
    PROPOSED = "proposed"
    OPENED = "opened"
    """It was proposed, and a round has been offered since."""


@dataclass(frozen=True)
class Terms:
    """What is approved besides the study, in the coordinator's word. All empty where it states none."""

    digest: str = ""
    access: str = ""
    purpose: str = ""
    cohort: str = ""
    terms_of_use: str = ""


@dataclass(frozen=True)
class Request:
    digest: str
    name: str
    table_name: str
    opened_by: str
    """As the coordinator tells it."""
    deadline: str
    first_seen: float
    """When it came to the steward, or came back after a withdrawal or a change of terms."""
    rounds: int
    invalid: str
    """Why the study is not valid; empty if it is."""
    offered: bool
    decision: Decision
    reply: int
    """The last `Reason` that the audit log has for it."""
    reply_note: str
    bad_round: str
    """What was wrong with the latest round as the coordinator gave it."""
    unfit_reason: int
    """A `Reason` found by reading the table, which stands until the table's revision changes."""
    unfit_note: str
    unfit_revision: int
    attempts: int
    """Readings that began and never ended."""
    content: bytes | None
    """None for an invalid study, and for one that was withdrawn unanswered."""
    decided_at: float = 0.0
    """By the site's own clock."""
    decided_by: str = ""
    reference: str = ""
    decision_note: str = ""
    stage: str = Stage.DIRECT
    ended: str = ""
    """Either "cancelled" or "superseded", as the coordinator tells it; empty otherwise."""
    terms_digest: str = ""
    access: str = ""
    purpose: str = ""
    cohort: str = ""
    terms_of_use: str = ""
    lapsed: str = ""
    """Why an approval that it had no longer holds."""
    told_missing: tuple[str, ...] = ()
    """The missing columns that the steward lets the coordinator know of."""
    rough_size: int = 0
    answer: str = ""
    """The last answer to it as a proposal that the audit log has, as JSON."""

    @property
    def is_proposal(self) -> bool:
        return self.stage == Stage.PROPOSED

    @property
    def names(self) -> dict[str, Any]:
        """How the audit log and the daemon's log refer to it."""
        return {"study": self.name, "study_digest": self.digest}

    @cached_property
    def study(self) -> Study:
        return Study.from_bytes(self.content or b"")

    @cached_property
    def cost(self) -> Cost:
        return Cost.of(self.study.epsilon, self.study.delta, gaussian_mu(self.study))

    @property
    def short_digest(self) -> str:
        return self.digest[:SHORT_DIGEST]


def matching(text: str, among: Sequence[_Found], names: Callable[[_Found], tuple[str, str]]) -> list[_Found]:
    """Those whose study the steward means by `text`, given each one's digest and name.

    By the start of a digest or else by name: a study could be named like another's digest.
    """
    start = text.lower() if len(text) >= SHORT_DIGEST else None
    by_digest = [each for each in among if start and names(each)[0].startswith(start)]
    return by_digest or [each for each in among if text and names(each)[1] == text]


def _parse(ledger: Ledger, row: sqlite3.Row) -> Request:
    fields = dict(row)
    if fields["decision"] not in set(Decision):
        raise ledger.damaged("holds a decision that cannot be read")
    fields |= {"decision": Decision(row["decision"]), "offered": bool(row["offered"])}
    try:
        fields["told_missing"] = tuple(json.loads(row["told_missing"]))
    except (ValueError, TypeError):
        raise ledger.damaged("holds a request that cannot be read") from None
    return Request(content=fields.pop("study"), **fields)


def find(ledger: Ledger, digest: str) -> Request | None:
    rows = ledger.run("SELECT * FROM requests WHERE digest = ?", digest)
    return _parse(ledger, rows[0]) if rows else None


def every(ledger: Ledger) -> list[Request]:
    return [_parse(ledger, row) for row in ledger.run("SELECT * FROM requests ORDER BY first_seen")]


def add(ledger: Ledger, study: Study, rounds: int, opened_by: str, deadline: str) -> None:
    digest = study.digest
    with ledger.transaction():
        known = find(ledger, digest)
        if known and not known.invalid:
            content = study.to_bytes()
            update(ledger, digest, study=content, offered=True, deadline=deadline, first_seen=time.time())
            return
        ledger.run(
            """INSERT OR REPLACE INTO requests
            (digest, name, table_name, opened_by, deadline, first_seen, rounds, invalid, study)
            VALUES (?, ?, ?, ?, ?, ?, ?, '', ?)""",
            *(
                digest,
                study.name,
                study.table_name,
                opened_by,
                deadline,
                time.time(),
                rounds,
                study.to_bytes(),
            ),
        )
        audit.record(
            ledger,
            "requested",
            study=study.name,
            study_digest=digest,
            opened_by=opened_by,
            table=study.table_name,
            sampler=study.sampler,
            columns=study.column_names,
            **({"where": study.where} if study.where else {}),
            **({"cohort": [one_line(each) for each in in_words(study)]} if study.cohort else {}),
            epsilon=study.epsilon,
            delta=study.delta,
            rounds=rounds,
        )


def add_invalid(ledger: Ledger, digest: str, problem: str, opened_by: str) -> None:
    ledger.run(
        """INSERT INTO requests (digest, name, table_name, opened_by, deadline, first_seen, rounds, invalid)
        VALUES (?, '', '', ?, '', ?, 0, ?) ON CONFLICT (digest) DO NOTHING""",
        *(digest, opened_by, time.time(), problem),
    )


def update(ledger: Ledger, digest: str, **fields: object) -> None:
    assignments = ", ".join(f"{field} = ?" for field in fields)
    ledger.run(f"UPDATE requests SET {assignments} WHERE digest = ?", *fields.values(), digest)


def decide(
    ledger: Ledger, request: Request, decision: Decision, by: str, reference: str = "", note: str = ""
) -> None:
    kept = {"decided_by": by, "reference": reference, "decision_note": note, "lapsed": ""}
    grounds = {"reference": reference, "note": note, "access": request.access, "purpose": request.purpose}
    grounds |= {"cohort": request.cohort, "terms_of_use": request.terms_of_use}
    with ledger.transaction():
        update(ledger, request.digest, decision=decision.value, decided_at=time.time(), reply=0, **kept)
        stated = {key: text for key, text in grounds.items() if text}
        audit.record(ledger, decision.value, **request.names, by=by, **stated)


def end_approval(ledger: Ledger, request: Request, why: str) -> None:
    """Within the caller's transaction. A rejection stays."""
    if request.decision == Decision.APPROVED:
        update(ledger, request.digest, decision=Decision.NONE.value, lapsed=why)
        audit.record(ledger, "approval_lapsed", **request.names, why=why)


def note_terms(ledger: Ledger, digest: str, terms: Terms, *, is_proposal: bool) -> Request:
    """Record how a known study is now put to the site. An approval holds only for the terms that it saw."""
    with ledger.transaction():
        request = find(ledger, digest)
        assert request is not None
        if not _approval_covers(ledger, request, terms):
            is_reworded = (request.purpose, request.access) == (terms.purpose, terms.access)
            what = (
                "Its terms of use, or its cohort's description"
                if is_reworded
                else "Its purpose, or who may download it"
            )
            why = f"{what}, changed after the approval."
            end_approval(ledger, request, why)
            update(ledger, digest, first_seen=time.time())
        stage = Stage.PROPOSED if is_proposal else Stage.OPENED if request.stage else Stage.DIRECT
        if (request.stage, request.terms_digest, request.purpose, request.cohort, request.terms_of_use) != (
            stage,
            terms.digest,
            terms.purpose,
            terms.cohort,
            terms.terms_of_use,
        ):
            fields = {"terms_digest": terms.digest, "access": terms.access, "purpose": terms.purpose}
            fields |= {"cohort": terms.cohort, "terms_of_use": terms.terms_of_use}
            update(ledger, digest, stage=stage.value, **fields)
        return find(ledger, digest) or request


def _approval_covers(ledger: Ledger, request: Request, terms: Terms) -> bool:
    if request.terms_digest == terms.digest:
        return True
    is_paid = bool(spends.times_paid(ledger, request.digest))
    if not request.terms_digest:
        # The steward was told to take it that anyone may download. An upgrade must not stop a paid study.
        return is_paid or not terms.purpose
    # Stopping a study that is paid for, over fewer readers or new words for them, would only waste the spend.
    no_wider = ACCESSES[: ACCESSES.index(request.access) + 1] if request.access in ACCESSES else ()
    return is_paid and terms.purpose == request.purpose and terms.access in no_wider


def note_deadline(ledger: Ledger, digest: str, deadline: str) -> None:
    if ledger.value("SELECT deadline FROM requests WHERE digest = ?", digest) != deadline:
        update(ledger, digest, deadline=deadline)


def note_endings(ledger: Ledger, endings: Mapping[str, str]) -> None:
    """`endings` says of each digest that is no longer on offer how it ended."""
    for digest, ending in endings.items():
        if ledger.run("SELECT 1 FROM requests WHERE digest = ? AND NOT offered AND ended = ''", digest):
            with ledger.transaction():
                if request := find(ledger, digest):
                    end_approval(ledger, request, f"It was {ending} after the approval.")
                update(ledger, digest, ended=ending)


def note_offers(ledger: Ledger, offered: set[str]) -> None:
    """Mark what is on offer. A withdrawn study is dropped unless it was paid for, which bounds the disk."""
    before = {row[0] for row in ledger.run("SELECT digest FROM requests WHERE offered")}
    returned = [digest for digest in offered - before if _is_known(ledger, digest)]
    if not returned and before <= offered:
        return
    with ledger.transaction():
        for digest in returned:
            update(ledger, digest, offered=True, ended="")
        for digest in before - offered:
            update(ledger, digest, offered=False)
        ledger.run(
            """UPDATE requests SET study = NULL, purpose = iif(decision = '', '', purpose),
            cohort = iif(decision = '', '', cohort), terms_of_use = iif(decision = '', '', terms_of_use)
            WHERE NOT offered AND study NOT NULL AND digest NOT IN (SELECT study_digest FROM spends)"""
        )


def _is_known(ledger: Ledger, digest: str) -> bool:
    return bool(ledger.run("SELECT 1 FROM requests WHERE digest = ?", digest))


def count_held(ledger: Ledger) -> int:
    """Studies that are stored though nothing was spent on them."""
    return int(
        ledger.value(
            """SELECT count(*) FROM requests
            WHERE offered AND study NOT NULL AND digest NOT IN (SELECT study_digest FROM spends)"""
        )
    )


def count_since(ledger: Ledger, moment: float) -> int:
    return int(ledger.value("SELECT count(*) FROM requests WHERE first_seen > ?", moment))
