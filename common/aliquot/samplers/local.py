"""A study's rounds and pooling, run in one process."""

from collections.abc import Sequence

from aliquot.privacy.randomness import Randomness
from aliquot.rows import ArrayRows, Rows
from aliquot.samplers import sampler_for
from aliquot.samplers.base import Contribution, Pool, Round
from aliquot.study import Study


def run_study(study: Study, sites: Sequence[Rows], randomness: Randomness) -> Pool | None:
    """What a federation of these tables would release; None if no site gives a row."""
    sampler = sampler_for(study)
    version = sampler.versions[-1]
    able = [rows for rows in sites if sampler.can_draw(study, rows.count)]
    contributions: list[Contribution] = []
    for number in range(1, sampler.rounds(study) + 1):
        round = Round(number, sampler.make_hints(study, number, contributions, version), version)
        for site, rows in enumerate(able):
            draw = sampler.draw(study, rows, randomness, round)
            if not draw.declined:
                contributions.append(Contribution(site, round, rows.count, ArrayRows(draw.values)))
    return sampler.pool(study, contributions, randomness) if contributions else None
