"""The question rounds against hostile tables and hints: docs/proofs/questions.md."""

import math
from contextlib import suppress
from dataclasses import fields, replace
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aliquot import limits, question
from aliquot.errors import HintError
from aliquot.privacy.gaussian import largest_mu
from aliquot.rows import ArrayRows
from aliquot.samplers import Round, sampler_for
from aliquot.samplers.table.budget import round_mus
from aliquot.samplers.table.measure import RADIUS
from aliquot.samplers.table.measured_study import measured_study
from aliquot.samplers.table.questions import hints, rounds
from support.questions import (
    ALL,
    COX,
    MEAN,
    asking,
    full_length_round,
    honest_round,
    patients,
    trial,
    with_hints,
)
from support.randomness import ReplayedRandomness, SeededRandomness, replay_neighbours
from support.studies import mutations
from support.table import assert_legal

pytestmark = pytest.mark.filterwarnings("error")
STUDY, TABLE = asking(*ALL), patients(70)
SAMPLER = sampler_for(STUDY)
ODD_ROWS = [
    *np.outer([np.nan, np.inf, -np.inf, 1e308, -1e308, 0.0, 5e-324], np.ones(6)),
    np.where(np.arange(6) % 2, TABLE[0], np.nan),
    np.array([100, 2, 1, 50, 0, 1.0]),
]


def draw(round, rows, randomness, study=STUDY):
    return SAMPLER.draw(study, rows, randomness, round, 70).values


def wild_round(seed):
    """Every number of the hints at random, from the tiniest to the largest."""
    generator, honest = np.random.default_rng(seed), hints.decode(STUDY, honest_round(STUDY).hints)

    def wild(array):
        most = generator.choice([1, 30, 307])
        return generator.choice([-1, 0, 1], array.shape) * 10 ** generator.uniform(-most, most, array.shape)

    influences = [
        hints.Influence(*(wild(getattr(each, field.name)) for field in fields(each)))
        for each in honest.influences
    ]
    for each in influences:
        each.curves[0].sort()
    return with_hints(STUDY, influences=influences, offset=wild(honest.offset), axes=wild(honest.axes))


ROUNDS = {"honest": partial(honest_round, STUDY), "all clipped": partial(full_length_round, STUDY)}
ROUNDS |= {f"wild {seed}": partial(wild_round, seed) for seed in range(4)}


@pytest.mark.parametrize("name", ROUNDS)
def test_replacing_or_adding_any_row_in_any_order_stays_within_the_sensitivity(name):
    answer, shuffled = partial(draw, ROUNDS[name]()), np.random.default_rng(0).permutation
    for row in ODD_ROWS[:: 1 if name == "honest" else 3]:
        replay_neighbours(answer, TABLE, shuffled(np.vstack([TABLE[1:], row])))
        (added,) = replay_neighbours(answer, TABLE, shuffled(np.vstack([TABLE, row])))
        assert 0.5 <= added <= 0.5**0.5


@pytest.mark.parametrize("name", ["honest", "wild 0"])
def test_the_sum_is_exactly_that_of_each_row_alone(name):
    def exact(table):
        draw(round, ArrayRows(table), randomness := SeededRandomness(0))
        return randomness.calls[0].values

    round, table = ROUNDS[name](), np.vstack([TABLE[:10], *ODD_ROWS])
    alone = [exact(row[None]) for row in table]
    assert max(np.linalg.norm(each[:-1]) for each in alone) <= RADIUS
    np.testing.assert_array_equal(exact(np.tile(table, (250, 1))), 250 * sum(alone))


@pytest.mark.parametrize("rows", [0, 1, 900])
def test_the_table_reaches_the_rows_only_through_the_noise(rows):
    first = SeededRandomness(1)
    sent = draw(honest_round(STUDY), ArrayRows(TABLE), first)
    replayed = draw(honest_round(STUDY), ArrayRows(patients(rows, 1)), ReplayedRandomness(1, first.calls))
    np.testing.assert_array_equal(sent, replayed)
    assert_legal(STUDY, sent)
    assert len(sent) <= SAMPLER.most_rows_in_round(STUDY, 70, 1)


@pytest.mark.parametrize(
    "changes", [{}, {"rounds": 5, "question_share": 0.05}, {"epsilon": 50.0, "question_share": 0.95}]
)
def test_the_pool_and_the_questions_spend_the_study_between_them(changes):
    study = trial(MEAN, **changes)
    sampler = sampler_for(study)
    asked = [
        number for number in range(1, sampler.rounds(study) + 1) if sampler.carries_answers(study, number)
    ]
    mus = [*round_mus(measured_study(study)), *(rounds.round_mu(study, number) for number in asked)]
    assert len(mus) == sampler.rounds(study)
    assert 0.999 < math.hypot(*mus) / sampler.gaussian_mu(study) <= 1


