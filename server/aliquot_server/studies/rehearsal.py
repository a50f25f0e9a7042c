"""The sites' answers to a proposal, in words for its curator."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import lru_cache

import sqlalchemy as sa

from aliquot.samplers.base import Forecast
from aliquot.wire.v1 import curator_pb2, site_pb2
from aliquot_server.store import approvals
from aliquot_server.store.approvals import Stance, Standing
from aliquot_server.store.database import Connection, Row
from aliquot_server.store.schema import BEFORE_DRAWING, studies
from aliquot_server.store.studies import parse_definition, sampler_of

_MAX_ANSWERS = 2_000
_MAX_NAMES = 10_000
_MAX_SIZES = 200
_ASK_WHY = "Ask the steward, whose `aliquot site status` says why."
_FIXES: dict[int, str] = {
    site_pb2.REASON_REJECTED: "Ask the steward what would have to change.",
    site_pb2.REASON_NO_SUCH_TABLE: "Set the study's `table` to the site's name for it, and propose again.",
    site_pb2.REASON_POLICY: _ASK_WHY,
    site_pb2.REASON_BUDGET: "Lower the study's epsilon or delta, and propose again.",
    site_pb2.REASON_INVALID_STUDY: _ASK_WHY,
    site_pb2.REASON_MISSING_COLUMNS: (
        "Correct or drop the column in the study and propose again, or ask the steward to map it."
    ),
    site_pb2.REASON_NEEDS_UPGRADE: "Ask the steward to upgrade Aliquot.",
    site_pb2.REASON_EXACT_COUNT_NOT_ALLOWED: "Use the table sampler, and propose again.",
    site_pb2.REASON_NEEDS_PRIVATE_COUNT: "Ask the steward to set the table's policy to --no-exact-count.",
    site_pb2.REASON_ACCOUNTING: "Use the table sampler, and propose again.",
    site_pb2.REASON_UNFIT_SOURCE: (
        "A cohort needs OMOP or FHIR records, and any other study a table. If the site has records, list the "
        "study's codes with `aliquot study draft STUDY.toml --vocabulary FOLDER`, and propose again."
    ),
}


def summary(connection: Connection, study_id: int) -> curator_pb2.Rehearsal:
    """Without the answers."""
    study = connection.execute(sa.select(studies).filter_by(id=study_id)).one()
    return _counted(approvals.standings(connection, study))


def _counted(sites: Sequence[Standing]) -> curator_pb2.Rehearsal:
    count = Counter(site.stance for site in sites)
    return curator_pb2.Rehearsal(
        approved=count[Stance.APPROVED] + count[Stance.PAID],
        counted_in=count[Stance.COUNTED_IN],
        invited=len(sites),
    )


def in_full(connection: Connection, study: Row, reasons: Mapping[int, str]) -> curator_pb2.Rehearsal:
    sites = approvals.standings(connection, study)
    rehearsal, columns = _counted(sites), parse_definition(study.definition).columns
    room = _MAX_NAMES
    for site in sites[:_MAX_ANSWERS]:
        missing = [columns[number - 1].name for number in site.answer.missing_columns]
        if (room := room - len(missing)) < 0:
            break
        reason, fix = _words(site, reasons.get(site.reason, ""), missing)
        rehearsal.answers.add(
            site=site.site,
            state=site.stance,
            reason=reason,
            fix=fix,
            missing_columns=missing,
            rough_size=site.answer.rough_size,
            approved_until=site.answer.approved_until if site.answer.HasField("approved_until") else None,
        )
    able = [site for site in sites if site.stance not in (Stance.REFUSED, Stance.EXCLUDED)]
    sizes = tuple(site.answer.rough_size for site in able if site.answer.rough_size)
    if study.phase in BEFORE_DRAWING and 0 < len(sizes) <= _MAX_SIZES:
        forecast = _forecast(study.definition, sizes)
        rehearsal.forecast.CopyFrom(
            curator_pb2.RehearsalForecast(
                sizes=sizes,
                rows=forecast.rows,
                effective_rows=forecast.effective_rows,
                warnings=forecast.warnings,
            )
        )
    return rehearsal


@lru_cache(maxsize=32)
def _forecast(definition: bytes, sizes: tuple[int, ...]) -> Forecast:
    return sampler_of(definition).forecast(parse_definition(definition), sizes)


def _words(site: Standing, reason: str, missing: Sequence[str]) -> tuple[str, str]:
    """Why the site stands where it does, and what the curator can do."""
    if site.stance == Stance.EXCLUDED and not site.is_active:
        return "the site is revoked, or its access has ended", "Invite the site again."
    if site.stance == Stance.COUNTED_IN:
        return "its Aliquot cannot approve without drawing, so it is asked last", ""
    if site.stance == Stance.LAPSED and approvals.has_expired(site.answer):
        return "its approval has expired", "Ask the steward to approve it again."
    if site.stance == Stance.LAPSED:
        return "it has since paid for another study, and answers again when it next calls", ""
    if missing:
        lacks = f"the table lacks {'the column' if len(missing) == 1 else 'the columns'}"
        lacks += f" {', '.join(map(repr, missing))}"
        also = "" if site.reason == site_pb2.REASON_MISSING_COLUMNS else f"{reason}; "
        return also + lacks, _FIXES[site_pb2.REASON_MISSING_COLUMNS]
    return reason, _FIXES.get(site.reason, "")
