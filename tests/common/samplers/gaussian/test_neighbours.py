"""Neighbouring tables, replayed with the same randomness."""

import math
import warnings
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from aliquot.privacy.stages import split
from aliquot.rows import ArrayRows, legalise
from aliquot.samplers import sampler_for
from aliquot.samplers.gaussian.frame import Frame
from aliquot.samplers.gaussian.preconditioner import SecondMoment
from aliquot.samplers.gaussian.truncation import PRODUCT_GRID, SUM_GRID, Ball
from support.gaussian import ADDITIVE, KNOWN, SAMPLERS, draw, gaussian_study, layout, min_rows
from support.randomness import SeededRandomness, replay_neighbours

UNIT = Frame.scaled(np.zeros(2), np.ones(2))
STRANGE = [math.nan, math.inf, -math.inf, 1e308, -1e308, 1e150, 1e6, 5e-324]


def table_for(study):
    return np.random.default_rng(0).standard_normal((2 * min_rows(study), len(study.columns)))


def row_in_each_stage(study, count):
    """Positions that the replay's seed deals to the pilot, if there is one, and to the main stage."""
    held = layout(study, count)[0].rows
    stages = split(
        ArrayRows(np.arange(count, dtype=float)[:, None]), [held, count - held], SeededRandomness(0)
    )
    return [int(next(stage.batches())[0, 0]) for stage in stages if stage.count]


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("centre", [0.0, None])
def test_a_strange_row_moves_no_value_past_its_sensitivity(sampler, centre):
    study = gaussian_study(sampler, 2, centre=centre, covariance=np.array([[1, 0.3], [0.3, 1]]), epsilon=6.0)
    table = table_for(study)
    for position in row_in_each_stage(study, len(table)):
        largest = 0.0
        for row in [*([value, value] for value in STRANGE), [1e308, -1e308], [math.nan, 1e6]]:
            first, second = table.copy(), table.copy()
            first[position], second[position] = [-40.0, -40.0], row
            largest = max(largest, *replay_neighbours(partial(sampler_for(study).draw, study), first, second))
        assert largest > 0


@pytest.mark.parametrize("sampler", [KNOWN, ADDITIVE])
def test_slip_a_replaced_row_moves_a_sum_by_the_diameter(sampler):
    study = gaussian_study(sampler, 2, epsilon=6.0, rows=1)
    first, second = table_for(study), table_for(study)
    first[0], second[0] = [1e6, 1e6], [-1e6, -1e6]
    assert replay_neighbours(partial(sampler_for(study).draw, study), first, second)[0] > 0.95


@pytest.mark.parametrize(("one", "other"), [([9, 0], [0, 9]), ([9, 9], [9, -9])])
def test_rows_at_right_angles_reach_the_second_moments_sensitivity(one, other):
    moment = SecondMoment(Ball(2, 3.0, PRODUCT_GRID), 1.0)
    tables = np.array([[one], [other]], float)
    assert replay_neighbours(lambda rows, noise: moment.estimate(rows, UNIT, noise), *tables)[0] > 0.98


@given(
    cells=arrays(np.float64, (4, 3), elements=st.floats() | st.floats(-9, 9)),
    spread=st.sampled_from([1e-100, 1e-3, 1.0, 1e100]),
    steps=st.sampled_from([SUM_GRID, PRODUCT_GRID]),
)
def test_every_row_lands_on_the_grid_inside_the_ball_whatever_the_others_hold(cells, spread, steps):
    frame = Frame.scaled(np.ones(3), np.full(3, spread)).whitened(np.eye(3)[::-1], np.array([1, 2, 3.0]))
    ball = Ball(3, 5.0, steps)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        points = ball.points(cells, frame)
        alone = ball.points(np.vstack([cells[:1], np.zeros((3, 3))]), frame)
    assert (points == np.rint(points)).all()
    assert all(sum(int(cell) ** 2 for cell in point) <= steps**2 for point in points.T)
    np.testing.assert_array_equal(points[:, 0], alone[:, 0])


@pytest.mark.parametrize("d", [5, 33, 100])
def test_a_rows_point_does_not_depend_on_its_place_in_the_table(d):
    # Where the norm is about to overflow, its last bit decides between the origin and the ball's edge.
    generator = np.random.default_rng(0)
    whitening = generator.standard_normal((d, d))
    frame, ball = Frame(np.zeros(d), whitening, np.linalg.inv(whitening)), Ball(d, 5.0, SUM_GRID)
    rows = generator.standard_normal((79, d))
    rows *= math.sqrt(np.finfo(float).max) / np.linalg.norm(rows @ whitening, axis=1, keepdims=True)
    together = ball.points(rows, frame)
    assert 0 < together.any(axis=0).mean() < 1
    np.testing.assert_array_equal(ball.points(rows[::-1], frame)[:, ::-1], together)
    np.testing.assert_array_equal(np.hstack([ball.points(row[None], frame) for row in rows]), together)


def test_a_row_within_reach_is_only_rounded():
    ball = Ball.holding(2, 5.0, PRODUCT_GRID)
    np.testing.assert_allclose(
        ball.points(np.array([[3.0, 4.0]]), UNIT)[:, 0], [3 * ball.unit, 4 * ball.unit], rtol=0, atol=0.5
    )


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("centre", [0.0, None])
@pytest.mark.filterwarnings("error")
def test_no_table_raises_or_gives_an_illegal_row(sampler, centre):
    study = gaussian_study(sampler, 2, centre=centre, epsilon=6.0)
    normal = table_for(study)
    tables = [np.full_like(normal, value) for value in [0.0, *STRANGE]]
    tables += [np.clip(normal, -4, 4) * scale for scale in (1e-320, 1e-110, 1e110, 4e307)]
    tables += [np.random.default_rng(1).choice(STRANGE, normal.shape), normal + 1e17]
    for table in tables:
        table.flags.writeable = False
        values = draw(study, table)
        assert np.isfinite(values).all()
        np.testing.assert_array_equal(values, legalise(study, values))
