"""Answers to questions: their models, their precision, and the rows that agree with them."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import logsumexp

from aliquot.errors import StudyError
from aliquot.question import Guesses, formulas_of
from aliquot.rows import ArrayRows, gather
from aliquot.samplers import Contribution, Round, sampler_for
from aliquot.samplers.base import Start
from aliquot.samplers.local import run_rounds, run_study
from aliquot.samplers.table.questions import agreement, hints
from aliquot.samplers.table.questions.carriers import Carriage
from aliquot.samplers.table.questions.forecast import forecast_answers
from aliquot.samplers.table.questions.measure import observe
from aliquot.samplers.table.questions.models import Model
from support.questions import (
    ALL,
    COX,
    LINEAR,
    LOGISTIC,
    MEAN,
    asking,
    honest_round,
    patients,
    start_from,
    trial,
)
from support.randomness import SeededRandomness
from support.table import assert_legal

pytestmark = pytest.mark.filterwarnings("error")
REAL = patients(8_000)
SITES = [ArrayRows(part) for part in np.split(REAL, [2_000, 4_500])]
POOR = start_from(patients(2_500, 1, strength=0.3))


def fits(study, rows, weights=None):
    weights, formulas = np.full(len(rows), 1 / len(rows)) if weights is None else weights, formulas_of(study)
    return [
        Model(*each, weights).fit(weights)
        for each in zip(formulas, observe(study, formulas, rows), strict=True)
    ]


def fitted(study, rows):
    return np.concatenate([fit.estimates for fit in fits(study, rows)])


def misses(study, pool, rows):
    """In the answers' standard errors."""
    values, errors = np.array([(each.estimate, each.standard_error) for each in pool.answers]).T
    return np.abs(values - fitted(study, rows)) / errors


def test_the_fits_maximise_the_textbook_likelihoods():
    rows = patients(300)
    age, stage, treated, pressure, months, died = rows.T
    seen, old = ~np.isnan(pressure), age / 10 - 6
    slope = np.linalg.lstsq(np.c_[old, treated, age > 0][seen], pressure[seen])[0][0]

    def logistic(values):
        logits = np.c_[treated, old, age > 0] @ values
        return np.logaddexp(0, logits).sum() - died @ logits

    def cox(values):
        logs = np.c_[stage == 1, stage == 2, treated] @ values
        return died @ (logsumexp(logs, b=months >= months[:, None], axis=1) - logs)

    odds, hazards = (minimize(loss, np.zeros(3)).x for loss in (logistic, cox))
    expected = [died[age < 60].mean(), slope, odds[0], *hazards[:2]]
    assert fitted(trial(*ALL), rows) == pytest.approx(expected, abs=1e-4)


def test_a_rows_influence_is_what_more_of_it_does():
    rows, weights = patients(300), np.full(300, (1 - 1e-3) / 300)
    weights[7] += 1e-3
    for before, after in zip(fits(trial(*ALL), rows), fits(trial(*ALL), rows, weights), strict=True):
        wanted = slice(before.model.wanted)
        expected = 1e-3 * before.influences[wanted, 7] * before.model.scale[wanted]
        assert after.estimates - before.estimates == pytest.approx(expected, rel=0.03, abs=1e-7)


@cache
def answered():
    study = asking(*ALL, epsilon=3.0)
    return study, run_study(study, SITES, SeededRandomness(0), start=POOR)


def test_answers_reach_the_real_rows_from_a_poor_start():
    study, pool = answered()
    terms = ["mean", "age / 10", "treated", "stage == 'II'", "stage == 'III'"]
    assert [each.term for each in pool.answers] == terms
    assert {(each.sites, each.rows_in, each.note) for each in pool.answers} == {(3, 8_000, "")}
    assert misses(study, pool, REAL).max() < 2
    assert misses(study, pool, gather(POOR.pool.rows, 6)).max() > 8


def test_the_rows_agree_with_the_answers_and_are_the_pools_own():
    study, pool = answered()
    rows, before = gather(pool.rows, 6), gather(POOR.pool.rows, 6)
    assert (len(rows), pool.effective.count) == (len(before), POOR.pool.effective_rows)
    assert misses(study, pool, rows).max() < 0.1
    assert misses(study, pool, gather(pool.effective, 6)).max() < 0.5
    assert {row.tobytes() for row in rows} <= {row.tobytes() for row in before}


