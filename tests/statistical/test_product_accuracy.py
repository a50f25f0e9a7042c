"""Over fresh tables, the product sampler's rows are independent draws from the population."""

import numpy as np
import pytest
from scipy import stats

from aliquot.samplers.product import PaperProductSampler, budget
from support.product import draw_by_the_paper, flags_study, flags_table
from support.randomness import SeededRandomness

PREVALENCES = np.array([0.5, 0.2, 0.85])
RUNS = 300
LEVEL = 1e-3


def fresh_samples(study, prevalences, rows_in, runs, arrange=lambda table: table):
    generator = np.random.default_rng(0)
    tables = (arrange(flags_table(prevalences, rows_in, generator)) for _ in range(runs))
    return [draw_by_the_paper(study, table, SeededRandomness(seed)) for seed, table in enumerate(tables)]


def sort(table):
    return table[np.lexsort(table.T)]


# With δ > 0 the sample is a large share of the table, where drawing with replacement would show.
@pytest.fixture(
    scope="module",
    params=[(0, 100, np.array), (0, 100, sort), (1e-6, 1_200, np.array), (1e-6, 1_200, sort)],
    ids=["pure", "pure-sorted", "approximate", "approximate-sorted"],
)
def samples(request):
    delta, rows, arrange = request.param
    drawn = fresh_samples(
        flags_study(3, epsilon=6.0, delta=delta, rows=rows), PREVALENCES, 4_000, RUNS, arrange
    )
    assert {len(sample) for sample in drawn} == {rows}
    return np.array(drawn)


def cell_law():
    bits = (np.arange(8)[:, None] >> np.arange(3)) & 1
    return np.where(bits, PREVALENCES, 1 - PREVALENCES).prod(axis=1)


def cells(samples):
    return (samples @ [1, 2, 4]).astype(int)


def assert_covers(covered, coverage=0.95):
    assert stats.binomtest(int(covered.sum()), covered.size, coverage).pvalue > LEVEL, covered.mean()


def test_rows_have_the_populations_law(samples):
    counts = np.bincount(cells(samples).ravel(), minlength=8)
    assert stats.chisquare(counts, counts.sum() * cell_law()).pvalue > LEVEL


def test_neighbouring_rows_are_independent(samples):
    pairs = cells(samples).reshape(-1, 2) @ [1, 8]
    expected = len(pairs) * np.outer(cell_law(), cell_law()).ravel()
    assert stats.chisquare(np.bincount(pairs, minlength=64), expected).pvalue > LEVEL


def test_means_vary_as_those_of_independent_rows(samples):
    scores = (samples.mean(axis=1) - PREVALENCES) ** 2 * samples.shape[1] / (PREVALENCES * (1 - PREVALENCES))
    assert LEVEL < stats.chi2.cdf(scores.sum(), scores.size) < 1 - LEVEL


def test_t_intervals_cover(samples):
    rows = samples.shape[1]

    def covers(means):
        reach = stats.t.ppf(0.975, rows - 1) * np.sqrt(means * (1 - means) / (rows - 1))
        return np.abs(means - PREVALENCES) <= reach

    # On yes/no data even real rows cover a little under 95%, by an amount that can be computed.
    ones = np.arange(rows + 1)[:, None]
    of_real_rows = (stats.binom.pmf(ones, rows, PREVALENCES) * covers(ones / rows)).sum(axis=0).mean()
    assert of_real_rows == pytest.approx(0.95, abs=0.015)
    assert_covers(covers(samples.mean(axis=1)), of_real_rows)


def test_regression_intervals_cover(samples):
    fits = [stats.linregress(sample[:, 1], sample[:, 0]) for sample in samples]
    quantile = stats.t.ppf(0.975, samples.shape[1] - 2)
    assert_covers(np.array([abs(fit.slope) <= quantile * fit.stderr for fit in fits]))


@pytest.mark.parametrize("delta", [0, 1e-6])
def test_one_row_from_the_fewest_rows_is_seldom_declined(delta):
    study = flags_study(5, delta=delta, rows=1)
    drawn = fresh_samples(
        study, [0.05, 0.95, 0.05, 0.5, 0.05], PaperProductSampler().plan(study, 0).min_rows, 100
    )
    assert np.mean([len(sample) == 1 for sample in drawn]) >= 1 - study.alpha


@pytest.mark.parametrize(("delta", "rows_in", "runs"), [(0, 30_000, 40), (1e-6, 30_000, 4)])
def test_slip_prevalences_at_and_around_powers_of_two_are_unbiased(delta, rows_in, runs):
    prevalences = np.outer([1 / 2, 1 / 4, 1 / 8], [0.95, 1, 1.1]).ravel()
    pooled = np.concatenate(fresh_samples(flags_study(9, delta=delta), prevalences, rows_in, runs))
    errors = np.sqrt(prevalences * (1 - prevalences) / len(pooled))
    # The paper's clipping would take an eighth off each power of two.
    assert np.all(4 * errors < prevalences / 10)
    assert np.all(np.abs(pooled.mean(axis=0) - prevalences) < 4 * errors)


def test_truncation_gives_more_rows_on_wide_sparse_tables_and_keeps_the_prevalence():
    drawn = fresh_samples(flags_study(60, delta=0), [0.02, 0.98] * 30, 150_000, 3)
    # Untruncated, even exact intervals would allow only n·p/d = 50 rows.
    assert min(map(len, drawn)) > 50
    rarer = np.concatenate(drawn) != [0, 1] * 30
    assert stats.binomtest(int(rarer.sum()), rarer.size, 0.02).pvalue > LEVEL


def test_constant_and_very_rare_columns_stay_within_the_floor():
    study, prevalences = flags_study(4), np.array([0, 1, 0.0005, 0.5])
    pooled = np.concatenate(fresh_samples(study, prevalences, 50_000, 4))
    floor = budget.prevalence_floor(study, 50_000)
    assert 4 * floor <= study.alpha / 2
    assert len(pooled) > 50_000
    assert np.all(np.abs(pooled.mean(axis=0) - prevalences)[:3] < 1.3 * floor)
