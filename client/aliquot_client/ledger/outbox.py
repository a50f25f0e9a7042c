"""Every draw that was ever made, each committed together with the spend that covers it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from enum import StrEnum

from aliquot.errors import SampleError
from aliquot.frozen import Frozen
from aliquot.samplers.base import FIRST_VERSION
from aliquot.study import Study
from aliquot.wire.chunks import SampleDigest
from aliquot.wire.receipts import parse_receipt
from aliquot_client.accounting import Accounting, gaussian_mu
from aliquot_client.ledger import audit, spends
from aliquot_client.ledger.database import Ledger


class State(StrEnum):
    COUNTED = "counted"
    """Paid for, and its private count is fixed. The rows are yet to be drawn."""
    TOO_FEW_ROWS = "too few rows"
    """Paid for, and refused on its private count without a receipt."""
    READY = "ready"
    HELD = "held"
    """Its table or the list of opted-out ids has changed, so it waits for the steward."""
    DISCARDED = "discarded"
    """Paid for, and never to be sent or drawn again."""
    SENT = "sent"
    REFUSED = "refused"
    """Sent, and not accepted by the coordinator."""
    FAILED = "failed"
    """The sampler raised. The round is paid for and is never drawn again."""
    UNRECORDED = "unrecorded"
    """Known to have left, though this ledger never paid for it. The site stops until it is recovered."""
    RECOVERED = "recovered"


class SampleFacts(Frozen):
    """The public facts of one draw: enough to charge for it again."""

    study_digest: str
    round: int
    study_name: str
    table_name: str
    epsilon: float
    delta: float
    receipt: str
    """The serialised receipt in hexadecimal; empty where no rows were drawn."""
    sampler_version: int = FIRST_VERSION
    mu: float | None = None
    """Of the whole study, if it is Gaussian private."""
    accounting: Accounting | None = "linear"
    """That of the table when it paid; None where a receipt is all that is known."""
    private_count: int | None = None
    """None where the count was exact, or may have been."""

    @classmethod
    def of(cls, study: Study, round: int, receipt: bytes, version: int = FIRST_VERSION) -> "SampleFacts":
        return cls(
            study_digest=study.digest,
            round=round,
            study_name=study.name,
            table_name=study.table_name,
            epsilon=study.epsilon,
            delta=study.delta,
            receipt=receipt.hex(),
            sampler_version=version,
            mu=gaussian_mu(study),
        )

    @property
    def key(self) -> tuple[str, int, str]:
        return self.study_digest, self.round, self.receipt

    @property
    def stages(self) -> list[tuple[str, int, str | int]]:
        """What has identified it, in order: a private count is recorded before there is a receipt."""
        counted = [] if self.private_count is None else [(self.study_digest, self.round, self.private_count)]
        return [*counted, self.key] if self.receipt or not counted else [*counted]

    @property
    def names(self) -> dict[str, object]:
        """How the audit log and the daemon's log refer to it."""
        return {"study": self.study_name, "study_digest": self.study_digest, "round": self.round}


@dataclass(frozen=True)
class OutboxSample:
    drawn: SampleFacts
    state: State
    note: str
    stamp: str = ""
    """`sources.stamp` of its table when it was read."""

    @property
    def has_rows(self) -> bool:
        """Whether the very bytes are here to be sent or shown."""
        return self.state in (State.READY, State.HELD, State.SENT, State.REFUSED)

    @property
    def receipt(self) -> bytes:
        return bytes.fromhex(self.drawn.receipt)


def _select(ledger: Ledger, condition: str, *values: object) -> list[OutboxSample]:
    rows = ledger.run(f"SELECT * FROM samples WHERE {condition} ORDER BY rowid", *values)
    try:
        return [
            OutboxSample(
                SampleFacts(**{key: row[key] for key in SampleFacts.model_fields}),
                State(row["state"]),
                row["note"],
                row["stamp"],
            )
            for row in rows
        ]
    except ValueError:
        raise ledger.damaged("holds a sample that cannot be read") from None


def every(ledger: Ledger) -> list[OutboxSample]:
    return _select(ledger, "1")


def in_state(ledger: Ledger, state: State) -> list[OutboxSample]:
    return _select(ledger, "state = ?", state.value)


def of_study(ledger: Ledger, digest: str) -> list[OutboxSample]:
    return _select(ledger, "study_digest = ?", digest)


def find(ledger: Ledger, digest: str, round: int) -> OutboxSample | None:
    return next(iter(_select(ledger, "study_digest = ? AND round = ?", digest, round)), None)


def add(ledger: Ledger, drawn: SampleFacts, chunks: Sequence[bytes], stamp: str = "") -> None:
    """Store a new draw, and pay unless an earlier round did. Call it through `authorisation.commit_draw`.

    A draw with a private count and no receipt is yet to be given its rows, by `finish`.
    """
    with ledger.transaction():
        _insert(ledger, drawn, 0, State.COUNTED, stamp)
        spends.pay_for(ledger, drawn)
        if drawn.receipt or drawn.private_count is None:
            finish(ledger, drawn, chunks)


