"""Attacks on neighbouring tables stay within epsilon, and catch weakened samplers."""

import numpy as np
import pytest

from aliquot.privacy.urn import Urns
from aliquot.samplers.product.calibration import largest_recipe
from aliquot.samplers.product.noise import CountNoise
from support.audit import audited_epsilon
from support.product import draw_by_the_paper, flags_study
from support.randomness import SeededRandomness


def audit_whole_sampler(study, runs):
    """One table has no ones at all; its neighbour has one extreme row."""
    table = np.zeros((100, 1))
    neighbour = table.copy()
    neighbour[0] = 1e308
    ones = [
        [draw_by_the_paper(study, rows, SeededRandomness(2 * run + side)).sum() for run in range(runs)]
        for side, rows in enumerate((table, neighbour))
    ]
    return audited_epsilon(*ones, study.delta)


@pytest.mark.parametrize(("delta", "runs"), [(0, 700), (1e-2, 300)])
def test_the_whole_sampler_passes_and_fails_without_clipping(delta, runs, monkeypatch):
    study = flags_study(1, delta=delta, alpha=0.5, rows=25)
    assert audit_whole_sampler(study, runs) <= study.epsilon
    draw = Urns.draw
    monkeypatch.setattr(
        Urns, "draw", lambda urns, *given: draw(Urns(urns.size, np.array([0]), np.array([urns.size])), *given)
    )
    assert audit_whole_sampler(study, runs) > study.epsilon


@pytest.mark.parametrize(("delta", "size", "low", "spent"), [(0, 8, 3, 2.0), (1e-2, 40, 19, 3.0)])
def test_the_last_stage_passes_at_the_edge_of_its_interval_and_fails_when_it_overspends(
    delta, size, low, spent
):
    urns, generator = Urns(size, np.array([low]), np.array([low + 1])), np.random.default_rng(0)

    def audit(epsilon):
        rows = largest_recipe(flags_study(1, epsilon=epsilon, delta=delta), urns, np.ones(1)).rows
        many = Urns(size, np.repeat(urns.low, 10_000), np.repeat(urns.high, 10_000))
        ones = [many.draw(many.low + more, rows, generator).sum(axis=1) for more in (0, 1)]
        return audited_epsilon(*ones, delta)

    assert audit(1.0) <= 1 < audit(spent)


@pytest.mark.parametrize(("delta", "columns", "law"), [(0, 1, "laplace"), (1e-2, 16, "gaussian")])
def test_the_pilots_noise_passes_and_fails_when_halved(delta, columns, law):
    noise = CountNoise(flags_study(columns, delta=delta), columns)

    def audit(noise_factor):
        randomness = SeededRandomness(0, noise_factor)
        sums = [noise.release(np.full((20_000, columns), count), randomness).sum(axis=1) for count in (0, 1)]
        assert randomness.calls[0].law == law
        return audited_epsilon(*sums, delta)

    assert audit(1.0) <= 1 < audit(0.5)
