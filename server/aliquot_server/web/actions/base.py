"""What every form of a curator passes through: who may send it, and how a refusal comes back."""

import asyncio
import hashlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, ClassVar

from starlette.datastructures import MultiDict
from starlette.requests import Request
from starlette.responses import RedirectResponse, Response
from starlette.routing import Route

from aliquot.errors import AliquotError
from aliquot.logs import log_event
from aliquot.release.links import slug_of
from aliquot_server.administration import Administration
from aliquot_server.errors import NotAuthenticated, NotNow
from aliquot_server.store import studies
from aliquot_server.store.database import Connection, Row
from aliquot_server.web.forms import own_fields
from aliquot_server.web.request_context import RequestContext, status_of

Form = MultiDict
_MAX_DIGITS = 9


class Unconfirmed(AliquotError):
    """The form is sound, and asks for something that the curator should read about first."""

    @property
    def key(self) -> str:
        return _digest(str(self))


class Action:
    """One request for one form. GET shows the form, and POST does it or shows it again as it was typed."""

    path: ClassVar[str]
    template: ClassVar[str]
    most_bytes: ClassVar[int] = 128 << 10

    def __init__(self, visit: RequestContext) -> None:
        self.visit, self.database = visit, visit.database
        self.form = Form()

    def facts(self, connection: Connection) -> dict[str, Any]:
        """For the template. Under "defaults" are the values of a fresh form."""
        return {}

    def do(self) -> Response:
        raise NotImplementedError

    @classmethod
    def route(cls) -> Route:
        async def endpoint(request: Request) -> Response:
            action = cls(RequestContext(request))
            # Before the body is read, so that nobody else can make the coordinator hold a large one.
            await asyncio.to_thread(action._admit)
            if request.method != "POST":
                return await asyncio.to_thread(action._show)
            action.form = await own_fields(action.visit, cls.most_bytes)
            return await asyncio.to_thread(action._submit)

        return Route(cls.path, endpoint, methods=["GET", "POST"])

    def _admit(self) -> None:
        with self.database.read() as connection:
            self.visit.require_manager(connection)

    def _submit(self) -> Response:
        try:
            return self.do()
        except AliquotError as error:
            if isinstance(error, NotAuthenticated):
                self._admit()
            return self._show(error)

    def _show(self, error: AliquotError | None = None) -> Response:
        with self.database.read() as connection:
            facts = self.facts(connection)
        defaults = facts.pop("defaults", {})
        warning = error if isinstance(error, Unconfirmed) else None
        return self.visit.render(
            f"actions/{self.template}",
            200 if warning or not error else status_of(error),
            form=self.form if error else _form_of(defaults),
            problem=None if warning else error and str(error),
            warning=warning,
            **facts,
        )

    @property
    def curator(self) -> str:
        return str(self.visit.reader.name)

    @contextmanager
    def change(self) -> Iterator[Connection]:
        """A transaction in which the visitor still may act."""
        with self.database.write() as connection:
            self.visit.require_manager(connection)
            yield connection

    @contextmanager
    def administer(self) -> Iterator[Administration]:
        with self.change() as connection:
            yield (administration := Administration(self.visit.coordinator, connection, self.curator))
        administration.log_changes()

    def text(self, key: str) -> str:
        return str(self.form.get(key, "")).replace("\r\n", "\n").strip()

    def number(self, key: str, label: str) -> int:
        """0 for an empty field."""
        text = self.text(key) or "0"
        if not text.isdecimal() or len(text) > _MAX_DIGITS:
            raise AliquotError(f"{label} must be a whole number of at most {_MAX_DIGITS} digits, such as 3.")
        return int(text)

    def confirm(self, warning: str) -> None:
        """Stop, unless the curator has been shown this very warning and has sent the form again."""
        if self.text("confirmed") != (unconfirmed := Unconfirmed(warning)).key:
            raise unconfirmed


class StudyAction(Action):
    def facts(self, connection: Connection) -> dict[str, Any]:
        row = studies.named(connection, self.visit.study_name)
        return {"row": row, "seen": _stamp(connection, row)}

    def as_seen(self, connection: Connection) -> Row:
        """The study, locked. A form left open must not, say, release a study that it meant to hurry."""
        row = studies.named(connection, self.visit.study_name, lock=True)
        if self.text("seen") != _stamp(connection, row):
            raise NotNow(
                "The study has changed since this page was shown, so nothing was done. "
                "Read the page again before you go on."
            )
        return row

    def done(self, event: str, name: str | None = None) -> Response:
        name = name or self.visit.study_name
        log_event(event, study=name, by=self.curator)
        return back_to(name, event)


def back_to(study: str | None, event: str) -> Response:
    """The curator's page, which says what was done."""
    return RedirectResponse(f"/curator{'/' + slug_of(study) if study else ''}?done={event}", 303)


def _stamp(connection: Connection, row: Row) -> str:
    return _digest(
        repr((row.digest, str(row.phase), row.round, row.version, studies.terms_of(connection, row)))
    )


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:32]


def _form_of(values: Mapping[str, Any]) -> Form:
    """As a browser sends them: an entry for each item of a list, and none for a box that is not ticked."""
    return Form(
        [
            (key, str(item))
            for key, value in values.items()
            for item in (value if isinstance(value, list | tuple) else [value])
            if item is not False
        ]
    )
