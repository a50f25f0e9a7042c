"""The urn's law and its privacy bounds, against exact enumeration and dp-accounting."""

import itertools
import math
from collections import Counter
from fractions import Fraction
from functools import reduce

import mpmath
import numpy as np
import pytest
from dp_accounting.pld import privacy_loss_distribution
from scipy.stats import hypergeom

from aliquot.privacy.urn import Urns


def urns_of(size, *intervals):
    return Urns(size, *np.array(intervals).T)


def law(size, ones, draws):
    return np.exp(hypergeom.logpmf(np.arange(draws + 1), size, ones, draws))


def worst_deltas(urns, draws, epsilons):
    """The exact δ(ε), over every count in every interval and every mix of rises and falls."""
    moves = []
    for low, high in zip(urns.low.tolist(), urns.high.tolist(), strict=True):
        laws = [law(urns.size, ones, draws) for ones in range(low, high + 1)]
        moves.append([*itertools.pairwise(laws), *itertools.pairwise(laws[::-1])])
    worst = np.zeros(len(epsilons))
    for pairs in itertools.product(*moves):
        one, other = (reduce(np.multiply.outer, side).ravel() for side in zip(*pairs, strict=True))
        worst = np.maximum(worst, np.maximum(one - np.exp(epsilons)[:, None] * other, 0).sum(axis=1))
    return worst


class Scripted:
    def __init__(self, balls, bounds):
        self.balls, self.bounds = balls, bounds

    def integers(self, bounds):
        assert bounds.tolist() == self.bounds
        return np.array(self.balls)


@pytest.mark.parametrize(("count", "clipped"), [(0, 2), (2, 2), (3, 3), (7, 5)])
def test_every_sequence_of_integers_gives_exactly_the_law_of_drawing_without_replacement(count, clipped):
    bounds = [7, 6, 5]
    seen = Counter(
        tuple(urns_of(7, (2, 5)).draw(np.array([count]), 3, Scripted(balls, bounds))[0].tolist())
        for balls in itertools.product(*map(range, bounds))
    )
    assert seen == Counter(itertools.permutations([True] * clipped + [False] * (7 - clipped), 3))


@pytest.mark.parametrize(("size", "low", "high", "draws"), [(12, 3, 8, 3), (40, 5, 9, 2), (30, 20, 29, 1)])
def test_pure_costs_are_the_largest_likelihood_ratios(size, low, high, draws):
    def ways(ones, drawn):
        return math.comb(ones, drawn) * math.comb(size - ones, draws - drawn)

    ratios = [Fraction(ways(k + 1, x), ways(k, x)) for k in range(low, high) for x in range(draws + 1)]
    costs = urns_of(size, (low, high)).pure_costs(draws)
    for (cost,), exact in zip(costs, (math.log(max(ratios)), -math.log(min(ratios))), strict=True):
        assert exact < cost < exact * (1 + 1e-8)


def test_an_urn_that_can_run_out_has_no_pure_bound_and_a_fixed_one_costs_nothing():
    rising, falling = urns_of(20, (2, 10), (10, 18), (0, 0)).pure_costs(3)
    assert np.isinf(rising).tolist() == [True, False, False]
    assert np.isinf(falling).tolist() == [False, True, False]
    assert rising[2] == falling[2] == urns_of(20, (4, 4)).delta_at(20, 1.0, 1e-6) == 0


@pytest.mark.parametrize(
    ("size", "intervals", "draws"),
    [
        (30, [(0, 30)], 4),
        (30, [(1, 29)], 29),
        (12, [(3, 8)], 12),
        (200, [(20, 150)], 60),
        (60, [(3, 12), (25, 40)], 9),
        (60, [(2, 9), (50, 57)], 30),
        (40, [(4, 7), (4, 7), (18, 22)], 6),
    ],
)
def test_the_composed_curve_bounds_every_pair_of_neighbours(size, intervals, draws):
    urns, epsilons = urns_of(size, *intervals), np.array([0.01, 0.1, 0.5, 1.0, 3.0, 10.0])
    bounds = [urns.delta_at(draws, epsilon, 1e-6) for epsilon in epsilons]
    assert np.all(bounds >= np.minimum(worst_deltas(urns, draws, epsilons), 1))


