"""The demo's simulated patients."""

import numpy as np
import pytest

from aliquot.errors import AliquotError
from aliquot.rows import ArrayRows, legalise
from aliquot.samplers.local import run_study
from aliquot.study import SAMPLER_NAMES
from aliquot_server.simulation.demo_data import demo_study, simulated_sites
from support.randomness import SeededRandomness


@pytest.mark.parametrize("sampler", SAMPLER_NAMES)
def test_even_the_smallest_site_gives_rows_with_every_sampler(sampler):
    study = demo_study(sampler)
    sites = simulated_sites(study, np.random.default_rng(0), 10)
    assert study.name == "demo"
    assert "simulated" in study.description
    assert len({len(site) for site in sites}) == 10
    smallest = min(sites, key=len)
    np.testing.assert_array_equal(legalise(study, smallest), smallest)
    expected = 5 if sampler.endswith(("-pairs", "-additive")) else 100
    assert run_study(study, [ArrayRows(smallest)], SeededRandomness(0)).rows.count >= expected


def test_admissions_are_as_awkward_as_real_ones():
    study = demo_study("table")
    table = np.concatenate(simulated_sites(study, np.random.default_rng(0), 3))
    column = dict(zip(study.column_names, table.T, strict=True))
    assert np.isnan(table).any(axis=0).tolist() == [column.nullable for column in study.columns]
    assert np.nanmean(column["crp"]) > 1.5 * np.nanmedian(column["crp"])
    assert np.mean(column["icu_days"] == 0) > 0.7
    assert np.corrcoef(column["age"], column["died"])[0, 1] > 0.15


@pytest.mark.parametrize("sampler", ["gaussian-bounded", "gaussian-bounded-pairs"])
def test_measurements_keep_the_studys_promise(sampler):
    study = demo_study(sampler)
    table = np.concatenate(simulated_sites(study, np.random.default_rng(0), 3))
    eigenvalues = np.linalg.eigvalsh(np.cov((table / [column.spread for column in study.columns]).T))
    assert 0.99 < eigenvalues[0] < eigenvalues[-1] < study.gaussian.kappa


def test_an_unknown_sampler_is_named_with_the_choices():
    with pytest.raises(AliquotError, match="Choose one of: table, "):
        demo_study("tabel")
