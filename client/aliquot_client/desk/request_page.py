"""A request's page, and what its forms do."""

import re
from collections.abc import Callable
from functools import partial

from starlette.exceptions import HTTPException
from starlette.responses import Response

from aliquot.errors import AliquotError
from aliquot_client.desk import wording
from aliquot_client.desk.visit import Visit
from aliquot_client.home import is_running
from aliquot_client.ledger import Ledger, offered_tables
from aliquot_client.ledger.requests import Request
from aliquot_client.steward import actions, decisions, request_check, status, status_text, terms


def show_request(visit: Visit, problem: str = "") -> Response:
    """With a `problem`, the forms keep what was typed."""
    ledger, request = visit.ledger, visit.study_request()
    stored = offered_tables.find(ledger, request.table_name)
    table = status.table_facts(ledger, stored) if stored else None
    facts = visit.facts(request)
    try:
        decisions.check_approvable(ledger, request)
        objection = ""
    except AliquotError as error:
        objection = str(error)
    return visit.render(
        "request.html",
        409 if problem else 200,
        request=facts,
        table=table,
        fields=wording.labelled(status_text.request_lines(facts, table, deciding=True)),
        objection=objection,
        reading=visit.desk.readings.find(f"check-{request.digest}", visit.revision_for(request)),
        caution=request_check.CAUTION,
        is_running=is_running(visit.desk.home),
        limits=decisions,
        problem=problem,
        typed=visit.form,
    )


def act(visit: Visit) -> Response:
    request = visit.study_request()
    if visit.request.path_params["action"] not in _ACTIONS:
        raise HTTPException(404)
    action, section = _ACTIONS[visit.request.path_params["action"]]
    try:
        action(visit, request)
    except AliquotError as error:
        return show_request(visit, str(error))
    return visit.go_to(f"/requests/{request.digest}{section}")


def show_size(visit: Visit, problem: str = "") -> Response:
    facts = visit.facts(visit.study_request())
    return visit.render("size.html", 409 if problem else 200, request=facts, problem=problem)


def tell_size(visit: Visit) -> Response:
    request, size = visit.study_request(), visit.form.get("size", "").strip()
    if not re.fullmatch(r"[0-9]{1,12}|[0-9]{1,3}([, ][0-9]{3}){1,3}", size):
        return show_size(visit, "Give the rough size as a whole number, such as 5000. Nothing was told.")
    try:
        decisions.tell_rough_size(visit.ledger, request, int(re.sub("[, ]", "", size)), visit.desk.steward)
    except AliquotError as error:
        return show_size(visit, str(error))
    return visit.go_to(f"/requests/{request.digest}/size")


def _check(visit: Visit, request: Request) -> None:
    def read(ledger: Ledger) -> tuple[request_check.RequestCheck, list[str]]:
        """With a cohort's codes by their names at the site, which can take long to look up."""
        checked = request_check.check_request(ledger, request, visit.desk.steward)
        table = offered_tables.get(ledger, request.table_name)
        return checked, terms.definition(request.study, table) if request.study.cohort else []

    visit.desk.readings.start(f"check-{request.digest}", visit.revision_for(request), read)


def _grounds(visit: Visit) -> tuple[str, str, str]:
    return visit.desk.steward, visit.form.get("reference", ""), visit.form.get("note", "")


def _approve(visit: Visit, request: Request) -> None:
    decisions.approve(visit.ledger, request, *_grounds(visit), shown=visit.form.get("terms_digest", ""))


def _reject(visit: Visit, request: Request) -> None:
    decisions.reject(visit.ledger, request, *_grounds(visit))


def _tell_missing(visit: Visit, request: Request) -> None:
    decisions.tell_missing_columns(visit.ledger, request, visit.desk.steward)


def _decide_held(visit: Visit, request: Request, *, send: bool) -> None:
    actions.decide_held(visit.ledger, request.digest, None, visit.desk.steward, send=send)


# Each with the place on the page that shows its effect.
_ACTIONS: dict[str, tuple[Callable[[Visit, Request], None], str]] = {
    "check": (_check, "#reading"),
    "approve": (_approve, ""),
    "reject": (_reject, ""),
    "tell-missing": (_tell_missing, ""),
    "send-held": (partial(_decide_held, send=True), ""),
    "discard-held": (partial(_decide_held, send=False), ""),
}
