"""What the daemon charges, against the noise that OpenDP really draws for it."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
from opendp import measurements

from aliquot.privacy.gaussian import GaussianMechanism, largest_mu
from aliquot.question import follow_up
from aliquot.rows import ArrayRows
from aliquot.samplers.base import Pool, Start
from aliquot.samplers.local import run_rounds
from aliquot.samplers.table.measure import RADIUS
from support.randomness import SeededRandomness
from support.site import small_study

KNOWN = {
    "sampler": "gaussian-known",
    "columns": [{"name": "age", "type": "real"}],
    "gaussian": {"covariance": [[400.0]], "centre": [60.0], "radius": 0.0},
    "alpha": 0.3,
}


@dataclass
class Release:
    is_count: bool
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
        is_count = values.size == 1 and mechanism.sensitivity < RADIUS
        found.append(Release(is_count, mechanism.sensitivity / scales[0] if scales else math.inf))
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
    counts = [each.mu for each in releases if each.is_count]
    replacing = math.hypot(*(each.mu for each in releases if not each.is_count))
    adding = math.hypot(*counts, replacing / math.sqrt(2))
    assert len(counts) == 2
    for spent in (replacing, adding):
        assert 0.99 * charged_mu(site) < spent <= charged_mu(site)


@pytest.mark.parametrize("settings", [{"rounds": 2}, KNOWN], ids=["table", "gaussian-known"])
def test_with_an_exact_count_the_noise_is_what_was_charged(site, fake, releases, settings):
    site.add("--exact-count")
    run_study(site, fake, small_study(**settings))
    assert 0.99 * charged_mu(site) < math.hypot(*(each.mu for each in releases)) <= charged_mu(site)


QUESTIONS = [
    {"name": "age", "model": "logistic", "outcome": "died", "terms": ["age / 10"], "where": "age > 30"}
]
HINTED = {
    "means": small_study(rounds=2),
    "questions": small_study(questions=QUESTIONS, rules=["age < 100 or died"]),
    "follow-up": follow_up(small_study(), {"questions": QUESTIONS}, name="further", epsilon=0.5),
}


@cache
def hinted_rounds(name):
    """As an honest coordinator gives them, under the newest version."""
    rows = ArrayRows(np.random.default_rng(0).integers([18, 0, 0], [100, 2, 2], (1_000, 3)).astype(float))
    start = Start(Pool(rows, rows.count, rows)) if HINTED[name].follows else None
    contributions, _ = run_rounds(HINTED[name], [rows], SeededRandomness(0), start=start)
    return [each.round for each in contributions]


@pytest.mark.parametrize("count", ["private", pytest.param("exact", marks=pytest.mark.full)])
@pytest.mark.parametrize("name", HINTED)
def test_rounds_with_hints_add_up_to_what_was_charged(site, fake, releases, name, count):
    rounds = hinted_rounds(name)
    releases.clear()
    site.add(*["--exact-count"] * (count == "exact"))
    for round in rounds:
        fake.offer(HINTED[name], round.number, round.hints, version=round.version)
        site.once()
    assert rounds[-1].hints
    assert len(fake.uploads) == len(rounds) == site.request(HINTED[name].name)["rounds"]
    counts = [each.mu for each in releases if each.is_count]
    replacing = math.hypot(*(each.mu for each in releases if not each.is_count))
    assert 0.99 * charged_mu(site) < replacing <= charged_mu(site)
    assert len(counts) == len(rounds) * (count == "private")
    assert math.hypot(*counts, replacing / math.sqrt(2)) <= charged_mu(site)
