"""A study's first round."""

from contextlib import suppress

from aliquot.errors import HintError
from aliquot.samplers.base import Round, Sampler
from aliquot.study import Study


def first_rounds(sampler: Sampler, study: Study) -> list[Round]:
    """One under each version of the sampler that can run the study."""
    rounds = []
    for version in sampler.versions:
        with suppress(HintError):
            sampler.check_version(study, version)
            rounds.append(Round(1, sampler.make_hints(study, 1, [], version), version))
    return rounds
