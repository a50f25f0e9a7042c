"""Adding and removing a row: docs/proofs/table.md, section 7."""

import ast
import inspect
import math
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest

from aliquot import limits
from aliquot.errors import HintError
from aliquot.privacy.gaussian import GaussianMechanism, largest_mu
from aliquot.rows import ArrayRows, StreamedRows, gather
from aliquot.samplers import Contribution, Round, sampler_for
from aliquot.samplers import table as package
from aliquot.samplers.local import run_rounds, run_study
from aliquot.samplers.table import hints
from aliquot.samplers.table.budget import budget_of, round_mus
from aliquot.samplers.table.measured_study import measured_study
from support.questions import LOGISTIC, asking, full_length_round, patients
from support.randomness import ReplayedRandomness, SeededRandomness, replay_neighbours
from support.structure import every_key, every_key_table
from support.studies import mixed_study, mixed_table
from support.table import SAMPLER, assert_legal, contribute, study_of

pytestmark = pytest.mark.filterwarnings("error")
# The budget is large so that the first round measures associations too.
STUDY = mixed_study(epsilon=20.0, rows=40)
TABLE = mixed_table(600)
# Between them, these must reach every measurement that the sampler has.
STUDIES = {"two rounds": (STUDY, TABLE), "questions": (asking(LOGISTIC), patients(100))}
STUDIES["tied columns"] = every_key(rows=40), every_key_table(400)
FLAGS = study_of({"type": "boolean"}, {"type": "boolean"})


def answer(study, round, rows, randomness):
    count = sampler_for(study).private_count(study, rows, randomness, round)
    return sampler_for(study).draw(study, rows, randomness, round, count).values


@cache
def rounds_of(name):
    """The honest rounds, the last without hints, and the last with hints that make every row full length."""
    study, table = STUDIES[name]
    if study.questions:
        return [full_length_round(study)]
    honest = [each.round for each in contribute(study, [table], SeededRandomness(0))]
    hinted = next(round for round in honest if round.hints)
    layout = hints.decode(measured_study(study), hinted.hints)
    columns = [replace(column, weights=np.full_like(column.weights, 1e3)) for column in layout.columns]
    hostile = hints.encode(study, replace(layout, columns=columns, clip=1e-3))
    unusual = [replace(hinted, hints=b""), replace(hinted, hints=hostile)]
    return [*honest, *unusual, replace(hinted, version=SAMPLER.versions[-1])]


def odd_rows(table):
    half_missing = np.where(np.arange(table.shape[1]) % 2, table[0], np.nan)
    return [half_missing, *np.outer([np.nan, 1e308], np.ones(table.shape[1]))]


@pytest.mark.parametrize("name", STUDIES)
def test_an_added_row_moves_each_measurement_by_at_most_root_half_of_its_sensitivity(name):
    study, table = STUDIES[name]
    for round in rounds_of(name):
        for row in odd_rows(table):
            longer = np.random.default_rng(0).permutation(np.vstack([table, row]))
            count, *others = replay_neighbours(partial(answer, study, round), table, longer)
            assert count == 1
            assert 0.7 < max(others) <= 0.5**0.5 * (1 + 1e-12)


