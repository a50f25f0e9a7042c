"""What the daemon charges, against the noise that OpenDP really draws for it."""

import math
from dataclasses import dataclass

import pytest
from opendp import measurements

from aliquot.privacy.gaussian import GaussianMechanism, largest_mu
from support.site import small_study

KNOWN = {
    "sampler": "gaussian-known",
    "columns": [{"name": "age", "type": "real"}],
    "gaussian": {"covariance": [[400.0]], "centre": [60.0], "radius": 0.0},
    "alpha": 0.3,
}


@dataclass
class Release:
    values: int
    mu: float
    """The sensitivity over the scale that OpenDP was given. Infinite if the noise did not come from there."""


@pytest.fixture
def releases(monkeypatch):
    found, drawn, make_gaussian, release = [], [], measurements.make_gaussian, GaussianMechanism.release

    def watched_gaussian(domain, metric, scale):
        def measure(values):
            drawn.append((values, scale, make_gaussian(domain, metric, scale)(values)))
            return drawn[-1][-1]

        return measure

    def watched_release(mechanism, values, randomness):
        drawn.clear()
        noisy = release(mechanism, values, randomness)
        passed = (values.ravel().tolist(), noisy.ravel().tolist())
        scales = [scale for exact, scale, result in drawn if (exact, result) == passed]
        found.append(Release(values.size, mechanism.sensitivity / scales[0] if scales else math.inf))
        return noisy

    monkeypatch.setattr(measurements, "make_gaussian", watched_gaussian)
    monkeypatch.setattr(GaussianMechanism, "release", watched_release)
    return found


def run_study(site, fake, study):
    for number in range(1, study.rounds + 1):
        fake.offer(study, number)
        site.once()
    assert len(fake.uploads) == study.rounds


def charged_mu(site):
    table = site.table()
    return largest_mu(table["epsilon_spent"], table["delta_spent"])


@pytest.mark.parametrize("accounting", ["linear", "gaussian"])
def test_with_a_private_count_the_noise_covers_replacing_adding_and_removing(
    site, fake, releases, accounting
):
    site.add("--accounting", accounting)
    run_study(site, fake, small_study(rounds=2))
    counts = [each.mu for each in releases if each.values == 1]
    replacing = math.hypot(*(each.mu for each in releases if each.values > 1))
    adding = math.hypot(*counts, replacing / math.sqrt(2))
    assert len(counts) == 2
    for spent in (replacing, adding):
        assert 0.99 * charged_mu(site) < spent <= charged_mu(site)


@pytest.mark.parametrize("settings", [{"rounds": 2}, KNOWN], ids=["table", "gaussian-known"])
def test_with_an_exact_count_the_noise_is_what_was_charged(site, fake, releases, settings):
    site.add("--exact-count")
    run_study(site, fake, small_study(**settings))
    assert 0.99 * charged_mu(site) < math.hypot(*(each.mu for each in releases)) <= charged_mu(site)
