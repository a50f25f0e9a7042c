import numpy as np
import pytest
from scipy import stats

from aliquot.samplers.gaussian.tails import Population, inflation_distance, smallest_scatter
from aliquot.samplers.search import largest, smallest


@pytest.mark.parametrize(("d", "radius", "rows"), [(1, 0.3, 10), (10, 2.0, 10**4), (200, 14.0, 10**8)])
def test_reach_is_the_noncentral_quantile(d, radius, rows):
    reach = Population(d, 1.0, radius).reach(rows, 0.05)
    assert 0.0499 < -np.expm1(rows * np.log1p(-stats.ncx2.sf(reach**2, d, radius**2))) <= 0.05


@pytest.mark.parametrize("variances", [(1, 1), (1, 4), (4, 1), (4, 4)])
@pytest.mark.parametrize("radius", [0.0, 3.0, 50.0])
def test_reach_holds_for_any_promised_covariance(variances, radius):
    rows = np.random.default_rng(0).standard_normal((100_000, 2)) * np.sqrt(variances) + [radius, 0]
    assert (np.linalg.norm(rows, axis=1) > Population(2, 4.0, radius).reach(1, 0.01)).mean() < 0.011


def test_the_scatter_is_seldom_below_its_bound():
    matrices = stats.wishart(200, np.eye(4), seed=0).rvs(2_000)
    assert (np.linalg.eigvalsh(matrices)[:, 0] < smallest_scatter(4, 200, 0.05)).mean() < 0.05


def test_inflation_distance_is_the_total_variation():
    points = np.linspace(0, 100, 100_001)
    gap = np.abs(stats.chi2.pdf(points, 5) - stats.chi2.pdf(points, 5, scale=1.2))
    assert inflation_distance(5, 0.2) == pytest.approx(np.trapezoid(gap, points) / 2, rel=1e-4)


@pytest.mark.parametrize("edge", [0, 1, 2, 3, 17, 999, 1000])
def test_searches_find_the_edge(edge):
    assert smallest(lambda number: number >= edge, 0, 1000) == edge
    assert largest(lambda number: number <= edge, 1000) == edge
    assert smallest(lambda number: number > 1000, edge, 1000) is None