def finish(ledger: Ledger, drawn: SampleFacts, chunks: Sequence[bytes]) -> None:
    """Store the rows of a round that is paid for and has none yet. With no receipt, the sampler failed."""
    with ledger.transaction():
        if not _give_receipt(ledger, drawn, State.READY if drawn.receipt else State.FAILED):
            raise ledger.damaged(f"has lost the spend on {drawn.study_name!r}")
        store_chunks(ledger, drawn, chunks)
        audit.record(ledger, "drawn" if drawn.receipt else "draw_failed", **drawn.names, **_digests(drawn))


def store_chunks(ledger: Ledger, drawn: SampleFacts, chunks: Sequence[bytes]) -> None:
    for number, chunk in enumerate(chunks):
        ledger.run("INSERT INTO chunks VALUES (?, ?, ?, ?)", drawn.study_digest, drawn.round, number, chunk)


def _give_receipt(ledger: Ledger, drawn: SampleFacts, state: State) -> bool:
    ledger.run(
        "UPDATE samples SET receipt = ?, state = ? WHERE study_digest = ? AND round = ? AND state = ?",
        *(drawn.receipt, state.value, drawn.study_digest, drawn.round, State.COUNTED.value),
    )
    return bool(ledger.value("SELECT changes()"))


def add_unrecorded(ledger: Ledger, found: Sequence[SampleFacts], told_by: str) -> None:
    """Keep the evidence of draws that the ledger lacks, so that it cannot be withdrawn later."""
    with ledger.transaction():
        for drawn in found:
            same = [s for s in of_study(ledger, drawn.study_digest) if s.drawn.round == drawn.round]
            if any(drawn.stages[-1] in other.drawn.stages for other in same):
                continue
            facts = {**drawn.names, **_digests(drawn), "told_by": told_by}
            if (
                same
                and same[0].state == State.COUNTED
                and same[0].drawn.private_count == facts.get("rows_in")
            ):
                # This ledger was copied between the count and the rows, and has paid for both.
                _give_receipt(ledger, drawn, State.RECOVERED)
            else:
                _insert(ledger, drawn, len(same), State.UNRECORDED)
            audit.record(ledger, "unrecorded", **facts)


def pay_for_unrecorded(ledger: Ledger) -> list[SampleFacts]:
    with ledger.transaction():
        found = [sample.drawn for sample in in_state(ledger, State.UNRECORDED)]
        for drawn in found:
            spends.pay_for(ledger, drawn)
            set_state(ledger, drawn, State.RECOVERED)
    return found


def set_state(ledger: Ledger, drawn: SampleFacts, state: State, note: str = "") -> None:
    with ledger.transaction():
        ledger.run(
            "UPDATE samples SET state = ?, note = ? WHERE study_digest = ? AND round = ? AND receipt = ?",
            *(state.value, note, *drawn.key),
        )
        audit.record(ledger, f"sample_{state.value}", **drawn.names, **_digests(drawn))


def release(ledger: Ledger, drawn: SampleFacts, stamp: str) -> None:
    """Let a held sample go, unless its table changes again from this `stamp`."""
    with ledger.transaction():
        ledger.run(
            "UPDATE samples SET stamp = ? WHERE study_digest = ? AND round = ? AND receipt = ?",
            stamp,
            *drawn.key,
        )
        set_state(ledger, drawn, State.READY)


def discard(ledger: Ledger, drawn: SampleFacts, note: str) -> None:
    """Its rows are erased. Its spend stays, and so does the record that keeps it from being drawn again."""
    with ledger.transaction():
        ledger.run("DELETE FROM chunks WHERE study_digest = ? AND round = ?", drawn.study_digest, drawn.round)
        set_state(ledger, drawn, State.DISCARDED, note)


def chunks_of(ledger: Ledger, sample: OutboxSample) -> list[bytes]:
    """The stored bytes, checked against the receipt."""
    query = "SELECT CAST(content AS BLOB) FROM chunks WHERE study_digest = ? AND round = ? ORDER BY number"
    chunks = [row[0] for row in ledger.run(query, sample.drawn.study_digest, sample.drawn.round)]
    with suppress(ValueError, SampleError):
        if SampleDigest(chunks).hex() == parse_receipt(sample.receipt).sample_digest:
            return chunks
    raise ledger.damaged(f"holds rows for {sample.drawn.study_name!r} that do not match their receipt")


def _insert(ledger: Ledger, drawn: SampleFacts, copy: int, state: State, stamp: str = "") -> None:
    ledger.run(
        "INSERT INTO samples VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, '', ?, ?, ?, ?, ?)",
        *(drawn.study_digest, drawn.round, copy, drawn.study_name, drawn.table_name),
        *(str(drawn.epsilon), str(drawn.delta), drawn.receipt, state.value, drawn.sampler_version),
        *(drawn.mu, drawn.accounting, drawn.private_count, stamp),
    )


def _digests(drawn: SampleFacts) -> dict[str, object]:
    if not drawn.receipt:
        return {}
    receipt = parse_receipt(bytes.fromhex(drawn.receipt))
    return {key: getattr(receipt, key) for key in ("rows_in", "rows_out", "sample_digest", "hints_digest")}