def test_rows_too_many_to_hold_agree_and_are_the_same_on_each_pass(monkeypatch):
    monkeypatch.setattr(agreement, "_BLOCK_CELLS", 8_000)
    study, pool = answered()
    again = agreement.agreeing(
        replace(POOR.pool, answers=pool.answers), [(study, pool.answers)], SeededRandomness(0)
    )
    rows = gather(again.rows, 6)
    assert len(rows) == 2_500
    assert misses(study, again, rows).max() < 0.3
    np.testing.assert_array_equal(rows, gather(again.rows, 6))


def test_a_follow_up_keeps_the_earlier_answers():
    study, first = answered()
    later = asking(LOGISTIC | {"terms": ["age / 10"], "adjust": []})
    pool = run_study(later, SITES, SeededRandomness(1), start=Start(first, [(study, first.answers)]))
    rows = gather(pool.rows, 6)
    assert [each.term for each in pool.answers] == ["age / 10"]
    assert max(*misses(later, pool, rows), *misses(study, first, rows)) < 0.1


def test_a_follow_up_needs_its_release():
    with pytest.raises(StudyError, match="aliquot study ask"):
        run_study(asking(MEAN), SITES, SeededRandomness(0))


@pytest.mark.full
def test_a_whole_study_keeps_its_rules_and_pools_no_carrier():
    study = trial(LOGISTIC, rules=["not (treated and age > 85)"], rounds=1)
    sampler, randomness = sampler_for(study), SeededRandomness(0)
    contributions, _ = run_rounds(study, [ArrayRows(REAL[:3_000])], randomness, private_count=True)
    assert [sampler.carries_answers(study, each.round.number) for each in contributions] == [
        False,
        True,
        True,
    ]
    assert sampler.make_hints(study, 2, contributions, version=1) == contributions[1].round.hints
    pool = sampler.pool(study, contributions, randomness)
    rows = gather(pool.rows, 6)
    assert len(rows) == contributions[0].rows_in
    assert_legal(study, rows)
    assert not np.any((rows[:, 2] == 1) & (rows[:, 0] > 85))
    assert misses(study, pool, rows) < 0.1
    assert misses(study, pool, REAL[:3_000]) < 2.5
    (unanswered,) = sampler.pool(study, contributions[:1], randomness).answers
    assert (unanswered.estimate, unanswered.note) == (None, "No site answered the rounds for questions.")


def ask(study, tables, absent=(), stated=None, start=POOR):
    sampler, randomness, contributions = sampler_for(study).starting_from(start), SeededRandomness(0), []
    for number in (1, 2):
        round = Round(number, sampler.make_hints(study, number, contributions))
        for site, table in enumerate(tables):
            count = stated or max(len(table), 1)
            draw = sampler.draw(study, ArrayRows(table), randomness, round, count)
            if (site, number) not in absent and not draw.declined:
                contributions.append(Contribution(site, round, count, ArrayRows(draw.values)))
    return sampler.pool(study, contributions, randomness)


@pytest.mark.parametrize(
    ("absent", "described"), [({(1, 1)}, 8_000), ({(1, 2)}, 6_000), ({(0, 2), (1, 2)}, 8_000)]
)
def test_an_answer_describes_the_sites_that_answered(absent, described):
    study, tables = asking(MEAN), [REAL[:6_000], REAL[6_000:] * [1, 1, 1, 1, 1, 0]]
    pool = ask(study, tables, absent)
    assert pool.answers[0].rows_in == described
    assert misses(study, pool, np.vstack(tables)[:described]) < 2


def test_tiny_and_empty_sites_cost_little():
    study = asking(LOGISTIC)
    alone, joined = (ask(study, [REAL, *[REAL[:3], REAL[:0]] * more]) for more in (0, 5))
    assert joined.answers[0].standard_error < 1.1 * alone.answers[0].standard_error
    assert misses(study, joined, REAL) < 2


def test_gaps_that_the_pool_cannot_show_widen_the_interval():
    study, gappy = asking(LINEAR, epsilon=8.0), REAL.copy()
    gappy[np.arange(len(gappy)) % 4 > 0, 0] = np.nan
    complete, pool = ask(study, [REAL]), ask(study, [gappy])
    assert 1.7 < pool.answers[0].standard_error / complete.answers[0].standard_error < 3
    assert misses(study, pool, gappy) < 1.5


