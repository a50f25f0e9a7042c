"""The samplers, by the name that a study gives."""

from pkgutil import resolve_name

from aliquot.errors import StudyError
from aliquot.samplers.base import Sampler
from aliquot.study import Study

# Imported on demand: a daemon loads only the mathematics that it is asked for.
_CLASSES = {
    "table": "table:TableSampler",
    "gaussian-known": "gaussian.known:KnownSampler",
    "gaussian-bounded": "gaussian.bounded:BoundedSampler",
    "gaussian-bounded-pairs": "gaussian.pairs:PairsSampler",
    "gaussian-bounded-additive": "gaussian.additive:AdditiveSampler",
    "gaussian": "gaussian.unbounded:UnboundedSampler",
    "product": "product:ProductSampler",
}


def sampler_for(study: Study) -> Sampler:
    """The study's sampler. Raises StudyError if it cannot take the study."""
    sampler: Sampler = resolve_name(f"{__name__}.{_CLASSES[study.sampler]}")()
    sampler.check(study)
    if study.rounds not in (None, sampler.rounds(study)):
        raise StudyError(f"The {study.sampler} sampler cannot run {study.rounds} rounds. Remove `rounds`.")
    return sampler
