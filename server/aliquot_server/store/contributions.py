"""Samples as sites sent them. Only the marks on one ever change, and none is deleted."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import sqlalchemy as sa

from aliquot.clock import utc_now
from aliquot.rows import Floats, StreamedRows
from aliquot.samplers.base import Contribution, Round
from aliquot.study import Study
from aliquot.wire.chunks import decode_chunk
from aliquot.wire.receipts import count_kind, parse_receipt
from aliquot.wire.v1 import sample_pb2
from aliquot_server.errors import Conflict, NotFound
from aliquot_server.store.database import Connection, Database, Row, upsert_for
from aliquot_server.store.members import Member
from aliquot_server.store.offers import OfferedRound, record_answer
from aliquot_server.store.rounds import await_latecomer, catch_up, is_excluded
from aliquot_server.store.schema import (
    AnswerState,
    chunks,
    contributions,
    follow_ups,
    members,
    rounds,
    studies,
)
from aliquot_server.store.statement import Statement
from aliquot_server.store.studies import parse_definition, sampler_of

_INSERT = Statement(lambda dialect: upsert_for(dialect, contributions).on_conflict_do_nothing())
_INSERT_CHUNK = Statement(chunks.insert())
_RECEIPTS = Statement(sa.select(contributions.c.receipt).filter_by(member_id=sa.bindparam("member")))
_CHUNK = sa.select(chunks.c.content).where(
    chunks.c.contribution_id == sa.bindparam("id"), chunks.c.position == sa.bindparam("position")
)


@dataclass(frozen=True)
class CheckedSample:
    """A sample that has passed every check."""

    request: OfferedRound
    member_id: int
    signed: sample_pb2.SignedReceipt
    certificate: bytes
    chunk_count: int
    chunks: Iterable[bytes]
    summary: str | None


@dataclass(frozen=True)
class StoredSample:
    id: int
    site_name: str
    """To be published only where the receipt's `may_name` allows, like `certificate` and `signature`."""
    receipt: bytes
    signature: bytes
    certificate: bytes
    excluded: bool
    """With its site, or alone."""
    contribution: Contribution
    """It has no rows where the sampler declined."""
    considered: bool = False
    """Whether the latest version holds it."""
    carries_answers: bool = False
    """If so, its rows stand for no patients."""
    follow_up: int = 0
    """The number of the follow-up that it answers, if it does."""


def store(connection: Connection, upload: CheckedSample) -> bool:
    """Keep the sample, once however often it comes. False if it was already held."""
    receipt = parse_receipt(upload.signed.receipt)
    place = {"study_id": upload.request.study_id, "round": receipt.round, "member_id": upload.member_id}
    contribution_id = _INSERT.insert(
        connection,
        **place,
        receipt=upload.signed.receipt,
        signature=upload.signed.signature,
        certificate=upload.certificate,
        rows_in=receipt.rows_in,
        rows_out=receipt.rows_out,
        chunks=upload.chunk_count,
        summary=upload.summary,
        received_at=utc_now(),
        considered=False,
        sampler_version=upload.request.round.version,
        count_kind=count_kind(receipt),
    )
    if contribution_id is None:
        if connection.scalar(sa.select(contributions.c.receipt).filter_by(**place)) != upload.signed.receipt:
            raise Conflict(
                "This site has already sent a different sample for this round, and only one counts. "
                "If its ledger was restored or replaced, stop the daemon and tell the privacy officer."
            )
        return False
    for position, content in enumerate(upload.chunks):
        _INSERT_CHUNK.run(connection, contribution_id=contribution_id, position=position, content=content)
    if receipt.round < upload.request.rounds:
        await_latecomer(connection, upload.request.study_id, upload.member_id, receipt.round)
        if upload.request.study.questions:
            catch_up(connection, upload.request.study_id, upload.member_id)
    state = AnswerState.CONTRIBUTED if receipt.rows_out else AnswerState.DECLINED
    record_answer(connection, upload.request, upload.member_id, state)
    return True


def rounds_of(connection: Connection, study_id: int) -> dict[tuple[int, int], Round]:
    """By their number and the sampler's version."""
    opened = connection.execute(sa.select(rounds).where(rounds.c.study_id == study_id))
    return {
        (row.number, row.sampler_version): Round(row.number, row.hints, row.sampler_version) for row in opened
    }


def load(database: Database, study_id: int, study: Study) -> list[StoredSample]:
    """Every contribution, by site and round. Rows are read on each pass, as the columns of `study`."""
    query = (
        sa.select(contributions, members.c.name, is_excluded().label("site_excluded"))
        .join(members)
        .where(contributions.c.study_id == study_id)
        .order_by(contributions.c.member_id, contributions.c.round)
    )
    with database.read() as connection:
        found = connection.execute(query).all()
        round_of = rounds_of(connection, study_id)
        definition = connection.execute(sa.select(studies.c.definition).filter_by(id=study_id)).scalar_one()
        follow_up = connection.scalar(sa.select(follow_ups.c.number).filter_by(opened_id=study_id))
    sampler, own = sampler_of(definition), parse_definition(definition)

    def read(contribution_id: int, chunk_count: int) -> Iterator[Floats]:
        for position in range(chunk_count):
            with database.read() as connection:
                content = connection.execute(
                    _CHUNK, {"id": contribution_id, "position": position}
                ).scalar_one()
            yield decode_chunk(study, content)

    def stored(row: Row) -> StoredSample:
        rows = StreamedRows(row.rows_out, partial(read, row.id, row.chunks))
        contribution = Contribution(
            row.member_id, round_of[row.round, row.sampler_version], row.rows_in, rows
        )
        return StoredSample(
            row.id,
            row.name,
            row.receipt,
            row.signature,
            row.certificate,
            row.excluded or row.site_excluded,
            contribution,
            row.considered,
            sampler.carries_answers(own, row.round),
            follow_up or 0,
        )

    return [stored(row) for row in found]


def set_excluded(connection: Connection, study_id: int, site: Member, number: int, *, excluded: bool) -> None:
    """Leave out one round's sample, or take it back."""
    own = sa.select(contributions.c.round).filter_by(study_id=study_id, member_id=site.id)
    sent = sorted(connection.scalars(own))
    if number not in sent:
        known = f"Choose one of: {', '.join(map(str, sent))}." if sent else "It has sent none yet."
        raise NotFound(f"{site.name!r} has sent no sample for round {number}. {known}")
    update = contributions.update().filter_by(study_id=study_id, member_id=site.id, round=number)
    connection.execute(update.values(excluded=excluded))


def mark_considered(connection: Connection, stored: Iterable[StoredSample]) -> None:
    """Record which of these the new release holds."""
    update = contributions.update().where(contributions.c.id == sa.bindparam("sample"))
    connection.execute(update, [{"sample": each.id, "considered": not each.excluded} for each in stored])


def bare_receipts(connection: Connection, member_id: int) -> Sequence[bytes]:
    return [row.receipt for row in _RECEIPTS.rows(connection, member=member_id)]


def receipts_from(connection: Connection, member_id: int, after_id: int, limit: int) -> Sequence[Row]:
    query = (
        sa.select(contributions, studies.c.definition)
        .join(studies)
        .where(contributions.c.member_id == member_id, contributions.c.id > after_id)
    )
    return connection.execute(query.order_by(contributions.c.id).limit(limit)).all()
