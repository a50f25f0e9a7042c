"""What a curator should look at before a release. A flag changes nothing by itself."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import sqlalchemy as sa

from aliquot.rows import ArrayRows
from aliquot.samplers.base import Contribution
from aliquot.study import Study
from aliquot.wire.v1 import curator_pb2
from aliquot_server.store import contributions as sample_store
from aliquot_server.store.database import Connection, Row
from aliquot_server.store.rounds import is_left_out
from aliquot_server.store.schema import Phase, contributions, members
from aliquot_server.store.studies import parse_definition, sampler_of
from aliquot_server.studies import column_checks, outliers
from aliquot_server.studies.column_checks import Summarised

_MAX_SITES_COMPARED = 500
_MAX_FLAGS = 200


def flags_of(connection: Connection, row: Row) -> list[curator_pb2.Flag]:
    study, samples = parse_definition(row.definition), _samples(connection, row)
    pooled = [each for each in samples if each.summary and not each.left_out]
    flags = outliers.flag_rounds(study, _by_site(pooled))
    flags += _unchecked_answers(study, row, samples)
    summarised = _summarised(connection, row, pooled)
    flags += _coarse_columns(study, samples, summarised)
    # Until the first round ends, a site that has the level may be yet to answer.
    if row.round > 1 or row.phase != Phase.COLLECTING:
        flags += column_checks.absent_levels(study, summarised)
    return flags[:_MAX_FLAGS]


def warnings_for_readers(connection: Connection, row: Row) -> list[str]:
    """Those flags that tell of a fault in the pool, whatever the sites' tables hold."""
    samples = _samples(connection, row)
    summarised = _summarised(
        connection, row, [each for each in samples if each.summary and not each.left_out]
    )
    coarse = _coarse_columns(parse_definition(row.definition), samples, summarised)
    return [f"Column {flag.column}: {flag.finding}." for flag in coarse]


def _samples(connection: Connection, row: Row) -> Sequence[Row]:
    """Those with rows, of the largest sites."""
    sample = contributions.c
    figures = (sample.member_id, sample.round, sample.sampler_version, sample.rows_in, sample.rows_out)
    query = (
        sa.select(members.c.name, *figures, sample.summary, is_left_out().label("left_out"))
        .join(members)
        .where(sample.study_id == row.id, sample.rows_out > 0)
        .order_by(sample.rows_in.desc(), sample.round)
    )
    return connection.execute(query.limit(_MAX_SITES_COMPARED * row.round)).all()


def _by_site(samples: Sequence[Row]) -> dict[str, dict[int, str]]:
    summaries: dict[str, dict[int, str]] = defaultdict(dict)
    for each in samples:
        summaries[each.name][each.round] = each.summary
    return summaries


def _summarised(connection: Connection, row: Row, pooled: Sequence[Row]) -> list[Summarised]:
    rounds, unread = sample_store.rounds_of(connection, row.id), ArrayRows(np.empty((0, 1)))
    return [
        Summarised(
            Contribution(each.member_id, rounds[each.round, each.sampler_version], each.rows_in, unread),
            each.rows_out,
            each.summary,
        )
        for each in pooled
    ]


def _coarse_columns(
    study: Study, samples: Sequence[Row], summarised: Sequence[Summarised]
) -> list[curator_pb2.Flag]:
    first = min((each.round for each in samples if each.left_out), default=None)
    return [] if first is None else column_checks.coarse_columns(study, summarised, after=first)


def _unchecked_answers(study: Study, row: Row, samples: Sequence[Row]) -> Iterator[curator_pb2.Flag]:
    """Rounds for questions show no units, so a fault in the round before them may well have lasted."""
    sampler, latest, answering = sampler_of(row.definition), {}, defaultdict(list)
    for each in sorted(samples, key=lambda each: each.round):
        if each.summary:
            latest[each.name] = each
        elif sampler.carries_answers(study, each.round) and not each.left_out:
            answering[each.name].append(each.round)
    doubted = {site for site, last in latest.items() if last.left_out and site in answering}
    compared = [last for site, last in latest.items() if site in doubted or not last.left_out]
    for flag in outliers.flag_rounds(study, _by_site(compared)) if doubted else ():
        if flag.site in doubted:
            finding = (
                f"round {latest[flag.site].round} is left out, but its answers in "
                f"{outliers.rounds_in_words(answering[flag.site])} may have the same fault and cannot be "
                "checked; exclude those too, unless the site had mended its table"
            )
            yield curator_pb2.Flag(
                site=flag.site, column=flag.column, finding=finding, rounds=answering[flag.site]
            )
