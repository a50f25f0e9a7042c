"""The real noise has no seed, so each bound here fails by chance less than once in a billion runs."""

import numpy as np
import pytest
from scipy import stats

from aliquot.privacy.randomness import Randomness
from support.randomness import SeededRandomness

SUPPORT = np.arange(-200, 201)
WEIGHTS = {
    "gaussian": lambda scale: np.exp(-(SUPPORT**2) / (2 * scale**2)),
    "laplace": lambda scale: np.exp(-np.abs(SUPPORT) / scale),
}


def fit(noise, weights):
    cells = np.clip(SUPPORT, -4, 4) + 4
    expected = np.bincount(cells, weights) / weights.sum() * len(noise)
    return stats.chisquare(np.bincount(np.clip(noise, -4, 4) + 4, minlength=9), expected).pvalue


@pytest.mark.parametrize("law", WEIGHTS)
@pytest.mark.parametrize("randomness", [Randomness(), SeededRandomness(3)], ids=["real", "stand-in"])
def test_noise_has_its_law_and_not_half_or_twice_the_scale(law, randomness):
    noise = getattr(randomness, f"add_{law}")(np.full(4_000, 5), sensitivity=1, scale=3.0) - 5
    assert fit(noise, WEIGHTS[law](3.0)) > 1e-10
    assert fit(noise, WEIGHTS[law](1.5)) < 1e-10
    assert fit(noise, WEIGHTS[law](6.0)) < 1e-10


def test_no_two_generators_share_a_stream():
    assert Randomness().new_key() != Randomness().new_key()


def test_floats_are_refused():
    with pytest.raises(ValueError, match="int64"):
        Randomness().add_gaussian(np.zeros(3), sensitivity=1, scale=1.0)
