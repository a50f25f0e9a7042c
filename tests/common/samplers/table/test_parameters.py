"""The fixtures were written by the release that brought each version. Never regenerate them."""

import json
import math
from dataclasses import astuple, replace
from pathlib import Path

import numpy as np
import pytest

from aliquot.errors import HintError
from aliquot.rows import ArrayRows, gather
from aliquot.samplers import Contribution, Round
from aliquot.samplers.local import run_study
from aliquot.samplers.table import TableSampler, design, hints
from aliquot.samplers.table.budget import budget_of, round_mus
from aliquot.samplers.table.fit.marginal import LEAST_SHARE
from aliquot.samplers.table.means import gauges_of
from aliquot.samplers.table.parameters import RELEASED, VERSIONS
from support.randomness import SeededRandomness
from support.studies import mixed_study, mixed_table
from support.table import SAMPLER, contribute, study_of
from support.table_protocol import STUDIES, agreed_values

FIXTURES = Path(__file__).parents[3] / "fixtures"
SECOND = replace(RELEASED, early_share=0.4, noise_room=0.02, public_bins=9, widest_margin_noise=0.1)


def test_the_released_constants_are_unchanged():
    assert astuple(VERSIONS[1]) == (
        *(0.15, 0.76, 0.25, 0.1, 0.01, 100_000, 20_000, 0.9, 0.2, 1.3),
        *(14, 8, 1.5, 1.5),
        *(0.25, 4, 50),
        *(0.0, 0.002, 3.0, 2.0),
    )
    limits = (design.MAX_BINS, design.MAX_SCORES, design.MAX_CATEGORY_SCORES, design.MAX_NUMBER_SCORES)
    assert (*limits, LEAST_SHARE) == (96, 400, 24, 5, 1e-9)


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("name", STUDIES)
def test_budgets_cells_and_damping_are_as_released(version, name):
    expected = json.loads((FIXTURES / f"table-sampler-{version}.json").read_text())[name]
    found = agreed_values(STUDIES[name], VERSIONS[version])
    assert found.keys() == expected.keys()
    for key, values in expected.items():
        assert found[key] == pytest.approx(values, rel=1e-10, abs=0), key


def test_released_hints_are_read_and_written_as_they_were():
    content = (FIXTURES / "table-sampler-1.hints").read_bytes()
    layout = hints.decode(mixed_study(), content)
    assert layout.clip == 5.145483554071973
    assert layout.binnings[0].edges.tolist() == [0, 22, 30, 37, 41, 44, 47, 49, 53, 58, 65, 73, 83]
    died = layout.columns[-1]
    assert [*died.marginal.shares, *died.scores[0], *died.weights] == pytest.approx(
        [0.70128256, 0.29871747, -0.65265518, 1.5322026, 1.21830785]
    )
    assert hints.encode(mixed_study(), layout) == content


def test_version_2_reads_a_mean_from_the_hints_as_it_did():
    layout = hints.decode(mixed_study(), (FIXTURES / "table-sampler-1.hints").read_bytes())
    gauge = gauges_of(layout, budget_of(mixed_study(), 2, 1_000, VERSIONS[2], hinted=True))[0]
    found = [gauge.values[10], gauge.cell_values[0], gauge.direction[-1], gauge.part(0.01, 0.03)]
    assert found == pytest.approx([-2.744912495, -2.285235651, 0.122149301, 0.673008763])


@pytest.fixture
def _second_version(monkeypatch):
    monkeypatch.setitem(VERSIONS, 2, SECOND)
    monkeypatch.setattr(TableSampler, "versions", (1, 2))


def spent(calls):
    return math.hypot(*(call.sensitivity / call.scale for call in calls))


@pytest.mark.usefixtures("_second_version")
def test_a_draw_spends_by_its_own_version_and_a_local_study_by_the_newest():
    study, rows = mixed_study(rows=5), ArrayRows(mixed_table(100))
    for version, parameters in VERSIONS.items():
        randomness = SeededRandomness(0)
        SAMPLER.draw(study, rows, randomness, Round(version=version))
        assert spent(randomness.calls) == pytest.approx(round_mus(study, parameters)[0], rel=1e-4)
    randomness = SeededRandomness(0)
    run_study(study, [rows], randomness)
    assert spent(randomness.calls[:1]) == pytest.approx(round_mus(study, SECOND)[0], rel=1e-4)


@pytest.mark.usefixtures("_second_version")
def test_each_sample_is_pooled_by_its_own_version():
    study = study_of({"type": "boolean"}, {"type": "boolean"}, {"type": "integer", "min": 0, "max": 99})
    generator, randomness = np.random.default_rng(0), SeededRandomness(0)
    first = generator.random(12_000) < 0.3
    real = (
        1.0 * np.c_[first, generator.random(12_000) < 0.1 + 0.6 * first, generator.binomial(99, 0.3, 12_000)]
    )
    contributions = []
    for number in (1, 2):
        rounds = {
            each: Round(number, SAMPLER.make_hints(study, number, contributions, each), each)
            for each in (1, 2)
        }
        for site, table in enumerate(np.split(real, 6)):
            round = rounds[1 + site % 2]
            values = SAMPLER.draw(study, ArrayRows(table), randomness, round).values
            contributions.append(Contribution(site, round, len(table), ArrayRows(values)))

    def error(contributions):
        values = gather(SAMPLER.pool(study, contributions, randomness).rows, 3)
        assert values[:, 2].mean() == pytest.approx(real[:, 2].mean(), abs=3)
        return abs(np.corrcoef(values.T)[0, 1] - np.corrcoef(real.T)[0, 1])

    assert error(contributions) < 0.04
    assert error([replace(each, round=replace(each.round, version=1)) for each in contributions]) > 0.1


def test_a_sample_of_an_unknown_version_is_not_pooled():
    study, randomness = mixed_study(rounds=1), SeededRandomness(0)
    (own,) = contribute(study, [mixed_table(10)], randomness)
    with pytest.raises(HintError, match="version 99"):
        SAMPLER.pool(study, [replace(own, round=Round(version=99))], randomness)
