"""The calls of a site's daemon."""

import asyncio
import hashlib
import tempfile
import time
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO

from aliquot.errors import AliquotError, SampleError
from aliquot.logs import log_event
from aliquot.wire import stalls
from aliquot.wire.certificates import Role
from aliquot.wire.compatibility import UNDERSTOOD
from aliquot.wire.proposals import terms_digest
from aliquot.wire.receipts import receipts_digest
from aliquot.wire.times import timestamp
from aliquot.wire.v1 import sample_pb2, site_pb2, site_pb2_grpc
from aliquot_server import metrics
from aliquot_server.errors import Busy
from aliquot_server.services.auth import Authenticator, Context
from aliquot_server.services.poll_wakeup import PollWakeup
from aliquot_server.store import contributions, fed, offers, proposals, software
from aliquot_server.store.database import Connection, Row
from aliquot_server.store.members import Member
from aliquot_server.store.studies import shown_terms
from aliquot_server.studies.upload_checks import UploadValidator

MAX_WAIT_SECONDS = 60
MAX_OPEN_UPLOADS = 128
UPLOAD_SILENCE_SECONDS = 120
_SMALL_CHUNK_BYTES = 16 << 10
_INLINE_REQUEST_BYTES = 64 << 10
_RECEIPTS_A_QUERY = 20


class SiteService(site_pb2_grpc.SiteServiceServicer):
    def __init__(
        self,
        gate: Authenticator,
        bulletin: PollWakeup,
        scratch: Path,
        newest_authority: Callable[[], str] = str,
    ) -> None:
        self._authenticator, self._wakeup, self._scratch = gate, bulletin, scratch
        self._newest_authority, self._open_uploads = newest_authority, 0

    async def Poll(self, request: site_pb2.PollRequest, context: Context) -> site_pb2.PollResponse:
        async with self._authenticator.call(context, "Poll", Role.SITE) as caller:
            give_up = time.monotonic() + min(request.wait_seconds, MAX_WAIT_SECONDS)
            stated, offers_now = software.Software.of(request), partial(_offers, not request.cursor)
            change = self._wakeup.next_news()
            response = await caller.glance(
                lambda connection, site: offers_now(connection, site) if site.software == stated else None
            )
            if response is None:
                await caller.write(lambda connection, site: software.record(connection, site.id, stated))
                response = await caller.glance(offers_now)
            while True:
                response.newest_authority = self._newest_authority()
                wait = give_up - time.monotonic()
                if response.cursor != request.cursor or wait <= 0 or self._wakeup.is_closed:
                    return response
                with suppress(TimeoutError):
                    await asyncio.wait_for(change.wait(), wait)
                if not change.is_set() or self._wakeup.is_closed:
                    return response
                change = self._wakeup.next_news()
                response = await caller.glance(offers_now)

    async def Fetch(self, request: site_pb2.FetchRequest, context: Context) -> site_pb2.FetchResponse:
        async with self._authenticator.call(context, "Fetch", Role.SITE) as caller:
            return await caller.glance(
                partial(_request, request.study_digest, request.round, request.sampler_version)
            )

    async def Reply(self, request: site_pb2.ReplyRequest, context: Context) -> site_pb2.ReplyResponse:
        def record(connection: Connection, site: Member) -> None:
            if request.reason == site_pb2.REASON_UNSPECIFIED:
                raise AliquotError("A reply needs a reason.")
            found = offers.request_for(connection, site.id, request.study_digest, request.round)
            offers.record_reply(connection, found, site.id, request.reason)
            proposals.heed_reply(connection, found.study_id, site.id, request.reason)

        async with self._authenticator.call(context, "Reply", Role.SITE) as caller:
            await caller.write(record)
            return site_pb2.ReplyResponse()

    async def FetchProposal(
        self, request: site_pb2.FetchProposalRequest, context: Context
    ) -> site_pb2.FetchProposalResponse:
        async with self._authenticator.call(context, "FetchProposal", Role.SITE) as caller:
            return await caller.glance(
                lambda connection, site: proposals.fetch(connection, site, request.study_digest)
            )

    async def AnswerProposal(
        self, request: site_pb2.AnswerProposalRequest, context: Context
    ) -> site_pb2.AnswerProposalResponse:
        async with self._authenticator.call(context, "AnswerProposal", Role.SITE) as caller:
            await caller.write(lambda connection, site: proposals.record(connection, site.id, request))
            return site_pb2.AnswerProposalResponse()

    async def Upload(
        self, request_iterator: AsyncIterator[site_pb2.UploadRequest], context: Context
    ) -> site_pb2.UploadResponse:
        async with self._authenticator.call(context, "Upload", Role.SITE) as caller:
            with self._spool() as spool:
                first = await _next_part(request_iterator, UPLOAD_SILENCE_SECONDS)

                def begin(connection: Connection, site: Member) -> tuple[str, UploadValidator]:
                    if first is None or not first.HasField("receipt"):
                        raise SampleError("An upload must start with its receipt.")
                    return site.name, UploadValidator(
                        connection, site.id, first.receipt, caller.certificate, spool
                    )

                name, validator = await caller.glance(begin)
                # Each chunk earns time by its size, so a trickle of tiny ones cannot keep the place.
                due = time.monotonic() + stalls.STALL_SECONDS
                while (part := await _next_part(request_iterator, due - time.monotonic())) is not None:
                    if not part.HasField("chunk"):
                        raise SampleError("An upload has one receipt, and then only chunks.")
                    chunk = part.chunk
                    due += len(chunk) / stalls.MIN_BYTES_A_SECOND
                    due = min(due, time.monotonic() + stalls.STALL_SECONDS)
                    if len(chunk) <= _SMALL_CHUNK_BYTES:
                        validator.add(chunk)
                    else:
                        await asyncio.to_thread(validator.add, chunk)
                upload = validator.finish()
                is_new = await caller.write(partial(_store, upload))
            if is_new:
                metrics.CONTRIBUTIONS.inc()
                metrics.CONTRIBUTED_ROWS.inc(validator.receipt.rows_out)
                study = upload.request.study.name
                log_event("contribution_stored", study=study, round=validator.receipt.round, site=name)
            return site_pb2.UploadResponse(duplicate=not is_new)

    async def ListReceipts(
        self, request: site_pb2.ListReceiptsRequest, context: Context
    ) -> AsyncIterator[site_pb2.ListReceiptsResponse]:
        async with self._authenticator.call(context, "ListReceipts", Role.SITE) as caller:
            last_id = 0
            while page := await caller.read(partial(_receipts_after, last_id)):
                for row in page:
                    signed = sample_pb2.SignedReceipt(receipt=row.receipt, signature=row.signature)
                    yield site_pb2.ListReceiptsResponse(
                        receipt=signed, certificate=row.certificate, study=row.definition
                    )
                last_id = page[-1].id

    @contextmanager
    def _spool(self) -> Iterator[IO[bytes]]:
        if self._open_uploads >= MAX_OPEN_UPLOADS:
            raise Busy(f"The coordinator takes {MAX_OPEN_UPLOADS} uploads at a time. Try again shortly.")
        self._open_uploads += 1
        try:
            with tempfile.SpooledTemporaryFile(_SMALL_CHUNK_BYTES, dir=str(self._scratch)) as spool:
                yield spool
        finally:
            self._open_uploads -= 1