def test_the_curve_bounds_random_small_urns():
    generator = np.random.default_rng(0)
    for _ in range(150):
        size = int(generator.integers(2, 40))
        urns = urns_of(size, np.sort(generator.choice(size + 1, 2, replace=False)))
        draws, epsilon = int(generator.integers(1, size + 1)), float(np.exp(generator.uniform(-5, 2.5)))
        bound = urns.delta_at(draws, epsilon, 10.0 ** -generator.integers(2, 15))
        assert bound >= min(1, worst_deltas(urns, draws, np.array([epsilon]))[0])


@pytest.mark.parametrize("aim", [1e-6, 1e-15])
def test_the_curve_is_tight_and_accurate_far_into_the_tail(aim):
    urns = urns_of(2000, (200, 230))
    epsilon = next(epsilon for epsilon in np.arange(0.2, 2, 0.01) if urns.delta_at(900, epsilon, aim) < aim)
    exact, at_less = worst_deltas(urns, 900, np.array([epsilon, 0.85 * epsilon]))
    assert exact <= urns.delta_at(900, epsilon, aim) < aim < at_less


@pytest.mark.parametrize(("low", "draws"), [(1, 1), (5, 1), (23, 1), (6, 2)])
def test_the_curve_holds_where_epsilon_is_a_rounding_error_below_a_loss(low, draws):
    size, nearest = 2 * low + 1, math.log((low + 1) / (low + 1 - draws))
    for epsilon in (nearest, math.nextafter(nearest, 0)):
        with mpmath.workdps(60):
            all_ones = math.comb(low + 1, draws) - mpmath.exp(epsilon) * math.comb(low, draws)
            exact = all_ones / math.comb(size, draws)
        assert urns_of(size, (low, low + 1)).delta_at(draws, epsilon, 1e-15) >= exact


def accountant(size, one, other, draws, pessimistic):
    """dp-accounting's distribution of the loss of the count `one` against the count `other`."""
    drawn = np.flatnonzero(hypergeom.pmf(np.arange(draws + 1), size, one, draws) > 1e-25)
    upper, lower = (dict(enumerate(hypergeom.logpmf(drawn, size, ones, draws))) for ones in (one, other))
    return privacy_loss_distribution.from_two_probability_mass_functions(
        lower, upper, pessimistic_estimate=pessimistic, value_discretization_interval=1e-4
    )


@pytest.mark.parametrize("epsilon", [0.3, 0.6, 1.0])
def test_composition_agrees_with_dp_accounting(epsilon):
    # With one step in a central interval, the dominating pair is the only pair.
    size, draws, columns = 2001, 1500, 10
    ours = urns_of(size, *[(1000, 1001)] * columns).delta_at(draws, epsilon, 1e-6)
    low, high = (
        accountant(size, 1001, 1000, draws, pessimistic).self_compose(columns).get_delta_for_epsilon(epsilon)
        for pessimistic in (False, True)
    )
    assert low <= ours <= 1.05 * high


def test_wide_intervals_bound_dp_accounting_for_any_mix_of_rises_and_falls():
    size, draws = 10_000, 3_000
    ours = urns_of(size, *[(100, 200)] * 6, *[(4_000, 5_500)] * 4).delta_at(draws, 0.75, 1e-6)
    rise, fall = accountant(size, 101, 100, draws, False), accountant(size, 100, 101, draws, False)
    common = accountant(size, 4_001, 4_000, draws, False).self_compose(4)
    mixes = [rise.self_compose(6), fall.self_compose(6), rise.self_compose(3).compose(fall.self_compose(3))]
    worst = max(mix.compose(common).get_delta_for_epsilon(0.75) for mix in mixes)
    assert worst <= ours <= 4 * worst
