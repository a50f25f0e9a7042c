"""The calls of a curator."""

import asyncio
import datetime as dt
from collections.abc import Callable
from typing import Any

from google.protobuf.duration_pb2 import Duration

from aliquot import limits
from aliquot.errors import AliquotError
from aliquot.logs import log_event
from aliquot.release.about import LABELS
from aliquot.wire.certificates import Role
from aliquot.wire.v1 import curator_pb2, curator_pb2_grpc
from aliquot_server.services.auth import Authenticator, Caller, Context
from aliquot_server.store import cancelling, follow_ups, studies
from aliquot_server.store.database import Connection
from aliquot_server.store.schema import Access
from aliquot_server.studies import asking, opening, progress

_MAX_STUDIES_LISTED = 1_000
_MAX_SECONDS = 10**10
_CLEARED = {"sites": (), "review": False, "purpose": ""}


class CuratorService(curator_pb2_grpc.CuratorServiceServicer):
    def __init__(self, gate: Authenticator) -> None:
        self._authenticator = gate

    async def OpenStudy(
        self, request: curator_pb2.OpenStudyRequest, context: Context
    ) -> curator_pb2.OpenStudyResponse:
        async with self._authenticator.call(context, "OpenStudy", Role.CURATOR) as caller:
            curator = await caller.read(lambda _, member: member.name)
            prepared, given = await asyncio.to_thread(opening.prepare, request.study), _given(request)
            status = await _change(
                caller,
                "study_opened",
                prepared.study.name,
                lambda connection: opening.open_study(connection, prepared, given, curator),
            )
            return curator_pb2.OpenStudyResponse(status=status)

    async def ProposeStudy(
        self, request: curator_pb2.ProposeStudyRequest, context: Context
    ) -> curator_pb2.ProposeStudyResponse:
        async with self._authenticator.call(context, "ProposeStudy", Role.CURATOR) as caller:
            curator = await caller.read(lambda _, member: member.name)
            prepared = await asyncio.to_thread(opening.prepare, request.opening.study)
            given = _given(request.opening)
            status = await _change(
                caller,
                "study_proposed",
                prepared.study.name,
                lambda connection: opening.propose(connection, prepared, given, curator),
            )
            return curator_pb2.ProposeStudyResponse(status=status)

    async def OpenProposedStudy(
        self, request: curator_pb2.OpenProposedStudyRequest, context: Context
    ) -> curator_pb2.OpenProposedStudyResponse:
        async with self._authenticator.call(context, "OpenProposedStudy", Role.CURATOR) as caller:
            curator = await caller.read(lambda _, member: member.name)
            database, given = self._authenticator.database, _given(request.changes)
            prepared = await asyncio.to_thread(
                opening.prepare_proposed, database, request.name, request.digest
            )
            status = await _change(
                caller,
                "study_opened",
                request.name,
                lambda connection: opening.open_proposed(connection, prepared, curator, given),
            )
            return curator_pb2.OpenProposedStudyResponse(status=status)

    async def CancelStudy(
        self, request: curator_pb2.CancelStudyRequest, context: Context
    ) -> curator_pb2.CancelStudyResponse:
        async with self._authenticator.call(context, "CancelStudy", Role.CURATOR) as caller:
            status = await _change(
                caller,
                "study_cancelled",
                request.name,
                lambda connection: cancelling.cancel(connection, request.name, caller.name),
            )
            return curator_pb2.CancelStudyResponse(status=status)

    async def ListStudies(
        self, request: curator_pb2.ListStudiesRequest, context: Context
    ) -> curator_pb2.ListStudiesResponse:
        async with self._authenticator.call(context, "ListStudies", Role.CURATOR) as caller:
            found = await caller.read(
                lambda connection, _: progress.headlines(
                    connection, studies.list_studies(connection, _MAX_STUDIES_LISTED)
                )
            )
            return curator_pb2.ListStudiesResponse(studies=found)

    async def GetStudy(
        self, request: curator_pb2.GetStudyRequest, context: Context
    ) -> curator_pb2.GetStudyResponse:
        async with self._authenticator.call(context, "GetStudy", Role.CURATOR) as caller:
            return curator_pb2.GetStudyResponse(status=await _status(caller, request.name))

    async def CloseStudy(
        self, request: curator_pb2.CloseStudyRequest, context: Context
    ) -> curator_pb2.CloseStudyResponse:
        def close(connection: Connection) -> None:
            studies.close_study(connection, request.name, now=request.now)

        async with self._authenticator.call(context, "CloseStudy", Role.CURATOR) as caller:
            return curator_pb2.CloseStudyResponse(
                status=await _change(caller, "study_closed", request.name, close)
            )

    async def AdmitSite(
        self, request: curator_pb2.AdmitSiteRequest, context: Context
    ) -> curator_pb2.AdmitSiteResponse:
        def admit(connection: Connection) -> None:
            studies.admit_site(connection, request.name, request.site)

        async with self._authenticator.call(context, "AdmitSite", Role.CURATOR) as caller:
            return curator_pb2.AdmitSiteResponse(
                status=await _change(caller, "site_admitted", request.name, admit)
            )

    async def ReviseStudy(
        self, request: curator_pb2.ReviseStudyRequest, context: Context
    ) -> curator_pb2.ReviseStudyResponse:
        def revise(connection: Connection) -> None:
            studies.revise_study(connection, request.name, request.exclude, request.include)

        async with self._authenticator.call(context, "ReviseStudy", Role.CURATOR) as caller:
            status = await _change(caller, "study_revised", request.name, revise)
            return curator_pb2.ReviseStudyResponse(status=status)

    async def ListFollowUps(
        self, request: curator_pb2.ListFollowUpsRequest, context: Context
    ) -> curator_pb2.ListFollowUpsResponse:
        def find(connection: Connection, _: object) -> list[follow_ups.Proposal]:
            if not request.study:
                return follow_ups.waiting(connection)
            return follow_ups.of_study(connection, studies.with_releases(connection, request.study).id)

        async with self._authenticator.call(context, "ListFollowUps", Role.CURATOR) as caller:
            response, room = curator_pb2.ListFollowUpsResponse(), limits.MAX_MESSAGE_BYTES * 0.9
            for message in map(asking.as_message, await caller.read(find)):
                if (room := room - message.ByteSize()) > 0:
                    response.follow_ups.append(message)
                else:
                    response.unlisted += 1
            return response

    async def OpenFollowUp(
        self, request: curator_pb2.OpenFollowUpRequest, context: Context
    ) -> curator_pb2.OpenFollowUpResponse:
        async with self._authenticator.call(context, "OpenFollowUp", Role.CURATOR) as caller:
            curator = await caller.read(lambda _, member: member.name)
            database, name, number = self._authenticator.database, request.study, request.number
            prepared = await asyncio.to_thread(asking.prepare, database, name, number)
            given = _timing(request) | {"quorum": request.quorum}
            status = await _change(
                caller,
                "follow_up_opened",
                prepared.study.name,
                lambda connection: asking.open_follow_up(connection, name, number, prepared, given, curator),
            )
            return curator_pb2.OpenFollowUpResponse(status=status)

    async def DeclineFollowUp(
        self, request: curator_pb2.DeclineFollowUpRequest, context: Context
    ) -> curator_pb2.DeclineFollowUpResponse:
        async with self._authenticator.call(context, "DeclineFollowUp", Role.CURATOR) as caller:
            proposal = await caller.write(
                lambda connection, _: asking.decline(
                    connection, request.study, request.number, request.reason
                )
            )
            log_event("follow_up_declined", study=proposal.name, by=caller.name)
            return curator_pb2.DeclineFollowUpResponse(follow_up=asking.as_message(proposal))


