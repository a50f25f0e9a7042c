"""What a release says, who may download it, and its withdrawal."""

from typing import Any

from starlette.responses import Response

from aliquot.release.about import LABELS, About
from aliquot.wire.v1 import admin_pb2
from aliquot_server.store import access, releases, studies
from aliquot_server.store.database import Connection
from aliquot_server.store.schema import Access
from aliquot_server.studies import review
from aliquot_server.web import wording
from aliquot_server.web.actions.base import Action, StudyAction, back_to

_NARROW_TO_WIDE = [Access.LISTED, Access.INVITED, Access.PUBLIC]


class _OnRelease(StudyAction):
    def facts(self, connection: Connection) -> dict[str, Any]:
        studies.with_releases(connection, self.visit.study_name)
        return super().facts(connection)


class Describe(_OnRelease):
    path, template = "/curator/{study}/describe", "describe.html"

    def facts(self, connection: Connection) -> dict[str, Any]:
        facts = super().facts(connection)
        texts = About.from_text(facts["row"].about).model_dump() | {"note": facts["row"].next_note}
        return facts | {"defaults": texts}

    def do(self) -> Response:
        with self.change() as connection:
            texts = {key: self.text(key) for key in (*LABELS, "note")}
            review.describe(connection, self.as_seen(connection).name, texts)
        return self.done("study_described")


class SetAccess(_OnRelease):
    path, template = "/curator/{study}/access", "access.html"

    def facts(self, connection: Connection) -> dict[str, Any]:
        facts = super().facts(connection)
        row = facts["row"]
        return facts | {"granted": access.granted(connection, row.id), "defaults": {"access": row.access}}

    def do(self) -> Response:
        names = [name for line in self.text("grant").splitlines() if (name := line.strip())]
        with self.administer() as administration:
            row = self.as_seen(administration.connection)
            request = admin_pb2.SetAccessRequest(
                study=row.name, access=self.text("access"), grant=names, ungrant=self.form.getlist("ungrant")
            )
            now, warnings = administration.set_access(request), []
            if _NARROW_TO_WIDE.index(Access(now.access)) > _NARROW_TO_WIDE.index(row.access):
                warnings.append(
                    f"This widens access to {wording.AUDIENCES[now.access]}. Stewards may have approved the "
                    "study for fewer readers, and copies cannot be recalled."
                )
            if now.unknown:
                warnings.append(f"Nobody has joined or holds a token as {', '.join(map(repr, now.unknown))}.")
            if warnings:
                self.confirm(" ".join(warnings))
        return back_to(row.name, "access_set")


class Withdraw(_OnRelease):
    path, template = "/curator/{study}/withdraw", "withdraw.html"

    def facts(self, connection: Connection) -> dict[str, Any]:
        facts = super().facts(connection)
        versions = releases.versions_of(connection, facts["row"].id)
        is_offered = any(not each.withdrawn_at for each in versions)
        return facts | {"versions": versions, "defaults": {"change": "withdraw" if is_offered else "undo"}}

    def do(self) -> Response:
        undo, version = self.text("change") == "undo", self.number("version", "The version")
        with self.administer() as administration:
            name = self.as_seen(administration.connection).name
            request = admin_pb2.WithdrawRequest(
                study=name, version=version, reason=self.text("reason"), undo=undo
            )
            if alike := administration.withdraw(request).alike:
                self.confirm(
                    f"Version {', '.join(map(str, alike))} is made from the same samples as version "
                    f"{version}, and will still be offered."
                )
        return back_to(name, "offered_again" if undo else "withdrawn")


ACTIONS: list[type[Action]] = [Describe, SetAccess, Withdraw]
