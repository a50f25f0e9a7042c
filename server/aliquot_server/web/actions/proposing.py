"""Proposing a study, pasted or uploaded, and amending a proposal."""

import math
from dataclasses import asdict
from typing import Any

import tomli_w
from starlette.responses import Response

from aliquot.cli.options import duration_text, parse_duration
from aliquot.errors import AliquotError, StudyError
from aliquot.limits import MAX_STUDY_BYTES
from aliquot.release.about import LABELS
from aliquot.study import Study
from aliquot.toml_file import decode_toml, parse_toml
from aliquot_server.errors import Conflict
from aliquot_server.store import members, studies
from aliquot_server.store.database import Connection
from aliquot_server.store.schema import Access, Phase
from aliquot_server.store.studies import Terms
from aliquot_server.studies import opening, progress
from aliquot_server.web.actions.base import Action, StudyAction

MAX_SITES_LISTED = 500


def timing_of(action: Action) -> dict[str, Any]:
    """The fields of `Terms` that a follow-up's form has too."""
    return {
        "quorum": action.number("quorum", "The quorum"),
        "deadline": parse_duration(action.text("deadline"), "The first round's wait"),
        "later_deadline": parse_duration(action.text("later_deadline"), "A later round's wait"),
        "review": "review" in action.form,
    }


def fields_of(terms: Terms) -> dict[str, Any]:
    waits = {key: duration_text(getattr(terms, key)) for key in ("deadline", "later_deadline")}
    return asdict(terms) | waits


def _for_toml(value: Any) -> Any:
    """A window's open end is null in JSON, and infinite in TOML."""
    if isinstance(value, dict):
        return {key: _for_toml(each) for key, each in value.items()}
    if isinstance(value, list):
        return [
            (math.inf if place else -math.inf) if each is None else _for_toml(each)
            for place, each in enumerate(value)
        ]
    return value


class Propose(StudyAction):
    path, template = "/manage/propose", "propose.html"
    # Room for a wrong file too, so that its refusal can keep the other fields.
    most_bytes = 8 * MAX_STUDY_BYTES

    def facts(self, connection: Connection) -> dict[str, Any]:
        return {"row": None, "lacking": []} | self._choices(connection, Terms(review=True), "")

    def _choices(self, connection: Connection, terms: Terms, study: str) -> dict[str, Any]:
        # A ticked site is always listed, since sending the form without it would drop it.
        names = {
            *members.active_sites(connection, MAX_SITES_LISTED),
            *terms.sites,
            *self.form.getlist("sites"),
        }
        return {"sites": sorted(map(str, names)), "defaults": fields_of(terms) | {"study": study}}

    def do(self) -> Response:
        prepared = opening.prepare(self._study().to_bytes())
        given = timing_of(self) | {
            "sites": list(map(str, self.form.getlist("sites"))),
            "access": self._access(),
            **{key: self.text(key) for key in ("purpose", *LABELS)},
        }
        with self.change() as connection:
            self._check_name(connection, prepared.study.name)
            opening.propose(connection, prepared, given, self.curator)
        return self.done("study_proposed", prepared.study.name)

    def _access(self) -> Access:
        if self.text("access") not in list(Access):
            raise AliquotError("Choose who may download.")
        return Access(self.text("access"))

    def _study(self) -> Study:
        if isinstance(uploaded := self.form.get("file"), bytes):
            # It takes the text's place, so that a fault in it can be mended on the page.
            self.form["study"] = decode_toml(uploaded, "that you uploaded", "study", StudyError)
        if not (text := str(self.form.get("study", ""))).strip():
            raise AliquotError("There is no study. Paste one, or choose its file.")
        return Study.from_dict(parse_toml(text, "study", StudyError))

    def _check_name(self, connection: Connection, name: str) -> None:
        holder = studies.holder_of(connection, name)
        if holder is not None and studies.may_amend(holder):
            self.confirm(f"A proposal named {name!r} exists already. This one will take its place.")


class Amend(Propose):
    path = "/curator/{study}/amend"

    def facts(self, connection: Connection) -> dict[str, Any]:
        facts = StudyAction.facts(self, connection)
        row = studies.with_releases(connection, self.visit.study_name)
        fields = studies.parse_definition(row.definition).model_dump(mode="json", exclude_defaults=True)
        answers = progress.status_of(connection, row.name).rehearsal.answers
        facts["lacking"] = [answer for answer in answers if answer.missing_columns]
        return facts | self._choices(
            connection, studies.terms_of(connection, row), tomli_w.dumps(_for_toml(fields))
        )

    def _check_name(self, connection: Connection, name: str) -> None:
        row = self.as_seen(connection)
        if name == row.name:
            return
        if row.phase != Phase.FAILED:
            raise Conflict(
                f"An amended study keeps its name, {row.name!r}. To change the name, cancel this proposal "
                "and then propose it again."
            )
        super()._check_name(connection, name)


ACTIONS: list[type[Action]] = [Propose, Amend]
