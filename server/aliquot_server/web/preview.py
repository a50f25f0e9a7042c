"""The page and the rows of a study under review, for curators only."""

from starlette.responses import Response
from starlette.routing import Route

from aliquot.release.links import plain_name, preview_path
from aliquot_server.errors import NotNow
from aliquot_server.releases import notes
from aliquot_server.store import follow_ups, studies
from aliquot_server.store.database import Connection
from aliquot_server.studies import flags, previews
from aliquot_server.web.catalogue import questions_shown
from aliquot_server.web.request_context import RequestContext, page

_REFRESH_SECONDS = "2"


def show_page(visit: RequestContext, connection: Connection) -> Response:
    visit.require_curator()
    preview = previews.ask_for(visit.database, visit.study_name)
    held = studies.named(connection, visit.study_name)
    if preview is None:
        response = visit.render("preview_waiting.html", 202, held=held)
        response.headers["Refresh"] = _REFRESH_SECONDS
        return response
    row = previews.first_study(connection, held)
    study = studies.parse_definition(row.definition)
    about = notes.notes_for(row, "", preview.warnings).model_copy(
        update={"excluded_rounds": preview.excluded_rounds}
    )
    return visit.render(
        "preview.html",
        **questions_shown(study, preview.analysis, follow_ups.of_study(connection, row.id)),
        held=held,
        row=row,
        study=study,
        manifest=preview,
        overview=preview.overview,
        about=about,
        flags=flags.flags_of(connection, held),
        rows_path=preview_path(held.name) + ".csv",
    )


def send_rows(visit: RequestContext, connection: Connection) -> Response:
    visit.require_curator()
    if previews.ask_for(visit.database, visit.study_name) is None:
        raise NotNow("The preview is being built. Try again in a moment.")
    name = f"{plain_name(visit.study_name)}-synthetic-unreleased-preview.csv"
    headers = {"Content-Disposition": f'attachment; filename="{name}"'}
    return Response(previews.rows_of(connection, visit.study_name), media_type="text/csv", headers=headers)


ROUTES = [
    Route("/curator/{study}/preview", page(show_page)),
    Route("/curator/{study}/preview.csv", page(send_rows)),
]