def test_a_table_that_has_grown_since_its_count_gives_no_bias():
    study = asking(MEAN | {"outcome": "age > 80", "where": None}, epsilon=8.0)
    assert misses(study, ask(study, [REAL], stated=7_000), REAL) < 1.5


def test_what_the_pool_cannot_support_has_a_note_and_the_rest_an_answer():
    lost = LINEAR | {"terms": ["age / 10", "age > 200", "stage == 'I'"], "adjust": ["stage"]}
    answers = ask(asking(MEAN | {"where": "age > 200"}, lost), [REAL]).answers
    assert [each.estimate is None for each in answers] == [True, False, True, True]
    assert ["Too few" in answers[0].note, "is constant" in answers[2].note] == [True, True]
    assert ask(asking(MEAN | {"where": "age > 200"}), [REAL]).answers[0].note == answers[0].note


def test_an_outcome_that_nobody_has_gets_no_ratio():
    (answer,) = ask(asking(LOGISTIC | {"outcome": "age > 200"}, epsilon=8.0), [REAL]).answers
    assert (answer.estimate, answer.note[:33]) == (None, "Too few patients have the outcome")


def test_a_group_with_no_events_in_the_pool_is_found_at_the_sites():
    study, rows = asking(LOGISTIC | {"terms": ["stage == 'III'"]}, epsilon=3.0), patients(2_500, 1)
    rows[rows[:, 1] == 2, 5] = 0
    pool = ask(study, [REAL], start=start_from(rows))
    assert pool.answers[0].low < fitted(study, REAL)[0] < pool.answers[0].high


@pytest.mark.parametrize(("epsilon", "rows"), [(0.001, 12), (0.001, 300), (50.0, 12), (1.0, 1)])
def test_mere_noise_gives_finite_answers_and_legal_rows(epsilon, rows):
    study = asking(MEAN, LINEAR, COX, epsilon=epsilon)
    pool = ask(study, [REAL[:rows]], start=start_from(patients(rows, 2), worth=1))
    for each in pool.answers:
        assert (
            each.note if each.estimate is None else -np.inf < each.low <= each.estimate <= each.high < np.inf
        )
    assert len(gather(pool.rows, 6)) == rows


@pytest.mark.parametrize("error", [1e-5, 0.01, 100.0])
def test_rows_carry_any_mean_without_bias(error):
    hinted, generator = hints.decode(asking(MEAN), honest_round(asking(MEAN)).hints), np.random.default_rng(0)
    carriage = Carriage(hinted, 2_000, error)
    for size in (-1.9, 0.0, 0.013, 5 * error):
        mean = np.full(len(hinted.centre), size)
        read, variances = np.array(
            [carriage.read(ArrayRows(carriage.rows(mean, generator))) for _ in range(10)]
        ).swapaxes(0, 1)
        assert np.all(np.abs(read - mean) < 2.5 * np.sqrt(variances))
    rows = carriage.rows(mean, generator)
    assert [carriage.read(ArrayRows(each)) for each in (rows[1:], rows + 1)] == [None, None]


def test_the_forecast_is_near_the_answer_where_its_assumptions_hold():
    study = asking(LOGISTIC)
    (forecast,) = forecast_answers(study, [site.count for site in SITES], Guesses(outcome=REAL[:, 5].mean()))
    (answer,) = run_study(study, SITES, SeededRandomness(0), start=start_from(patients(2_500, 1))).answers
    assert forecast.standard_error == pytest.approx(answer.standard_error, rel=0.25)


@pytest.mark.full
def test_intervals_hold_the_population_and_are_not_needlessly_wide():
    study = asking(*ALL)
    true, scores = fitted(study, patients(400_000, 1_000)), []
    for run in range(40):
        sites = [ArrayRows(patients(rows, [run, rows])) for rows in (2_000, 3_000, 7_000)]
        pool = run_study(study, sites, SeededRandomness(run), start=start_from(patients(3_000, run, 0.7)))
        scores += [
            (each.estimate - value) / each.standard_error
            for each, value in zip(pool.answers, true, strict=True)
        ]
    assert np.mean(np.abs(scores) < 1.96) >= 0.92
    assert 0.75 < np.sqrt(np.mean(np.square(scores))) < 1.1
