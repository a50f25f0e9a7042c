"""The samplers, by the name that a study gives, and what the author of another one needs.

base.py        `Sampler`, and what its methods take and give
local.py       a study's rounds and pooling in one process
comparison.py  every sampler's plan for one study
search.py      bisection, for calibration
table/         the default, for mixed clinical tables
gaussian/      six samplers for Gaussian populations
product/       independent yes/no columns

docs/samplers.md says how to add one.
"""

from pkgutil import resolve_name

from aliquot.errors import StudyError
from aliquot.privacy.gaussian import GaussianMechanism, largest_mu, split_mu
from aliquot.privacy.randomness import Randomness
from aliquot.rows import ArrayRows, Rows, legalise
from aliquot.samplers.base import (
    FIRST_ROUND,
    Contribution,
    Draw,
    Example,
    Fitness,
    Forecast,
    Plan,
    Pool,
    Round,
    Sampler,
)
from aliquot.study import Study

__all__ = [
    "FIRST_ROUND",
    "ArrayRows",
    "Contribution",
    "Draw",
    "Example",
    "Fitness",
    "Forecast",
    "GaussianMechanism",
    "Plan",
    "Pool",
    "Randomness",
    "Round",
    "Rows",
    "Sampler",
    "largest_mu",
    "legalise",
    "sampler_for",
    "split_mu",
]

# Imported on demand: a daemon loads only the mathematics that it is asked for.
_CLASSES = {
    "table": "table:TableSampler",
    "gaussian-known": "gaussian.known:KnownSampler",
    "gaussian-bounded": "gaussian.bounded:BoundedSampler",
    "gaussian-bounded-pairs": "gaussian.pairs:PairsSampler",
    "gaussian-bounded-additive": "gaussian.additive:AdditiveSampler",
    "gaussian": "gaussian.unbounded:UnboundedSampler",
    "gaussian-moments": "gaussian.moments:MomentsSampler",
    "product": "product:ProductSampler",
}
_WITH_QUESTIONS = f"{__name__}.table.questions.sampler:QuestionSampler"


def sampler_named(name: str) -> Sampler:
    sampler: Sampler = resolve_name(f"{__name__}.{_CLASSES[name]}")()
    return sampler


def sampler_for(study: Study) -> Sampler:
    """The sampler that `study` names. Raises StudyError if it cannot take the study."""
    sampler: Sampler = resolve_name(_WITH_QUESTIONS)() if study.questions else sampler_named(study.sampler)
    sampler.check(study)
    if study.rounds not in (None, sampler.rounds(study)) and not study.questions:
        raise StudyError(f"The {study.sampler} sampler cannot run {study.rounds} rounds. Remove `rounds`.")
    return sampler
