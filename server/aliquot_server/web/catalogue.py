"""The catalogue, and the page of a release."""

from collections.abc import Sequence

from starlette.responses import Response

from aliquot.release.analysis import Analysis
from aliquot.release.datapackage import PART_DESCRIPTIONS
from aliquot.release.follow_ups import questions_in_words, total_cost
from aliquot.release.manifest import DOWNLOADS
from aliquot.release.signature import open_manifest
from aliquot.study import Study
from aliquot_server.releases.overview import Overview
from aliquot_server.store import access, follow_ups, releases, studies
from aliquot_server.store.database import Connection
from aliquot_server.store.downloads import Download
from aliquot_server.store.follow_ups import Proposal
from aliquot_server.store.schema import Access
from aliquot_server.studies.asking import may_ask
from aliquot_server.web import forest
from aliquot_server.web.request_context import RequestContext
from aliquot_server.web.snippets import snippets_for


def list_studies(visit: RequestContext, connection: Connection) -> Response:
    rows = access.visible_studies(connection, visit.reader)
    latest = releases.latest_of(connection, rows)
    entries = [(row, studies.parse_definition(row.definition), latest.get(row.id)) for row in rows]
    asked = follow_ups.followed(connection)
    costs = {
        row.id: total_cost(study, follow_ups.of_study(connection, row.id) if row.id in asked else ())[0]
        for row, study, _ in entries
    }
    return visit.render("catalogue.html", entries=entries, costs=costs)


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
    authority = open_manifest(release.signed_bytes, release.signature, None).fingerprint
    url, is_public = visit.coordinator.config.public_web_url, row.access == Access.PUBLIC
    analysis, proposals = releases.analysis_of(connection, release), follow_ups.of_study(connection, row.id)
    return visit.render(
        "release.html",
        **questions_shown(study, analysis, proposals),
        manifest=release.manifest,
        about=release.about,
        may_ask=may_ask(visit.reader),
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


def questions_shown(study: Study, analysis: Analysis, proposals: Sequence[Proposal]) -> dict[str, object]:
    """What a release's page and a preview need to show the answers and their cost."""
    words = {None: questions_in_words(study)} | {each.number: each.questions for each in proposals}
    return {
        "analysis": analysis,
        "planned": forest.panels_of((each for each in analysis.answers if not each.follow_up), words),
        "afterwards": forest.panels_of((each for each in analysis.answers if each.follow_up), words),
        "proposals": proposals,
        "cost": total_cost(study, proposals),
    }