def test_those_studies_reach_every_measurement(monkeypatch):
    """Fails for a new measurement until `STUDIES` has a study that makes it."""
    written, reached = set(), set()
    for path in Path(package.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            assert getattr(node, "attr", "") not in ("add_gaussian", "add_laplace"), path
            if isinstance(node, ast.ImportFrom) and node.module.startswith("aliquot.privacy"):
                assert node.module in ("aliquot.privacy.gaussian", "aliquot.privacy.randomness"), path
            if isinstance(node, ast.Call) and ast.unparse(node.func).endswith("GaussianMechanism"):
                written.add((path.name, node.lineno))

    def record(_):
        caller = inspect.currentframe().f_back.f_back
        reached.add((Path(caller.f_code.co_filename).name, caller.f_lineno))

    monkeypatch.setattr(GaussianMechanism, "__post_init__", record)
    for name, (study, table) in STUDIES.items():
        for round in rounds_of(name):
            answer(study, round, ArrayRows(table), SeededRandomness(0))
    assert reached == written


@pytest.mark.parametrize("rows", [0, 1, 5_000])
def test_the_true_count_reaches_the_rows_only_through_the_noise(rows):
    for round in rounds_of("two rounds"):
        first = SeededRandomness(1)
        sent = answer(STUDY, round, ArrayRows(TABLE), first)
        replayed = answer(STUDY, round, ArrayRows(mixed_table(rows, 1)), ReplayedRandomness(1, first.calls))
        np.testing.assert_array_equal(sent, replayed)


def test_the_coins_of_a_subset_follow_the_stated_count():
    study, table = FLAGS.replace(rows=5, rounds=2), np.ones((8, 2))
    assert budget_of(study, 1, 200_000).moment_rows == 100_000
    draw = partial(SAMPLER.draw, study, stated_count=200_000)
    moved = [replay_neighbours(draw, table[: size + 1], table[:size])[1] for size in range(8)]
    assert 0 == min(moved) < max(moved) <= 0.5**0.5


@pytest.mark.parametrize("rounds", [1, 2, 5])
@pytest.mark.parametrize("epsilon", [0.001, 1.0, 50.0])
def test_all_rounds_spend_the_study_whether_a_row_is_replaced_or_added(rounds, epsilon):
    study, randomness = FLAGS.replace(epsilon=epsilon, rounds=rounds, rows=5), SeededRandomness(0)
    run_rounds(study, [ArrayRows(np.zeros((100, 2)))], randomness, private_count=True)
    squares = [(call.values.size, call.sensitivity**2 / (call.scale**2 - 4)) for call in randomness.calls]
    counts = sum(square for size, square in squares if size == 1)
    others = sum(square for size, square in squares if size > 1)
    for spent in (others, counts + others / 2):
        assert 0.999 < math.sqrt(spent) / largest_mu(epsilon, study.delta) <= 1


@pytest.mark.parametrize("noise_factor", [1, 0.5])
@pytest.mark.parametrize("number", [1, 2])
def test_the_counts_noise_hides_a_row_and_half_of_it_would_not(number, noise_factor):
    randomness, rows = SeededRandomness(0, noise_factor), ArrayRows(np.zeros((500, 2)))
    counts = [SAMPLER.private_count(FLAGS, rows, randomness, Round(number)) for _ in range(2_000)]
    assert np.mean(counts) == pytest.approx(500, abs=1)
    # The measurements take the other half of the round's μ².
    mu = math.hypot(1 / np.std(counts), round_mus(FLAGS)[number - 1] / 2**0.5)
    assert (mu <= 1.03 * round_mus(FLAGS)[number - 1]) == (noise_factor == 1)


@pytest.mark.parametrize("count", [0, limits.MAX_TABLE_ROWS])
def test_a_count_is_one_that_a_coordinator_takes(count):
    randomness, rows = SeededRandomness(0), StreamedRows(count, list)
    counts = [SAMPLER.private_count(FLAGS, rows, randomness) for _ in range(30)]
    assert all(type(each) is int and 1 <= each <= limits.MAX_TABLE_ROWS for each in counts)
    assert max(count, 1) in counts


def test_no_count_is_drawn_for_a_round_that_is_refused():
    randomness = SeededRandomness(0)
    for round in (Round(0), Round(3), Round(2, b"x"), Round(version=99)):
        with pytest.raises(HintError):
            SAMPLER.private_count(FLAGS, ArrayRows(np.zeros((5, 2))), randomness, round)
    assert not randomness.calls


def flags(rows, seed=0):
    generator = np.random.default_rng(seed)
    first = generator.random(rows) < 0.1
    return 1.0 * np.c_[first, generator.random(rows) < 0.2 + 0.5 * first]


def assert_like(values, real):
    assert values.mean(axis=0) == pytest.approx(real.mean(axis=0), abs=0.015)
    assert np.corrcoef(values.T)[0, 1] == pytest.approx(np.corrcoef(real.T)[0, 1], abs=0.05)


def test_empty_and_tiny_sites_do_not_move_the_pool():
    sites = [flags(rows) for rows in (5_000, 0, 0, 0, 1, 4)]
    pool = run_study(FLAGS, list(map(ArrayRows, sites)), SeededRandomness(0), private_count=True)
    assert pool.rows.count == pytest.approx(5_000, abs=100)
    assert_like(gather(pool.rows, 2), sites[0])


@pytest.mark.parametrize(("held", "stated"), [(6_000, 6_000), (6_000, 4_000), (3_000, 4_000)])
def test_a_table_may_change_between_rounds_whichever_count_it_then_states(held, stated):
    randomness, contributions = SeededRandomness(0), []
    for number, rows, count in [(1, 4_000, 4_000), (2, held, stated)]:
        round = Round(number, SAMPLER.make_hints(FLAGS, number, contributions))
        values = SAMPLER.draw(FLAGS, ArrayRows(flags(rows)), randomness, round, count).values
        assert len(values) == count
        contributions.append(Contribution(0, round, count, ArrayRows(values)))
    assert_like(gather(SAMPLER.pool(FLAGS, contributions, randomness).rows, 2), flags(held))


@pytest.mark.parametrize("epsilon", [0.001, 1.0, 50.0])
def test_an_empty_table_gives_legal_rows(epsilon):
    study = mixed_study(epsilon=epsilon, rows=50)
    pool = run_study(study, [ArrayRows(TABLE[:0])], SeededRandomness(0), private_count=True)
    assert pool.rows.count >= 1
    assert_legal(study, gather(pool.rows, 5))
