"""Proposing a follow-up, from the form on a release's page or from a program with a token."""

import asyncio
from collections.abc import Mapping
from typing import Any

from google.protobuf.json_format import MessageToDict
from starlette.requests import Request
from starlette.responses import JSONResponse, RedirectResponse, Response

from aliquot.errors import StudyError
from aliquot.limits import MAX_QUESTION_BYTES
from aliquot.logs import log_event
from aliquot.release.links import release_path
from aliquot_server.errors import Busy
from aliquot_server.store import studies
from aliquot_server.store.database import Connection
from aliquot_server.store.follow_ups import Proposal
from aliquot_server.studies import asking
from aliquot_server.web.forms import own_form, read_form
from aliquot_server.web.request_context import RequestContext

# A byte may be sent as three.
_MAX_FORM_BYTES = 3 * MAX_QUESTION_BYTES + 1024


def show_form(visit: RequestContext, connection: Connection) -> Response:
    return _form(visit, connection, {}, None, 200)


async def ask(request: Request) -> Response:
    context = RequestContext(request)
    # No other site can make a browser send a token, and with a token the session's cookie is ignored.
    read = read_form if context.has_token else own_form
    return await asyncio.to_thread(_answer, context, await read(context, _MAX_FORM_BYTES))


def _answer(context: RequestContext, form: Mapping[str, str]) -> Response:
    try:
        proposal = _propose(context, form)
    except (StudyError, Busy) as error:
        if context.has_token:
            raise
        with context.database.read() as connection:
            return _form(context, connection, form, str(error), 429 if isinstance(error, Busy) else 400)
    log_event("follow_up_asked", study=proposal.name, by=proposal.asked_by)
    if context.has_token:
        return JSONResponse(MessageToDict(asking.as_message(proposal), preserving_proto_field_name=True))
    return RedirectResponse(f"{release_path(proposal.study, None)}#follow-up-{proposal.number}", 303)


def _propose(context: RequestContext, form: Mapping[str, str]) -> Proposal:
    with context.database.read() as connection:
        reader, name = context.identify(connection), context.study_name
        asking.study_to_ask(connection, reader, name)
        keys = asking.keys_in(form["questions"]) if "questions" in form else _keys_of(form)
        delta = _number(form, "delta") if "delta" in form else None
        study = asking.draft(connection, reader, name, keys, _number(form, "epsilon"), delta)
    with context.database.write() as connection:
        return asking.propose(connection, context.identify(connection), name, study)


def _keys_of(form: Mapping[str, str]) -> dict[str, Any]:
    """Those of a file of questions. A field that is left empty is left out."""
    given = {key: text for key, value in form.items() if (text := value.replace("\r", "").strip())}
    if sum(len(text.encode()) for text in given.values()) > MAX_QUESTION_BYTES:
        raise StudyError(f"The question is longer than {MAX_QUESTION_BYTES >> 10} KiB. Shorten it.")
    question: dict[str, Any] = {
        key: given[key] for key in ("name", "model", "outcome", "where") if key in given
    }
    for key in ("terms", "adjust"):
        question[key] = [line.strip() for line in given.get(key, "").splitlines() if line.strip()]
    keys: dict[str, Any] = {"questions": [question], "description": given.get("description", "")}
    if given.get("model") == "cox" and "time" in given:
        keys["survival"] = [{"time": given["time"], "event": given.get("outcome", "").strip("`")}]
    return keys


def _number(form: Mapping[str, str], key: str) -> float:
    try:
        return float(form.get(key, ""))
    except ValueError:
        raise StudyError(f"Give {key} as a number with a decimal point, such as 0.5.") from None


def _form(
    visit: RequestContext, connection: Connection, form: Mapping[str, str], problem: str | None, status: int
) -> Response:
    row = asking.study_to_ask(connection, visit.reader, visit.study_name)
    study = studies.parse_definition(row.definition)
    return visit.render("ask.html", status, study=study, form=form, problem=problem)
