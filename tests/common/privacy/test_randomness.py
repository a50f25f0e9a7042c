"""The real noise has no seed, so each bound here fails by chance less than once in a billion runs."""

import secrets

import numpy as np
import pytest
from scipy import stats

from aliquot.privacy.randomness import Randomness, keyed_generator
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


@pytest.mark.parametrize("law", WEIGHTS)
@pytest.mark.parametrize("scale", [1e5, 2.0**36, 2.0**56])
def test_real_noise_keeps_its_scale_however_large(law, scale):
    """The samplers' scales are this large, since they multiply their sums by a unit first."""
    noise = getattr(Randomness(), f"add_{law}")(np.zeros(1_000, np.int64), sensitivity=1, scale=scale)
    expected = {"gaussian": (2 / np.pi) ** 0.5, "laplace": 1.0}[law]
    assert np.abs(noise / scale).mean() == pytest.approx(expected, rel=0.25)


def test_the_generator_is_keyed_by_256_bits_from_the_system(monkeypatch):
    key = int.from_bytes(bytes(range(128, 160)))
    monkeypatch.setattr(secrets, "randbits", lambda bits: key % 2**bits)
    assert Randomness().generator.bytes(16) == keyed_generator(key).bytes(16)
    keys = [key, *(key ^ 1 << bit for bit in range(256))]
    assert len({keyed_generator(each).bytes(16) for each in keys}) == len(keys)


def test_a_new_key_has_256_bits():
    randomness = Randomness()
    assert max(randomness.new_key().bit_length() for _ in range(40)) == 256


def test_no_two_generators_share_a_stream():
    assert Randomness().new_key() != Randomness().new_key()


def test_floats_are_refused():
    with pytest.raises(ValueError, match="int64"):
        Randomness().add_gaussian(np.zeros(3), sensitivity=1, scale=1.0)
