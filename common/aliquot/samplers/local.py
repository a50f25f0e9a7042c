"""A study's rounds and pooling, run in one process."""

from collections.abc import Sequence

from aliquot.privacy.randomness import Randomness
from aliquot.rows import ArrayRows, Rows
from aliquot.samplers import sampler_for
from aliquot.samplers.base import Contribution, Pool, Round, Start
from aliquot.study import Study


def run_study(
    study: Study,
    sites: Sequence[Rows],
    randomness: Randomness,
    private_count: bool = False,
    start: Start | None = None,
) -> Pool | None:
    """What a federation of these tables would release; None if no site gives a row.

    A follow-up needs `start`.
    """
    contributions, _ = run_rounds(study, sites, randomness, private_count=private_count, start=start)
    sampler = sampler_for(study).starting_from(start) if start else sampler_for(study)
    return sampler.pool(study, contributions, randomness) if contributions else None


def run_rounds(
    study: Study,
    sites: Sequence[Rows],
    randomness: Randomness,
    *,
    private_count: bool = False,
    start: Start | None = None,
) -> tuple[list[Contribution], list[int]]:
    """The contributions under the sampler's newest version, and the count that each site stated last.

    A study with `where` always has private counts.
    """
    sampler = sampler_for(study).starting_from(start) if start else sampler_for(study)
    version, private_count = sampler.versions[-1], private_count or study.selects_patients
    counts = [rows.count for rows in sites]
    contributions: list[Contribution] = []
    for number in range(1, sampler.rounds(study) + 1):
        round = Round(number, sampler.make_hints(study, number, contributions, version), version)
        for site, rows in enumerate(sites):
            if private_count:
                counts[site] = sampler.private_count(study, rows, randomness, round)
                draw = sampler.draw(study, rows, randomness, round, counts[site])
            elif sampler.can_draw(study, rows.count):
                draw = sampler.draw(study, rows, randomness, round)
            else:
                continue
            if not draw.declined:
                contributions.append(Contribution(site, round, counts[site], ArrayRows(draw.values)))
    return contributions, counts
