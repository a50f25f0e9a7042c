"""Steering a study: open, cancel, close, admit a site, revise, and decide a follow-up."""

from typing import Any

from starlette.exceptions import HTTPException
from starlette.responses import Response

from aliquot.errors import AliquotError
from aliquot.release.about import About
from aliquot_server.store import cancelling, follow_ups, members, studies
from aliquot_server.store.database import Connection
from aliquot_server.store.schema import Phase
from aliquot_server.store.studies import Terms
from aliquot_server.studies import asking, opening, progress, review
from aliquot_server.web.actions.base import Action, StudyAction
from aliquot_server.web.actions.proposing import MAX_SITES_LISTED, fields_of, timing_of


class _WithStatus(StudyAction):
    def facts(self, connection: Connection) -> dict[str, Any]:
        facts = super().facts(connection)
        row = facts["row"]
        study = studies.parse_definition(row.definition)
        return facts | {"status": progress.status_of(connection, row.name), "study": study}


class Open(_WithStatus):
    path, template = "/curator/{study}/open", "open.html"

    def do(self) -> Response:
        prepared = opening.prepare_proposed(self.database, self.visit.study_name)
        with self.change() as connection:
            self.as_seen(connection)
            opening.open_proposed(connection, prepared, self.curator)
        return self.done("study_opened")


class Cancel(_WithStatus):
    path, template = "/curator/{study}/cancel", "cancel.html"

    def do(self) -> Response:
        with self.change() as connection:
            cancelling.cancel(connection, self.as_seen(connection).name, self.curator)
        return self.done("study_cancelled")


class Close(_WithStatus):
    """Ends a round's wait, or a review."""

    path, template = "/curator/{study}/close", "close.html"

    def facts(self, connection: Connection) -> dict[str, Any]:
        facts = super().facts(connection)
        row = facts["row"]
        return facts | {"about": About.from_text(row.about), "defaults": {"note": row.next_note}}

    def do(self) -> Response:
        with self.change() as connection:
            row = self.as_seen(connection)
            if row.phase == Phase.REVIEW and self.text("note") != row.next_note:
                review.describe(connection, row.name, {"note": self.text("note")})
            studies.close_study(connection, row.name, now="now" in self.form)
        return self.done("study_closed")


class Admit(StudyAction):
    path, template = "/curator/{study}/admit", "admit.html"

    def facts(self, connection: Connection) -> dict[str, Any]:
        return super().facts(connection) | {"sites": members.active_sites(connection, MAX_SITES_LISTED)}

    def do(self) -> Response:
        with self.change() as connection:
            studies.admit_site(connection, self.visit.study_name, self.text("site"))
        return self.done("site_admitted")


class Revise(_WithStatus):
    path, template = "/curator/{study}/revise", "revise.html"

    def facts(self, connection: Connection) -> dict[str, Any]:
        # The links beside a flag or an answer fill these in.
        query = self.visit.request.query_params
        chosen = {key: query[key] for key in ("change", "site", "round") if key in query}
        return super().facts(connection) | {"defaults": {"change": "exclude"} | chosen}

    def do(self) -> Response:
        change, number = self.text("change"), self.number("round", "The round")
        sites = [self.text("site")]
        if change not in ("exclude", "include", "late"):
            raise AliquotError("Choose what to change.")
        if change != "late" and not all(sites):
            raise AliquotError("Choose a site.")
        with self.change() as connection:
            review.revise(
                connection,
                self.as_seen(connection).name,
                exclude=sites if change == "exclude" else (),
                include=sites if change == "include" else (),
                round=0 if change == "late" else number,
                note=self.text("note"),
            )
        return self.done("study_revised")


class _OnFollowUp(StudyAction):
    @property
    def follow_up(self) -> int:
        text = self.visit.request.path_params["number"]
        if not (text.isdecimal() and len(text) < 7):
            raise HTTPException(404)
        return int(text)

    def facts(self, connection: Connection) -> dict[str, Any]:
        facts = super().facts(connection)
        row = facts["row"]
        return facts | {
            "proposal": follow_ups.numbered(connection, row, self.follow_up),
            "defaults": fields_of(Terms(quorum=row.quorum)),
        }


class Accept(_OnFollowUp):
    path, template = "/curator/{study}/follow-ups/{number}/accept", "accept.html"

    def do(self) -> Response:
        name, number, given = self.visit.study_name, self.follow_up, timing_of(self)
        prepared = asking.prepare(self.database, name, number)
        with self.change() as connection:
            asking.open_follow_up(connection, name, number, prepared, given, self.curator)
        return self.done("follow_up_opened", prepared.study.name)


class Decline(_OnFollowUp):
    path, template = "/curator/{study}/follow-ups/{number}/decline", "decline.html"

    def do(self) -> Response:
        with self.change() as connection:
            asking.decline(connection, self.visit.study_name, self.follow_up, self.text("reason"))
        return self.done("follow_up_declined")


ACTIONS: list[type[Action]] = [Open, Cancel, Close, Admit, Revise, Accept, Decline]