def _store(upload: contributions.CheckedSample, connection: Connection, site: Member) -> bool:
    is_new = contributions.store(connection, upload)
    if is_new and site.software.answers_proposals:
        proposals.doubt_approvals(connection, site.id, upload.request.study_id)
    return is_new


def _offers(is_first: bool, connection: Connection, site: Member) -> site_pb2.PollResponse:
    response, proposed = site_pb2.PollResponse(), []
    outline = offers.outline(connection, site.id)
    # Read in the order that a study passes through, so that one which moves on meanwhile is not missed.
    if site.software.answers_proposals and outline.has_proposals:
        proposed = list(proposals.shown_to(connection, site))
    for row in offers.offers_to(connection, site.id):
        terms = terms_digest(shown_terms(row))
        response.offers.add(study_digest=row.digest, round=row.round, replied=row.reason, terms_digest=terms)
    offered = {offer.study_digest for offer in response.offers}
    response.proposals.extend(each for each in proposed if each.study_digest not in offered)
    if site.software.answers_proposals and outline.has_endings:
        response.endings.extend(proposals.endings_for(connection, site.id))
    if outline.has_contributed:
        response.fed_changes = fed.changes_for(connection, site.id)
    response.cursor = hashlib.sha256(response.SerializeToString(deterministic=True)).hexdigest()[:32]
    response.understood.CopyFrom(UNDERSTOOD)
    if is_first or response.offers:
        receipts = contributions.bare_receipts(connection, site.id) if outline.has_contributed else ()
        response.receipts_digest = receipts_digest(receipts)
    if offer := next((each for each in response.offers if not each.replied), None):
        request = _request(offer.study_digest, offer.round, None, connection, site)
        if request.ByteSize() <= _INLINE_REQUEST_BYTES:
            offer.request.CopyFrom(request)
    return response


def _request(
    digest: str, number: int, version: int | None, connection: Connection, site: Member
) -> site_pb2.FetchResponse:
    found = offers.request_for(
        connection, site.id, digest, number, version, site.software.calls_every_seconds
    )
    return site_pb2.FetchResponse(
        study=found.definition,
        hints=found.round.hints,
        opened_by=found.opened_by,
        deadline=timestamp(found.deadline),
        sampler_version=found.round.version,
        terms=found.terms,
    )


def _receipts_after(last_id: int, connection: Connection, site: Member) -> list[Row]:
    return list(contributions.receipts_from(connection, site.id, last_id, _RECEIPTS_A_QUERY))


async def _next_part(
    parts: AsyncIterator[site_pb2.UploadRequest], seconds: float
) -> site_pb2.UploadRequest | None:
    try:
        async with asyncio.timeout(seconds):
            return await anext(parts, None)
    except TimeoutError:
        raise Busy("The upload was silent for too long. Send it again.") from None
