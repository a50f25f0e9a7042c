"""The calls of a researcher: downloads, tokens for the web site, and follow-ups."""

import asyncio
import datetime as dt
from functools import partial

import grpc

from aliquot.logs import log_event
from aliquot.study import Study
from aliquot.wire import stalls
from aliquot.wire.certificates import Role
from aliquot.wire.times import timestamp
from aliquot.wire.v1 import release_pb2, release_pb2_grpc, review_pb2_grpc
from aliquot_server.errors import Busy
from aliquot_server.home import CoordinatorHome, new_token
from aliquot_server.services.auth import Authenticator, Context
from aliquot_server.services.review import ReviewService
from aliquot_server.store import downloads, fed, releases, tokens
from aliquot_server.store.access import Reader
from aliquot_server.store.database import Connection
from aliquot_server.store.members import Member
from aliquot_server.studies import asking


def add_release_service(server: grpc.aio.Server, coordinator: CoordinatorHome, gate: Authenticator) -> None:
    release_pb2_grpc.add_ReleaseServiceServicer_to_server(ReleaseService(coordinator, gate), server)
    review_pb2_grpc.add_ReviewServiceServicer_to_server(ReviewService(coordinator, gate), server)


class ReleaseService(release_pb2_grpc.ReleaseServiceServicer):
    def __init__(self, coordinator: CoordinatorHome, gate: Authenticator) -> None:
        self._coordinator, self._authenticator = coordinator, gate

    # The stubs omit that a handler may write its responses, which lets it bound each write.
    async def Download(  # type: ignore[override]
        self, request: release_pb2.DownloadRequest, context: Context
    ) -> None:
        def begin(connection: Connection, member: Member) -> tuple[downloads.Download, int]:
            reader, version = _reader(member), request.version or None
            download = downloads.prepare(connection, reader, request.study, version, request.file)
            return download, download.log_start(connection, reader)

        def read(offset: int, connection: Connection, member: Member) -> bytes:
            return download.read(connection, _reader(member), offset)

        async with self._authenticator.call(context, "Download", *Role) as caller:
            download, entry_id = await caller.write(begin)
            header = release_pb2.DownloadHeader(
                manifest=download.release.signed_bytes,
                signature=download.release.signature,
                deflated=download.extent.deflated,
                size=download.extent.length,
                analysis=await caller.read(lambda on, _: releases.analysis_json(on, download.release)),
                about=download.release.about_json,
                lineage=self._coordinator.authority.lineage.to_pem(),
            )
            await _send(context, release_pb2.DownloadResponse(header=header))
            sent = 0
            while sent < header.size:
                piece = await caller.read(partial(read, sent))
                sent += len(piece)
                await _send(context, release_pb2.DownloadResponse(piece=piece))
            await caller.write(lambda connection, _: downloads.log_finish(connection, entry_id))

    async def IssueToken(
        self, request: release_pb2.IssueTokenRequest, context: Context
    ) -> release_pb2.IssueTokenResponse:
        async with self._authenticator.call(context, "IssueToken", Role.RESEARCHER, Role.CURATOR) as caller:
            token = new_token(self._coordinator)
            # Clamped first, since a timedelta cannot hold every Duration.
            valid_for = dt.timedelta(seconds=max(0, min(request.valid_for.seconds, 2**32)))
            issued = await caller.write(
                lambda connection, member: tokens.issue(connection, token, member.name, valid_for)
            )
            return release_pb2.IssueTokenResponse(
                token=issued.text, expires=timestamp(issued.expires_at), web_url=token.web_url
            )

    async def Ask(self, request: release_pb2.AskRequest, context: Context) -> release_pb2.AskResponse:
        def draft(connection: Connection, member: Member) -> Study:
            keys, delta = (
                asking.keys_in(request.questions),
                request.delta if request.HasField("delta") else None,
            )
            return asking.draft(connection, _reader(member), request.study, keys, request.epsilon, delta)

        async with self._authenticator.call(context, "Ask", Role.RESEARCHER, Role.CURATOR) as caller:
            study = await caller.read(draft)
            proposal = await caller.write(
                lambda connection, member: asking.propose(connection, _reader(member), request.study, study)
            )
            log_event("follow_up_asked", study=proposal.name, by=caller.name)
            return release_pb2.AskResponse(follow_up=asking.as_message(proposal))

    async def ListFed(
        self, request: release_pb2.ListFedRequest, context: Context
    ) -> release_pb2.ListFedResponse:
        async with self._authenticator.call(context, "ListFed", Role.SITE) as caller:
            found = await caller.read(lambda connection, site: fed.studies_fed_by(connection, site.id))
            return release_pb2.ListFedResponse(studies=found)


async def _send(context: Context, response: release_pb2.DownloadResponse) -> None:
    try:
        async with asyncio.timeout(stalls.STALL_SECONDS):
            await context.write(response)
    except TimeoutError:
        raise Busy("The download stalled. Try again.") from None


def _reader(member: Member) -> Reader:
    return Reader(member.name, member.role, "certificate")
