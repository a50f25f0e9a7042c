"""One request to the desk, and how a page or a refusal is sent back."""

import asyncio
import re
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import HTMLResponse, RedirectResponse, Response

from aliquot.release.links import slug_of
from aliquot.report.rendering import environment
from aliquot.web.forms import is_own_form, read_fields
from aliquot_client.desk import wording
from aliquot_client.desk.readings import Readings
from aliquot_client.desk.session import Session
from aliquot_client.ledger import Ledger, integrity, offered_tables, requests
from aliquot_client.steward.status import Facts, request_facts

MAX_FORM_BYTES = 64 << 10
_TEMPLATES = environment(__package__)
_TEMPLATES.globals.update(wording=wording, slug_of=slug_of)
_TEMPLATES.filters.update(moment=wording.when)
_SIGN_IN = (
    "Run `aliquot site web` on the site's machine, and open the link that it prints. A link works once: "
    "for another, stop that command and run it again."
)


@dataclass(frozen=True)
class Desk:
    home: Path
    site: str
    steward: str
    """For the audit log."""
    session: Session
    readings: Readings
    close: Callable[[], None]


class Visit:
    def __init__(self, request: Request, ledger: Ledger, form: Mapping[str, str]) -> None:
        self.desk: Desk = request.app.state.desk
        self.request, self.ledger, self.form = request, ledger, form

    def study_request(self) -> requests.Request:
        """By its whole digest, so that no other study can take its place."""
        digest = self.request.path_params["digest"]
        if not (re.fullmatch("[0-9a-f]{64}", digest) and (found := requests.find(self.ledger, digest))):
            raise HTTPException(404)
        return found

    def facts(self, request: requests.Request) -> Facts:
        """Without opening the table's source."""
        return request_facts(self.ledger, request, code_names=False)

    def revision_for(self, request: requests.Request) -> int:
        table = offered_tables.find(self.ledger, request.table_name)
        return table.revision if table else 0

    def render(self, template: str, status: int = 200, /, **values: object) -> Response:
        return render(self.request, template, status, **values)

    def go_to(self, path: str) -> Response:
        return RedirectResponse(self.desk.session.root + path, 303)


def render(request: Request, template: str, status: int = 200, /, **values: object) -> Response:
    """A visitor who is not signed in is told nothing of the site."""
    desk: Desk = request.app.state.desk
    values |= {"desk": None, "root": "", "form_key": ""}
    if desk.session.admits(request):
        values |= {"desk": desk, "root": desk.session.root, "form_key": desk.session.form_key}
    return HTMLResponse(_TEMPLATES.get_template(template).render(values).encode(errors="replace"), status)


async def admit(request: Request) -> dict[str, str]:
    """The fields of the form, if one was posted."""
    session: Session = request.app.state.desk.session
    if not session.admits(request):
        raise HTTPException(401)
    if request.method != "POST":
        return {}
    form = dict(await read_fields(request, MAX_FORM_BYTES))
    if not is_own_form(request, form, session.form_key):
        raise HTTPException(403, "The form did not come from this desk. Reload the page, and try again")
    return form


def page(show: Callable[[Visit], Response]) -> Callable[[Request], Awaitable[Response]]:
    """Like a command, each visit opens and checks the ledger for itself."""

    def respond(request: Request, form: Mapping[str, str]) -> Response:
        with integrity.open_checked(request.app.state.desk.home) as ledger:
            return show(Visit(request, ledger, form))

    async def endpoint(request: Request) -> Response:
        return await asyncio.to_thread(respond, request, await admit(request))

    return endpoint


def refuse(request: Request, error: Exception) -> Response:
    if not request.app.state.desk.session.admits(request):
        return render(request, "message.html", 401, title="Sign in to the desk", message=_SIGN_IN)
    status, message = 409, str(error)
    if isinstance(error, HTTPException):
        status = error.status_code
        message = "There is nothing at this address." if status == 404 else f"{error.detail}."
    return render(request, "message.html", status, title="Not possible", message=message)
