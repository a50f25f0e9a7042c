"""Inviting and revoking members."""

from typing import Any

from starlette.responses import Response

from aliquot.release.links import name_from_slug
from aliquot.wire.certificates import Role
from aliquot.wire.invite import Invite
from aliquot.wire.v1 import admin_pb2
from aliquot_server.calling import span
from aliquot_server.store import members
from aliquot_server.store.database import Connection
from aliquot_server.web.actions.base import Action, back_to


class InviteMember(Action):
    path, template = "/manage/invite", "invite.html"

    def facts(self, connection: Connection) -> dict[str, Any]:
        return {"defaults": {"role": Role.SITE, "expires": "7d"}}

    def do(self) -> Response:
        name, role, lasts = self.text("name"), self.text("role"), self.text("access_for")
        request = admin_pb2.InviteRequest(
            name=name,
            role=role,
            expires=span(self.text("expires"), "The time to use the invite"),
            access_for=span(lasts or None, "The membership's length"),
        )
        with self.administer() as administration:
            warnings = _warnings(administration.connection, name, role)
            (text,) = administration.invite(request).invites
            # After the invite's own checks, so that nobody confirms what then fails.
            if warnings:
                self.confirm(" ".join(warnings))
        # Not a redirect: the secret is kept nowhere, and is in no address.
        return self.visit.render("actions/invited.html", text=text, invite=Invite.decode(text))


def _warnings(connection: Connection, name: str, role: str) -> list[str]:
    warnings = []
    if members.find(connection, name):
        warnings.append(f"{name!r} has joined before. Whoever uses this invite takes over that name.")
    if members.has_unused_invite(connection, name):
        warnings.append(f"{name!r} has an invite already, which will stop working.")
    if role == Role.CURATOR:
        warnings.append(f"As a curator, {name!r} can do all that you can, and can revoke you.")
    return warnings


class RevokeMember(Action):
    path, template = "/manage/revoke/{member}", "revoke.html"

    @property
    def name(self) -> str:
        return name_from_slug(self.visit.request.path_params["member"])

    def facts(self, connection: Connection) -> dict[str, Any]:
        return {"name": self.name, "member": members.find(connection, self.name)}

    def do(self) -> Response:
        with self.administer() as administration:
            administration.revoke_member(admin_pb2.RevokeMemberRequest(name=self.name))
        return back_to(None, "member_revoked")


ACTIONS: list[type[Action]] = [InviteMember, RevokeMember]
