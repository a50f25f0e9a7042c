"""The catalogue, and the page of a release."""

from starlette.responses import Response

from aliquot.release.datapackage import PART_DESCRIPTIONS
from aliquot.release.manifest import DOWNLOADS
from aliquot.wire.certificates import fingerprint
from aliquot_server.releases.overview import Overview
from aliquot_server.store import access, releases, studies
from aliquot_server.store.database import Connection
from aliquot_server.store.downloads import Download
from aliquot_server.store.schema import Access
from aliquot_server.web.request_context import RequestContext
from aliquot_server.web.snippets import snippets_for


def list_studies(visit: RequestContext, connection: Connection) -> Response:
    rows = access.visible_studies(connection, visit.reader)
    latest = releases.latest_of(connection, rows)
    entries = [(row, studies.parse_definition(row.definition), latest.get(row.id)) for row in rows]
    return visit.render("catalogue.html", entries=entries)


def show_release(visit: RequestContext, connection: Connection) -> Response:
    access.study_for(connection, visit.reader, visit.study_name)
    row = studies.named(connection, visit.study_name)
    study = studies.parse_definition(row.definition)
    if not row.version:
        return visit.render("unreleased.html", row=row, study=study, versions=[])
    release, versions = (
        releases.find(connection, row, visit.version),
        releases.versions_of(connection, row.id),
    )
    if release.withdrawn_at:
        return visit.render("unreleased.html", 410, row=row, study=study, versions=versions, release=release)
    authority = fingerprint(visit.coordinator.authority.certificate)
    url, is_public = visit.coordinator.config.public_web_url, row.access == Access.PUBLIC
    analysis = releases.analysis_of(connection, release)
    return visit.render(
        "release.html",
        analysis=analysis,
        row=row,
        study=study,
        release=release,
        versions=versions,
        overview=Overview.model_validate_json(releases.overview_of(connection, release.id)),
        sizes={file: Download(release, file).size for file in DOWNLOADS},
        parts=PART_DESCRIPTIONS,
        fingerprint=authority,
        snippets=snippets_for(
            url, study, release.manifest, authority, is_public=is_public, analysis=analysis
        ),
    )
