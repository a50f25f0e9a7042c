"""The curator's pages. Their buttons lead to the forms in actions/."""

import datetime as dt
from collections import Counter, defaultdict

import sqlalchemy as sa
from starlette.responses import Response

from aliquot.clock import utc_now
from aliquot.release.about import LABELS, About
from aliquot.wire.certificates import Role
from aliquot_server.store import access, downloads, follow_ups, releases, studies
from aliquot_server.store.database import Connection, Row
from aliquot_server.store.members import standing_of, unused_invites
from aliquot_server.store.schema import BEFORE_DRAWING, Phase, answers, members
from aliquot_server.store.schema import studies as study_table
from aliquot_server.studies import progress, rehearsal
from aliquot_server.web import wording
from aliquot_server.web.request_context import RequestContext

_MAX_STUDIES = 200
_MAX_MEMBERS = 500
_MAX_DOWNLOADS = 20


def show_federation(visit: RequestContext, connection: Connection) -> Response:
    visit.require_curator()
    rows = studies.list_studies(connection, _MAX_STUDIES)
    # A working member renews a third of the way through, so one with a third left has stopped.
    warning = visit.coordinator.certificate_lifetime / 3

    def listed(which: sa.ColumnElement[bool]) -> tuple[list[tuple[Row, str]], int]:
        query = sa.select(members).where(which).order_by(members.c.name).limit(_MAX_MEMBERS)
        count = connection.execute(sa.select(sa.func.count()).where(which)).scalar_one()
        return [(member, _standing(member, warning)) for member in connection.execute(query)], count

    return visit.render(
        "curator.html",
        **_common(visit, connection),
        invites=unused_invites(connection, _MAX_MEMBERS),
        studies=rows,
        rehearsals={
            row.id: rehearsal.summary(connection, row.id) for row in rows if row.phase in BEFORE_DRAWING
        },
        withdrawn={
            key for key, latest in releases.latest_of(connection, rows).items() if latest.withdrawn_at
        },
        follows=follow_ups.first_names(connection, [row.id for row in rows]),
        waiting=follow_ups.waiting(connection),
        answered=_answered(connection),
        sites=listed(members.c.role == Role.SITE),
        others=listed(members.c.role != Role.SITE),
        downloads=downloads.recent(connection, _MAX_DOWNLOADS),
    )


def show_study(visit: RequestContext, connection: Connection) -> Response:
    visit.require_curator()
    row = studies.named(connection, visit.study_name)
    status, about = progress.status_of(connection, row.name), About.from_text(row.about)
    names = {each.site for each in status.answers} | {each.site for each in status.rehearsal.answers}
    return visit.render(
        "curator_study.html",
        **_common(visit, connection),
        row=row,
        study=studies.parse_definition(row.definition),
        may_amend=studies.may_amend(row),
        sites={
            site.name: site
            for site in connection.execute(sa.select(members).where(members.c.name.in_(names)))
        },
        about={label: getattr(about, key) for key, label in LABELS.items()},
        proposals=follow_ups.of_study(connection, row.id),
        status=status,
        versions=releases.versions_of(connection, row.id),
        granted=access.granted(connection, row.id),
        downloads=downloads.recent(connection, _MAX_DOWNLOADS, row.id),
    )


def _common(visit: RequestContext, connection: Connection) -> dict[str, object]:
    done = wording.DONE.get(visit.request.query_params.get("done", ""))
    return {"may_manage": visit.may_manage(connection), "done": done}


def _standing(member: Row, warning: dt.timedelta) -> str:
    now = utc_now()
    found = standing_of(member)
    return "expiring" if found == "active" and member.certificate_expires_at - now < warning else found


def _answered(connection: Connection) -> dict[int, Counter[str]]:
    """For each study that is collecting, its current round's answers by state."""
    query = (
        sa.select(answers.c.study_id, answers.c.state, sa.func.count())
        .join(study_table, study_table.c.id == answers.c.study_id)
        .where(study_table.c.phase == Phase.COLLECTING, answers.c.round == study_table.c.round)
        .group_by(answers.c.study_id, answers.c.state)
    )
    counts: dict[int, Counter[str]] = defaultdict(Counter)
    for study_id, state, count in connection.execute(query):
        counts[study_id][state] = count
    return counts
