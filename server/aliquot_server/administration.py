"""What a curator does to members, tokens and releases. The command, gRPC and the pages all come here."""

import datetime as dt
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from google.protobuf.duration_pb2 import Duration

from aliquot.errors import AliquotError
from aliquot.logs import log_event
from aliquot.wire.certificates import Role, fingerprint
from aliquot.wire.times import timestamp
from aliquot.wire.v1 import admin_pb2
from aliquot_server.errors import NotAllowed
from aliquot_server.home import LOCAL_CURATOR, CoordinatorHome, new_token
from aliquot_server.store import access, downloads, members, releases, studies, tokens
from aliquot_server.store.database import Connection
from aliquot_server.store.schema import Access

MAX_INVITES = 100_000
MAX_DOWNLOADS_LISTED = 1_000_000
# Not the receipts, whose certificates are issued anew once the CA has been rotated.
_SAMPLES = "contributed.csv"
_MAX_STUDIES = 1_000
_MAX_DAYS = 3_650


@dataclass(frozen=True)
class Administration:
    """Each method takes and gives the messages of one call in admin.proto."""

    coordinator: CoordinatorHome
    connection: Connection
    curator: str
    """Who acts. The caller has checked that this is a curator."""
    _events: list[tuple[str, dict[str, str | int]]] = field(default_factory=list)

    def invite(self, request: admin_pb2.InviteRequest) -> admin_pb2.InviteResponse:
        if request.role not in list(Role):
            raise AliquotError(f"There is no role {request.role[:40]!r}. Choose one of: {', '.join(Role)}.")
        if request.count > MAX_INVITES:
            raise AliquotError(f"A batch has at most {MAX_INVITES:,} invites. Make several.")
        names = [f"{request.name}-{number + 1}" for number in range(request.count)] or [request.name]
        lasts = _span(request.access_for) if request.HasField("access_for") else None
        invites = self.coordinator.add_invites(
            self.connection, names, Role(request.role), _span(request.expires), lasts
        )
        self._note("invited", member=request.name, role=request.role, count=len(names))
        return admin_pb2.InviteResponse(invites=[each.encode() for each in invites])

    def list_members(self, _: admin_pb2.ListMembersRequest) -> admin_pb2.ListMembersResponse:
        response = admin_pb2.ListMembersResponse()
        for row in members.list_members(self.connection):
            response.members.add(
                name=row.name,
                role=row.role,
                standing=members.standing_of(row),
                last_seen=row.last_seen_at,
                expires=members.ends_at(row),
                software=row.software_version,
            )
        for row in members.unused_invites(self.connection):
            response.invites.add(name=row.name, role=row.role, expires=row.expires_at)
        return response

    def revoke_member(self, request: admin_pb2.RevokeMemberRequest) -> admin_pb2.RevokeMemberResponse:
        if request.name == self.curator != LOCAL_CURATOR:
            raise NotAllowed(
                f"{request.name!r} is your own name, and revoking it would shut you out. Ask another "
                "curator, or run `aliquot server revoke` in the coordinator's own home."
            )
        self.coordinator.revoke_member(self.connection, request.name)
        # Revocations take turns, so of two curators who revoke each other one fails here.
        if (actor := members.find(self.connection, self.curator)) is not None:
            members.in_good_standing(actor)
        self._note("member_revoked", member=request.name)
        return admin_pb2.RevokeMemberResponse()

    def list_releases(self, request: admin_pb2.ListReleasesRequest) -> admin_pb2.ListReleasesResponse:
        response = admin_pb2.ListReleasesResponse(
            web_url=self.coordinator.config.public_web_url,
            fingerprint=fingerprint(self.coordinator.authority.certificate),
        )
        for row in (
            [studies.with_releases(self.connection, request.study)]
            if request.study
            else studies.list_studies(self.connection, _MAX_STUDIES)
        ):
            for each in releases.versions_of(self.connection, row.id):
                response.releases.add(
                    **each.manifest.model_dump(
                        include={"study", "version", "rows", "effective_rows", "sites"}
                    ),
                    access=row.access,
                    released=each.manifest.released_at,
                    withdrawn=each.withdrawn_at,
                )
        return response

    def withdraw(self, request: admin_pb2.WithdrawRequest) -> admin_pb2.WithdrawResponse:
        connection, reason = self.connection, releases.checked_reason(request.reason)
        # Locked, since a follow-up's version takes over a withdrawal.
        row = studies.with_releases(connection, request.study, lock=True)
        found = releases.find(connection, row, request.version or None)
        chosen = [found] if request.version else releases.versions_of(connection, row.id)[::-1]
        # One that is withdrawn already keeps its date and its reason.
        changed = [each.id for each in chosen if request.undo or each.withdrawn_at is None]
        releases.set_withdrawn(connection, changed, None if request.undo else reason)
        alike = [
            each.manifest.version
            for each in releases.versions_of(connection, row.id)[::-1]
            if not each.withdrawn_at and each.manifest.files[_SAMPLES] == found.manifest.files[_SAMPLES]
        ]
        versions = [each.manifest.version for each in chosen]
        self._note("offered_again" if request.undo else "withdrawn", study=row.name, count=len(versions))
        return admin_pb2.WithdrawResponse(versions=versions, alike=[] if request.undo else alike)

    def set_access(self, request: admin_pb2.SetAccessRequest) -> admin_pb2.SetAccessResponse:
        connection, unknown = self.connection, []
        if request.HasField("access") and request.access not in list(Access):
            raise AliquotError(
                f"There is no access {request.access[:40]!r}. Choose one of: {', '.join(Access)}."
            )
        row = studies.with_releases(connection, request.study)
        if request.access:
            access.set_access(connection, row.id, Access(request.access))
        for name in request.grant:
            tokens.check_holder(name)
            member = members.find(connection, name)
            if member is not None and member.role == Role.SITE:
                raise AliquotError(f"{name!r} is a site, which cannot be granted a study. Name a researcher.")
            if member is None and not tokens.list_tokens(connection, name):
                unknown.append(name)
            access.grant(connection, row.id, name)
        for name in dict.fromkeys(request.ungrant):
            tokens.check_holder(name)
            if not access.end_grant(connection, row.id, name):
                raise AliquotError(f"{name!r} is not on the list. `aliquot release access` shows who is.")
        level = request.access or row.access
        if request.access or request.grant or request.ungrant:
            self._note("access_set", study=row.name, access=level)
        return admin_pb2.SetAccessResponse(
            access=level, granted=access.granted(connection, row.id), unknown=unknown
        )

    def give_token(self, request: admin_pb2.GiveTokenRequest) -> admin_pb2.GiveTokenResponse:
        holder, token = members.find(self.connection, request.holder), new_token(self.coordinator)
        # A token in another curator's name would outlast the revocation of whoever took it.
        if holder and holder.role == Role.CURATOR and self.curator not in (LOCAL_CURATOR, holder.name):
            raise NotAllowed(
                f"{holder.name!r} is another curator. Ask for a token in your own name, {self.curator!r}."
            )
        issued = tokens.issue(
            self.connection, token, request.holder, _span(request.valid_for), manages=request.manage
        )
        self._note("token_issued", holder=request.holder, manages=request.manage)
        return admin_pb2.GiveTokenResponse(
            token=issued.text, id=issued.id, expires=timestamp(issued.expires_at), url=token.web_url
        )

    def list_tokens(self, _: admin_pb2.ListTokensRequest) -> admin_pb2.ListTokensResponse:
        response = admin_pb2.ListTokensResponse()
        for row in tokens.list_tokens(self.connection):
            response.tokens.add(
                id=row.id,
                holder=row.holder,
                role=row.role if row.holder_enrolled_at else "guest",
                state=tokens.state_of(row),
                issued=row.issued_at,
                expires=row.expires_at,
                manages=row.manages,
            )
        return response

    def revoke_tokens(self, request: admin_pb2.RevokeTokensRequest) -> admin_pb2.RevokeTokensResponse:
        if request.HasField("id"):
            count = tokens.revoke(self.connection, token_id=request.id)
        else:
            count = tokens.revoke(self.connection, holder=request.holder)
        self._note("tokens_revoked", count=count)
        return admin_pb2.RevokeTokensResponse(revoked=count)

    def list_downloads(self, request: admin_pb2.ListDownloadsRequest) -> admin_pb2.ListDownloadsResponse:
        if not 1 <= request.limit <= MAX_DOWNLOADS_LISTED:
            raise AliquotError(f"The limit must be from 1 to {MAX_DOWNLOADS_LISTED:,}.")
        study_id = studies.with_releases(self.connection, request.study).id if request.study else None
        response = admin_pb2.ListDownloadsResponse()
        for row in downloads.recent(self.connection, request.limit, study_id):
            response.downloads.add(
                time=row.started_at,
                study=row.study,
                version=row.version,
                file=row.file,
                holder=row.holder,
                credential=row.credential,
                complete=row.finished_at is not None,
            )
        return response

    def _note(self, event: str, **fields: str | int) -> None:
        self._events.append((event, fields))

    def log_changes(self) -> None:
        """Call this once the transaction has committed."""
        for event, fields in self._events:
            log_event(event, by=self.curator, **fields)


CALLS: dict[str, Callable[[Administration, Any], Any]] = {
    "Invite": Administration.invite,
    "ListMembers": Administration.list_members,
    "RevokeMember": Administration.revoke_member,
    "ListReleases": Administration.list_releases,
    "Withdraw": Administration.withdraw,
    "SetAccess": Administration.set_access,
    "GiveToken": Administration.give_token,
    "ListTokens": Administration.list_tokens,
    "RevokeTokens": Administration.revoke_tokens,
    "ListDownloads": Administration.list_downloads,
}


def only_reads(call: str) -> bool:
    return call.startswith("List")


def _span(duration: Duration) -> dt.timedelta:
    seconds = duration.seconds + duration.nanos / 1e9
    if not 0 < seconds <= dt.timedelta(days=_MAX_DAYS).total_seconds():
        raise AliquotError(f"A length of time must be positive and at most {_MAX_DAYS} days.")
    return dt.timedelta(seconds=seconds)
