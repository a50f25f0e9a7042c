"""Studies that tie their columns together: docs/structure.md, and section 8 of docs/proofs/table.md."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest

from aliquot.errors import HintError
from aliquot.rows import ArrayRows
from aliquot.samplers.table import hints
from aliquot.samplers.table.cells import Binning
from aliquot.samplers.table.measured_study import measured_study
from support.randomness import ReplayedRandomness, SeededRandomness, replay_neighbours
from support.structure import FLAG, every_key, every_key_table, pairs, pooled, tied, whole
from support.table import SAMPLER, assert_legal, contribute

pytestmark = pytest.mark.filterwarnings("error")
STUDY, TABLE = every_key(rows=40), every_key_table(400)
MEASURED = measured_study(STUDY)
EXTREMES = [np.nan, np.inf, -np.inf, 1e308, -1e308, 5e-324, 0.5, 0, 1, 18_300]
ODD = np.random.default_rng(0).choice(EXTREMES, TABLE.shape)


@cache
def rounds():
    first, last = (each.round for each in contribute(STUDY, [TABLE], SeededRandomness(0)))
    layout = hints.decode(MEASURED, last.hints)
    columns = [replace(column, weights=np.full_like(column.weights, 1e3)) for column in layout.columns]
    hostile = hints.encode(MEASURED, replace(layout, columns=columns, clip=1e-3))
    return [first, replace(last, hints=hostile, version=SAMPLER.versions[-1])]


def test_a_row_is_translated_alone():
    table = np.vstack([TABLE[:50], ODD[:50]])
    alone = np.vstack([MEASURED.from_real(row[None]) for row in table])
    np.testing.assert_array_equal(MEASURED.from_real(table), alone)


def test_a_base_far_beyond_a_columns_steps_does_not_warn():
    study = tied(
        {
            "a": {"type": "real", "min": 0, "max": 1e100},
            "b": {"type": "real", "min": 0, "max": 1e-250, "after": "a"},
        }
    )
    assert np.isnan(measured_study(study).from_real(np.array([[1e100, 0]]))[0, 1])


def test_everyone_who_is_asked_answers_if_every_real_row_did():
    asked = np.random.default_rng(0).random(4_000) < 0.4
    study = tied({"asked": FLAG, "answer": FLAG | {"nullable": True, "only_if": "asked"}})
    rows = pooled(study, np.c_[asked, np.where(asked, np.arange(4_000) % 2, np.nan)])
    assert np.isnan(rows["answer"][rows["asked"] == 1]).mean() < 0.015


def test_a_replaced_row_stays_within_each_sensitivity():
    neighbour = np.random.default_rng(0).permutation(np.vstack([TABLE[1:], ODD[:1]]))
    for round in rounds():
        assert max(replay_neighbours(partial(SAMPLER.draw, STUDY, round=round), TABLE, neighbour)) > 0


def test_the_rows_depend_on_the_table_only_through_the_noisy_sums():
    for round in rounds():
        first = SeededRandomness(1)
        sent = SAMPLER.draw(STUDY, ArrayRows(TABLE), first, round).values
        assert_legal(STUDY, sent)
        replayed = SAMPLER.draw(STUDY, ArrayRows(ODD), ReplayedRandomness(1, first.calls), round).values
        np.testing.assert_array_equal(sent, replayed)


def test_hints_may_not_mix_two_endings_in_a_cell():
    layout = hints.decode(MEASURED, rounds()[1].hints)
    *others, last = layout.columns
    edges = last.binning.edges
    mixed = Binning(last.binning.lattice, np.where(edges == 401, 400.0 if 400 not in edges else 402, edges))
    with pytest.raises(HintError, match="two ways"):
        hints.decode(
            MEASURED, hints.encode(MEASURED, replace(layout, columns=[*others, replace(last, binning=mixed)]))
        )


def test_sent_rows_carry_the_measured_ones_exactly():
    generator = np.random.default_rng(0)
    rows = np.array(
        [generator.integers(each.lower, each.upper + 1, 2_000) for each in MEASURED.columns], float
    ).T
    rows[(generator.random(rows.shape) < 0.2) & [each.nullable for each in MEASURED.columns]] = np.nan
    assert_legal(STUDY, sent := MEASURED.to_sent(rows))
    np.testing.assert_array_equal(MEASURED.from_sent(sent), rows)


@pytest.mark.parametrize(
    ("changes", "gap"),
    [
        ({"discharged": 18_299}, "discharged"),
        ({"admitted": np.nan}, "discharged"),
        ({"smoker": 0}, "packs"),
        ({"smoker": np.nan}, "packs"),
        ({"moved": 1}, "days"),
        ({"days": np.nan}, "days"),
        ({"died": 0, "moved": np.nan}, "days"),
    ],
)
def test_what_a_row_cannot_tell_is_a_gap(changes, gap):
    row = dict(zip(STUDY.column_names, [18_305, 18_300, np.nan, 1, 2, 90, 1, 0], strict=True))
    usual, changed = MEASURED.from_real(np.array([list(row.values()), list((row | changes).values())]))
    assert not np.isnan(usual).any()
    assert np.isnan(changed[MEASURED.column_names.index(gap)])


@pytest.mark.full
@pytest.mark.parametrize(
    ("table", "keys"), [(every_key_table(3_000), {}), (ODD, {"epsilon": 0.05})], ids=["real", "noise"]
)
def test_no_pooled_row_breaks_a_key(table, keys):
    rows = pooled(every_key(**keys), table, private_count=True)
    stay = rows["discharged"] - rows["admitted"]
    np.testing.assert_array_equal(rows["stay"], stay)
    np.testing.assert_array_equal(np.isnan(stay), np.isnan(rows["discharged"]))
    assert not np.any((stay < 0) | (stay > 60) | (stay > rows["days"] + 30))
    assert np.isnan(rows["packs"][rows["smoker"] == 0]).all()
    assert not np.any(rows["died"] * rows["moved"])
    if not keys:
        assert np.nanmean(stay) == pytest.approx(5, abs=0.2)
        for name, real in zip(rows, table.T, strict=True):
            assert np.nanmean(rows[name]) == pytest.approx(np.nanmean(real), abs=0.1 * np.nanstd(real))
            assert np.isnan(rows[name]).mean() == pytest.approx(np.isnan(real).mean(), abs=0.02)


def test_a_rule_keeps_the_shares_that_dropping_rows_would_lose():
    kind = np.random.default_rng(0).choice(3, 4_000, p=[0.45, 0.45, 0.1])
    rows = pooled(tied({"a": FLAG, "b": FLAG}, rules=["not (a and b)"]), 1.0 * np.c_[kind == 0, kind == 1])
    assert not np.any(rows["a"] * rows["b"])
    assert [rows["a"].mean(), rows["b"].mean()] == pytest.approx([0.45, 0.45], abs=0.02)


@pytest.mark.full
@pytest.mark.parametrize(
    "rules", [["a == b"], ["a + b == 700"], ["a < b", "b < 3"], ["a == 517", "b == a + 1"]]
)
def test_rules_hold_even_where_no_real_row_keeps_them(rules):
    study = tied({"a": whole(0, 1_000), "b": whole(0, 1_000)}, rules=rules, rounds=1)
    rows = pooled(study, np.random.default_rng(0).integers(1_000, size=(200, 2)).astype(float))
    assert all((study.expression(rule).evaluate(rows) == 1).all() for rule in rules)


def test_a_rule_holds_of_a_computed_column_after_rounding():
    real = {"type": "real", "min": 0, "max": 10, "decimals": 2}
    study = tied({"a": real, "half": whole(0, 4, equals="a / 2")}, rules=["half != 2"], rounds=1)
    rows = pooled(study, np.random.default_rng(0).uniform(0, 10, (500, 2)))
    assert set(rows["half"]) == {0, 1, 3, 4}
    assert rows["a"].max() > 9.5


@pytest.mark.full
@pytest.mark.parametrize("time", [whole(0, 1), whole(0, 10**15), {"type": "real", "min": 0, "max": 1e-3}])
@pytest.mark.parametrize("nullable", [False, True])
@pytest.mark.parametrize("rounds", [1, 3])
def test_any_time_makes_a_follow_up(time, nullable, rounds):
    events = {name: FLAG | {"nullable": nullable} for name in "abcde"}
    columns = {"t": time | {"nullable": nullable}, **events, "x": FLAG}
    study = tied(columns, survival=pairs(**dict.fromkeys(events, "t")), rounds=rounds, epsilon=50.0)
    generator = np.random.default_rng(0)
    table = np.c_[generator.random(600) * time["max"], np.eye(6)[generator.integers(6, size=600)]]
    rows = pooled(study, table)
    assert_legal(study, np.array(list(rows.values())).T)
    assert np.nanmean(rows["a"]) == pytest.approx(1 / 6, abs=0.06)
