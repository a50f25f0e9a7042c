import numpy as np

from aliquot.report.margins import doubtful_levels, margin_in_words, mean_margin, share_margin
from aliquot.report.rendering import environment
from aliquot.report.summary import summarise_column
from aliquot.study import Column
from support.table import release, study_of

GRADE = Column(name="grade", type="category", levels=("low", "high", "<b>odd</b>"), nullable=True)
CELLS = np.repeat([0.0, 1, 2], [600, 390, 10])


def test_a_level_within_its_margin_is_named_as_text():
    summary = summarise_column(GRADE, CELLS)
    card = environment().get_template("plots.html").module.margins(GRADE, summary, 2_500)
    assert "Shares ± 1.9 points." in card
    assert "Too rare to tell from noise: <bdi>&lt;b&gt;odd&lt;/b&gt;</bdi>." in card
    assert doubtful_levels(GRADE, summary, 25_000) == []


def test_a_column_with_gaps_has_a_wider_margin_and_a_computed_one_has_none():
    halved = summarise_column(GRADE, np.r_[CELLS, np.full(1_000, np.nan)])
    assert margin_in_words(GRADE, halved, 2_500) == "Shares ± 3.8 points."
    ratio = Column(name="ratio", type="real", min=0, max=2, equals="a / b")
    assert "no valid interval" in margin_in_words(ratio, summarise_column(ratio, CELLS), 2_500)
    assert margin_in_words(GRADE, summarise_column(GRADE, np.full(5, np.nan)), 2_500) == ""


def test_the_mean_of_a_skewed_column_has_no_margin():
    stay, generator = Column(name="stay", type="real", min=0, max=100), np.random.default_rng(0)
    even, skewed = generator.uniform(0, 100, 5_000), generator.exponential(5, 5_000)
    assert margin_in_words(stay, summarise_column(stay, even), 2_500) == "Mean ± 1.1."
    assert "no valid interval" in margin_in_words(stay, summarise_column(stay, skewed), 2_500)


def test_the_margins_hold_a_rare_level_and_the_mean_of_a_column_that_few_rows_have():
    study = study_of(
        {"type": "category", "levels": ["a", "b", "c"]},
        {"type": "integer", "min": 0, "max": 100, "nullable": True},
        rows=2_000,
    )
    generator, held = np.random.default_rng(0), []
    for seed in range(10):
        level = generator.choice(3, 2_000, p=[0.6, 0.39, 0.01])
        value = np.where(generator.random(2_000) < 0.15, generator.normal(50, 12, 2_000).round(), np.nan)
        pool, rows = release(study, np.split(np.c_[level, value], 2), seed, version=2)
        worth, share, given = pool.marginal_effective_rows, np.mean(rows[:, 0] == 2), rows[rows[:, 1] >= 0, 1]
        held.append(abs(share - 0.01) < share_margin(share, 1, worth))
        held.append(abs(given.mean() - 50) < mean_margin(given.std(), len(given) / len(rows), worth))
    assert sum(held) >= 18
