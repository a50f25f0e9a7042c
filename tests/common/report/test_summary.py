import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from aliquot.report.association import MAX_COLUMNS, associations_of
from aliquot.report.plots import histogram_of, level_bars
from aliquot.report.summary import describe, summarise_column, summarise_rows, thin
from aliquot.rows import ArrayRows, StreamedRows
from aliquot.study import Column
from support.studies import mixed_study, mixed_table, simple_study


def test_summaries_agree_with_numpy():
    study, table = mixed_study(), mixed_table(2_000)
    age, creatinine, ward, _, died = summarise_rows(study, ArrayRows(table))
    assert (age.mean, age.deviation) == pytest.approx((table[:, 0].mean(), table[:, 0].std()))
    assert creatinine.missing == pytest.approx(np.isnan(table[:, 1]).mean())
    assert sum(creatinine.shares) == pytest.approx(1)
    assert ward.shares[2] == pytest.approx((table[:, 2] == 2).sum() / np.isfinite(table[:, 2]).sum())
    assert describe(study.columns[4], died) == f"{table[:, 4].mean():.1%} true"


def test_a_large_sorted_table_is_thinned_evenly():
    rows = StreamedRows(1_000_000, lambda: (np.full((10_000, 1), float(step)) for step in range(100)))
    values = thin(simple_study(), rows)
    assert len(values) == pytest.approx(200_000, rel=0.01)
    assert values.mean() == pytest.approx(49.5, abs=0.3)


@pytest.mark.parametrize("fields", [{"type": "integer"}, {"type": "real", "decimals": 1}])
def test_evenly_spread_rounded_values_give_a_flat_plot(fields):
    cells = np.repeat(np.arange(60.0), 5) / (10 if "decimals" in fields else 1)
    assert len(set(summarise_column(Column(name="x", **fields), cells).shares)) == 1


@pytest.mark.filterwarnings("error")
@given(
    st.sampled_from(
        [
            {"type": "real"},
            {"type": "real", "decimals": 15},
            {"type": "real", "min": 0, "scale": "log"},
            {"type": "integer"},
            {"type": "integer", "min": 1, "scale": "log"},
            {"type": "date"},
        ]
    ),
    st.lists(st.floats() | st.floats(-30, 30) | st.just(math.nan), max_size=6),
)
def test_any_cells_give_a_plot_within_its_frame(fields, cells):
    study = mixed_study(columns=[{"name": "x", **fields}], outcome=None)
    column, values = study.columns[0], np.array(cells).reshape(-1, 1)
    [summary] = summarise_rows(study, ArrayRows(np.round(values) if column.is_whole else values))
    plot = histogram_of(column, [summary])
    assert all(0 <= height <= 100 for height in plot.heights[0])
    assert all(-1 <= at <= 101 for at, _ in plot.ticks)
    assert "nan" not in describe(column, summary)


def test_many_levels_show_the_commonest_and_the_rest():
    column = Column(name="x", type="category", levels=[f"level {number}" for number in range(30)])
    bars = level_bars(column, [summarise_column(column, np.repeat(np.arange(30.0), np.arange(30)))])
    assert (bars[0].name, bars[-1].name) == ("level 29", "22 other levels")
    assert sum(bar.shares[0] for bar in bars) == pytest.approx(1)


def test_associations_agree_with_scipy():
    table = mixed_table(5_000)
    table[:, 2] = np.where(np.random.default_rng(1).random(5_000) < 0.5, 2 * table[:, 4], table[:, 2])
    strengths = associations_of(mixed_study(), table).strengths
    assert strengths[4][0] == pytest.approx(stats.spearmanr(table[:, 0], table[:, 4]).statistic, abs=0.001)
    known = table[np.isfinite(table[:, 2])]
    counts = stats.contingency.crosstab(known[:, 2], known[:, 4]).count
    assert strengths[4][2] == pytest.approx(stats.contingency.association(counts), abs=0.002)
    assert abs(strengths[3][2]) < 0.03


def test_a_wide_heat_map_keeps_the_outcome_and_a_constant_column_has_no_association():
    columns = [{"name": f"c{number}", "type": "boolean"} for number in range(40)]
    values = np.random.default_rng(0).integers(0, 2, (50, 40)).astype(float)
    values[:, 0] = 1
    found = associations_of(mixed_study(columns=columns, outcome="c39"), values)
    assert (len(found.columns), found.columns[-1]) == (MAX_COLUMNS, 39)
    assert {row[0] for row in found.strengths[1:]} == {None}