def test_a_follow_up_spends_its_budget_whether_a_row_is_replaced_or_added():
    randomness, rows = SeededRandomness(0), ArrayRows(TABLE)
    for number in (1, 2):
        round = replace(honest_round(STUDY), number=number)
        SAMPLER.draw(STUDY, rows, randomness, round, SAMPLER.private_count(STUDY, rows, randomness, round))
    squares = [call.sensitivity**2 / (call.scale**2 - 4) for call in randomness.calls]
    counts, sums = sum(squares[::2]), sum(squares[1::2])
    for spent in (sums, counts + sums / 2):
        assert 0.999 < math.sqrt(spent) / largest_mu(STUDY.epsilon, STUDY.delta) <= 1


@pytest.mark.parametrize("noise_factor", [1, 0.5])
def test_the_noise_hides_the_worst_row_and_half_of_it_would_not(noise_factor):
    """The attacker chooses the hints, and sees only the rows of both rounds."""
    question = {"name": "q", "model": "mean", "outcome": "died"}
    study = asking(question, epsilon=8.0, delta=0.01, rows=1_000, survival=[])
    honest = hints.decode(study, honest_round(study).hints)
    aimed = {
        "axes": 1e9 * np.eye(1, len(honest.offset)),
        "centre": np.zeros(1),
        "carriers": honest.carriers[:2],
    }
    round, marked = with_hints(study, **aimed), honest.carriers[0, :5]
    seen = []
    for died in (0, 1):
        rows, randomness = (
            ArrayRows(np.array([[60, 0, 0, 120, 9, died]], float)),
            SeededRandomness(died, noise_factor),
        )
        sent = (
            SAMPLER.draw(study, rows, randomness, replace(round, number=number)).values
            for number in (1, 2) * 50
        )
        counts = np.array(
            [np.isclose(each[:, :5], marked, equal_nan=True).all(axis=1).sum() for each in sent]
        )
        seen.append(counts.reshape(-1, 2))
    mu = np.linalg.norm(
        (seen[1].mean(axis=0) - seen[0].mean(axis=0))
        / np.sqrt((seen[0].var(axis=0) + seen[1].var(axis=0)) / 2)
    )
    allowed = largest_mu(study.epsilon, study.delta)
    assert mu > 0.8 * allowed
    assert (mu <= 1.3 * allowed) == (noise_factor == 1)


def refused_rounds():
    honest = hints.decode(STUDY, honest_round(STUDY).hints)
    content, falling = honest_round(STUDY).hints, honest.influences[-1].curves[:, ::-1]
    yield from (
        Round(1, each) for each in (b"x", content[:-1], content + bytes(8), bytes(limits.MAX_HINT_BYTES + 1))
    )
    yield from (Round(0, content), Round(3, content), Round(1, content, 99), honest_round(asking(COX)))
    yield with_hints(STUDY, offset=honest.offset * np.nan)
    yield with_hints(STUDY, centre=honest.centre + 1)
    yield with_hints(STUDY, carriers=honest.carriers + 1e3)
    yield with_hints(STUDY, carriers=honest.carriers * np.nan)
    yield with_hints(
        STUDY, influences=[*honest.influences[:-1], replace(honest.influences[-1], curves=falling)]
    )
    yield with_hints(STUDY, axes=honest.axes[:0], centre=honest.centre[:0], carriers=honest.carriers[:1])


def test_absurd_hints_are_refused_before_any_noise():
    randomness = SeededRandomness(0)
    for round in refused_rounds():
        for step in SAMPLER.draw, SAMPLER.private_count:
            with pytest.raises(HintError):
                step(STUDY, ArrayRows(TABLE), randomness, round)
    assert SAMPLER.draw(STUDY, ArrayRows(TABLE), randomness, Round(2)).declined
    assert not randomness.calls


@settings(max_examples=40, deadline=None, derandomize=True)
@given(data=st.data())
def test_damaged_hints_give_a_refusal_or_legal_rows(data):
    round = Round(1, data.draw(mutations(honest_round(STUDY).hints)))
    with suppress(HintError):
        assert_legal(STUDY, draw(round, ArrayRows(np.vstack([TABLE, *ODD_ROWS])), SeededRandomness(0)))


def test_the_largest_honest_hints_are_within_the_limit():
    columns = [
        {"name": f"x{number}", "type": "integer", "min": 0, "max": 9}
        for number in range(limits.MAX_COLUMNS - 1)
    ]
    terms = [f"x{number + 1}" for number in range(question.MAX_TERMS // question.MAX_QUESTIONS)]
    asked = [
        COX | {"name": f"q{number}", "terms": terms, "adjust": []} for number in range(question.MAX_QUESTIONS)
    ]
    columns.append({"name": "died", "type": "boolean"})
    formulas = question.formulas_of(
        trial(*asked, columns=columns, survival=[{"time": "x0", "event": "died"}])
    )
    figures = sum(map(hints.figure_count, formulas))
    numbers = sum(math.prod(shape) for each in formulas for shape in hints.shapes_of(each))
    assert 8 * (numbers + (figures + 1) * (figures + 2 + len(columns))) < limits.MAX_HINT_BYTES / 2
    assert figures < question.LEAST_ROWS
