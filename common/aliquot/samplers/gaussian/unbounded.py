"""`gaussian`: no bound on the mean or the covariance. Proof: docs/proofs/gaussian-pilot.md."""

import math
from collections.abc import Sequence

import numpy as np

from aliquot.samplers.base import Example
from aliquot.samplers.gaussian import paper
from aliquot.samplers.gaussian.bounded import BoundedSampler
from aliquot.samplers.gaussian.frame import Frame
from aliquot.samplers.gaussian.pilot import RISK_SHARE, Pilot
from aliquot.samplers.gaussian.preconditioner import preconditioners
from aliquot.samplers.gaussian.tails import Population
from aliquot.study import Study

# Free to tune.
# The smallest pilot is planned for this condition number of the correlations; larger ones reach further.
_PLANNED_CONDITION = 1e6


class UnboundedSampler(BoundedSampler):
    """A private preconditioner on pilot rows, then the bounded sampler on the others."""

    summary = "Independent draws from any Gaussian population, with no bounds given; it needs a large table."
    example = Example("measurements", 30_000)

    def frame(self, study: Study) -> Frame:
        return Frame.scaled(np.zeros(len(study.columns)), np.ones(len(study.columns)))

    def population(self, study: Study) -> Population:
        return Population(len(study.columns), math.inf, math.inf)

    def pilots(self, study: Study) -> Sequence[Pilot]:
        risk = RISK_SHARE * study.alpha
        return preconditioners(
            len(study.columns), _PLANNED_CONDITION, study.epsilon, study.delta, risk, find_scales=True
        )

    def paper_rows(self, study: Study) -> int:
        return paper.unbounded_rows(len(study.columns), study.epsilon, study.delta, study.alpha)

    def assumptions(self, study: Study) -> list[str]:
        return [
            "The rows are independent draws from a Gaussian, with any mean and any scale for each column.",
            "The yield assumes that the correlation matrix has a condition number of at most "
            f"{_PLANNED_CONDITION:,.0f}. A table with a constant or collinear column is declined.",
        ]

    def remedies(self, study: Study) -> list[str]:
        return [
            'With bounds on the covariance "gaussian-bounded" needs fewer rows, and with the covariance '
            'itself "gaussian-known" needs far fewer.'
        ]