async def _status(caller: Caller, name: str) -> curator_pb2.StudyStatus:
    return await caller.read(lambda connection, _: progress.status_of(connection, name))


async def _change(
    caller: Caller, event: str, name: str, change: Callable[[Connection], None]
) -> curator_pb2.StudyStatus:
    await caller.write(lambda connection, _: change(connection))
    log_event(event, study=name, by=caller.name)
    return await _status(caller, name)


def _given(request: curator_pb2.OpenStudyRequest) -> dict[str, Any]:
    """The fields of `Terms` that the request sets."""
    if request.access not in ("", *Access):
        raise AliquotError(f"Access must be one of: {', '.join(Access)}.")
    texts = {key: request.texts[key] for key in LABELS if key in request.texts}
    fields = {
        "sites": tuple(request.sites),
        "quorum": request.quorum,
        "access": request.access and Access(request.access),
        "purpose": request.purpose,
    }
    cleared = {name: empty for name, empty in _CLEARED.items() if name in request.cleared}
    return cleared | {name: value for name, value in fields.items() if value} | texts | _timing(request)


def _timing(request: curator_pb2.OpenStudyRequest | curator_pb2.OpenFollowUpRequest) -> dict[str, Any]:
    def span(duration: Duration) -> dt.timedelta:
        seconds = max(-_MAX_SECONDS, min(duration.seconds, _MAX_SECONDS))
        return dt.timedelta(seconds=seconds + duration.nanos / 1e9)

    given: dict[str, Any] = {"review": True} if request.review else {}
    if request.HasField("deadline"):
        given["deadline"] = span(request.deadline)
    if request.HasField("later_deadline"):
        given["later_deadline"] = span(request.later_deadline)
    return given
