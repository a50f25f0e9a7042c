"""An attacker who sees the noisy measurements, which is more than the rows show, on the worst neighbours."""

import numpy as np
import pytest

from aliquot.privacy.gaussian import largest_mu
from aliquot.samplers.table.budget import budget_of, public_binnings
from aliquot.samplers.table.design import cells_of
from aliquot.samplers.table.fit.choose_design import choose_layout
from aliquot.samplers.table.fit.marginal import Marginal
from aliquot.samplers.table.measure import Histograms, Moments
from support.randomness import SeededRandomness
from support.table import study_of

STUDY = study_of(*[{"type": "category", "levels": list("abcd")}] * 6, rounds=1)
BINNINGS = public_binnings(STUDY)
EVEN = [Marginal.of(binning, np.ones(4)) for binning in BINNINGS]
LAYOUT = choose_layout(STUDY, EVEN, BINNINGS, unit_error=1e-3)
# The rows differ in every column, and their scores are nearly at right angles.
ROWS = np.array([[0.0, 0, 0, 0, 0, 0], [1, 1, 1, 3, 3, 2]])
RUNS = 2_000


def measurements(row, randomness, runs):
    budget, cells = budget_of(STUDY, 1, 1), cells_of(BINNINGS, row[None])
    histograms, moments = Histograms(BINNINGS), Moments(LAYOUT)
    histograms.add(cells)
    moments.add(cells)
    shares = [np.concatenate(histograms.release(1, budget.histogram_mu, randomness)) for _ in range(runs)]
    products = [moments.release(1, budget.moment_mu, randomness)[LAYOUT.pairs] for _ in range(runs)]
    # Centring the shares takes a quarter of their variance and none of the signal.
    return np.array(shares) / 0.75**0.5, np.array(products)


@pytest.mark.parametrize("noise_factor", [1, 0.5])
def test_the_noise_hides_the_worst_row_and_half_of_it_would_not(noise_factor):
    exact = [measurements(row, SeededRandomness(0, noise_factor=1e-3), 1) for row in ROWS]
    noisy = measurements(ROWS[0], SeededRandomness(1, noise_factor), RUNS)
    ratios = [
        (first - second) / draws.std(axis=0) for first, second, draws in zip(*exact, noisy, strict=True)
    ]
    mu = np.hypot(np.linalg.norm(ratios[0]) * 0.75**0.5, np.linalg.norm(ratios[1]))
    allowed = largest_mu(STUDY.epsilon, STUDY.delta)
    assert mu > 0.85 * allowed
    assert (mu <= 1.02 * allowed) == (noise_factor == 1)
