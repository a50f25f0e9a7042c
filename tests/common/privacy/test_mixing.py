import math
from dataclasses import replace

import mpmath
import numpy as np
import pytest
from dp_accounting.pld import privacy_loss_distribution
from scipy import stats

from aliquot.privacy.mixing import Mixing
from aliquot.samplers.gaussian.bounded import mixing_of

SMALL = Mixing(rows=12, dimension=3, order=200, leverage=0.08, shift=0.02, eta=1e-12)


@pytest.mark.parametrize(
    ("epsilon", "n", "d", "radius", "threshold", "most"),
    [
        (0.5, 3_000, 3, 5, 1_800, 19),
        (0.8, 20_000, 10, 6, 16_000, 1_893),
        (0.9, 100_000, 5, 6, 90_000, 44_750),
    ],
)
def test_check_values(epsilon, n, d, radius, threshold, most):
    allowed, refused = (mixing_of(m, n, d, radius, 1.5, threshold, 1e-12) for m in (most, most + 1))
    assert allowed.delta(epsilon) <= 5e-7 < refused.delta(epsilon)


def laws(mixing):
    """b, (1 + ℓ)·b, t and its shift."""
    a, k = mixing.rows / 2, mixing.shape
    return (
        stats.beta(a, k),
        stats.beta(a, k, scale=1 + mixing.leverage),
        stats.beta(k, k, loc=-1, scale=2),
        stats.beta(k, k, loc=-1 + mixing.widest_shift, scale=2),
    )


def delta_by_dp_accounting(upper, lower, epsilon):
    edges = np.linspace(upper.ppf(1e-13), upper.isf(1e-13), 3000)
    upper_logs, lower_logs = (
        {point: math.log(mass) for point, mass in enumerate(np.diff(law.cdf(edges))) if mass > 0}
        for law in (upper, lower)
    )
    losses = privacy_loss_distribution.from_two_probability_mass_functions(lower_logs, upper_logs)
    return losses.get_delta_for_epsilon(epsilon)


def test_each_curve_agrees_with_dp_accounting():
    narrow, wide, centred, moved = laws(SMALL)
    epsilon = np.array([0.05, 0.2, 0.35])
    for curve, upper, lower in [
        (SMALL.narrower, narrow, wide),
        (SMALL.wider, wide, narrow),
        (SMALL.shifted, moved, centred),
    ]:
        np.testing.assert_allclose(curve(epsilon), delta_by_dp_accounting(upper, lower, epsilon), rtol=0.01)


@pytest.mark.parametrize("epsilon", [0.5, 1.5, 3.0])
def test_the_best_split_matches_the_supremum_of_the_composed_tests(epsilon):
    narrow, wide, centred, moved = laws(SMALL)
    size = np.geomspace(1e-12, 0.9, 4000)
    first = narrow.cdf(wide.ppf(size))
    second = np.minimum(1, 2 * SMALL.eta + moved.sf(centred.isf(first)))
    supremum = (wide.sf(narrow.isf(second)) - math.exp(epsilon) * size).max()
    assert supremum <= SMALL.delta(epsilon) <= 1.01 * supremum
    supremum = (wide.sf(narrow.isf(first)) - math.exp(epsilon) * size).max()
    assert supremum <= SMALL.scatter_delta(epsilon)


def precise_beta(a, b, x):
    """The Beta CDF by its continued fraction, at mpmath's working precision."""
    if x > (a + 1) / (a + b + 2):
        return 1 - precise_beta(b, a, 1 - x)
    value = mpmath.mpf(1)
    for j in range(400, 0, -1):
        odd = -(a + j - 1) * (a + b + j - 1) * x / ((a + 2 * j - 2) * (a + 2 * j - 1))
        even = j * (b - j) * x / ((a + 2 * j - 1) * (a + 2 * j))
        value = 1 + odd / (1 + even / value)
    return x**a * (1 - x) ** b / (a * mpmath.beta(a, b) * value)


@pytest.mark.parametrize(
    ("rows", "order", "epsilon"),
    [(2000, 20_000, 0.3), (1_000_000, 499_999_999, 0.001), (300, 499_999_999, 0.01), (900_000, 10**6, 10.0)],
)
def test_floating_point_errs_upward_even_for_the_largest_tables(rows, order, epsilon):
    spread = 1 - rows / order
    mu = epsilon / 6
    leverage, shift = mu * math.sqrt(2 * spread / rows), mu / math.sqrt(order)
    mixing = Mixing(rows=rows, dimension=10, order=order, leverage=leverage, shift=shift, eta=1e-40)
    with mpmath.workdps(80):
        a, k, e = mpmath.mpf(rows) / 2, mpmath.mpf(mixing.shape), mpmath.mpf(epsilon)
        scale, move = 1 + mpmath.mpf(leverage), mpmath.mpf(mixing.widest_shift)
        low, high = (
            (1 - r) / (1 - r / scale)
            for r in (mpmath.exp((loss - a * mpmath.log(scale)) / (k - 1)) for loss in (e, -e))
        )
        w = mpmath.expm1(e / (k - 1))
        t = (move - mpmath.sqrt(move**2 + w * (move**2 + w))) / w
        exact = [
            precise_beta(a, k, low) - mpmath.exp(e) * precise_beta(a, k, low / scale),
            precise_beta(k, k, (1 + t + move) / 2) - mpmath.exp(e) * precise_beta(k, k, (1 + t) / 2),
            precise_beta(k, a, 1 - high / scale) - mpmath.exp(e) * precise_beta(k, a, 1 - high),
        ]
    for curve, value in zip((mixing.narrower, mixing.shifted, mixing.wider), exact, strict=True):
        assert 0 < value <= curve(np.array([epsilon]))[0] <= 1.01 * value


def test_half_the_noise_is_refused():
    planned = mixing_of(1_893, 20_000, 10, 6, 1.5, 16_000, 1e-12)
    assert replace(planned, shift=2 * planned.shift).delta(0.8) > 5e-6
    assert replace(planned, leverage=2 * planned.leverage).delta(0.8) > 5e-4


def test_slip_the_allowed_shift_depends_on_epsilon():
    order, delta = 10**9, 1e-6
    printed = 10 * math.sqrt(math.log(10 / delta) / order)
    mixing = Mixing(rows=1, dimension=3, order=order, leverage=1e-9, shift=printed, eta=1e-12)
    assert mixing.mean_delta(1.0) > 0.99
    smaller = replace(mixing, shift=0.23 / math.sqrt(order))
    assert smaller.mean_delta(1.0) < delta < smaller.mean_delta(0.5)


def test_too_many_rows_for_the_density_are_refused():
    with pytest.raises(ValueError, match="m <= q - d - 2"):
        replace(SMALL, rows=196)
