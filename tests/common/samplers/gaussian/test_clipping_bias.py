"""Version 2 of `gaussian-known`, which clips rows and bounds the bias."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import aliquot
from aliquot.rows import ArrayRows
from aliquot.samplers import Round, sampler_for
from aliquot.samplers.gaussian.clipping_bias import clipping_bias
from aliquot.samplers.gaussian.tails import Population
from support.gaussian import KNOWN, gaussian_study, layout, min_rows
from support.randomness import SeededRandomness


@pytest.mark.parametrize(("radius", "fewest"), [(0.0, 26), (1.0, 30), (3.0, 42)])
def test_check_values(radius, fewest):
    assert fewest - 1 <= min_rows(gaussian_study(KNOWN, 10, radius=radius)) <= fewest
    assert aliquot.plan(gaussian_study(KNOWN, 10, radius=1.0), 2_000).rows_out == pytest.approx(1_076, abs=4)


@pytest.mark.parametrize(("d", "radius"), [(1, 0.5), (10, 1.0), (200, 14.0)])
def test_the_closed_forms_are_just_above_their_integrals(d, radius):
    table = clipping_bias(Population(d, 1.0, radius))
    for place in (0, len(table.reaches) // 3):
        reach = table.reaches[place]

        def mean_of(function, freedom, reach=reach):
            density = stats.ncx2(freedom, radius**2).pdf
            return integrate.fixed_quad(
                lambda r: function(r) * density(r * r) * 2 * r, reach, reach + 14, n=90
            )[0]

        shift = radius * mean_of(lambda r, reach=reach: 1 - reach / r, d + 2)
        square = mean_of(lambda r, reach=reach: (r - reach) ** 2, d)
        assert shift <= table.shift[place] <= shift * (1 + 1e-5)
        assert square <= table.mean_square[place] <= square * (1 + 1e-5)


@pytest.mark.parametrize(("rows", "radius"), [(30, 1.0), (400, 3.0), (26, 0.0)])
def test_the_shift_that_clipping_gives_real_tables_stays_within_alpha(rows, radius):
    study = gaussian_study(KNOWN, 10, radius=radius)
    stage, frame = layout(study, rows)[1], sampler_for(study).frame(study)
    table = np.random.default_rng(0).standard_normal((200 * rows, 10)) + radius * np.eye(10)[0]
    moved = (stage.ball.points(table, frame).T / stage.ball.unit - table).reshape(200, rows, 10).mean(axis=1)
    deviation = math.sqrt(1 / stage.rows_out - 1 / rows)
    distance = np.mean(2 * stats.norm.cdf(np.linalg.norm(moved, axis=1) / (2 * deviation)) - 1)
    assert stage.ball.mean_noise(rows, stage.mu) <= deviation
    assert 0.7 * stage.alpha < distance <= stage.alpha * 1.03 <= 0.0515


@pytest.mark.parametrize("rows", [30, 2_000])
def test_each_version_draws_what_it_plans(rows):
    study, table = gaussian_study(KNOWN, 10, radius=1.0), np.zeros((rows, 10))
    sampler, sizes = sampler_for(study), []
    for version in sampler.versions:
        draw = sampler.draw(study, ArrayRows(table), SeededRandomness(0), Round(version=version))
        assert len(draw.values) == sampler.at_version(version).plan(study, rows).rows_out
        assert draw.declined != sampler.at_version(version).can_draw(study, rows)
        sizes.append(len(draw.values))
    assert sizes == {30: [0, 1], 2_000: [794, aliquot.plan(study, rows).rows_out]}[rows]
