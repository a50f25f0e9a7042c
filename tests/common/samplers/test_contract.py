"""What sites, the coordinator and the pages rely on, for every sampler that a study can name."""

import math
import os
import shutil
import subprocess
import sys
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest

import aliquot
from aliquot.errors import HintError, StudyError
from aliquot.rows import ArrayRows, gather
from aliquot.samplers import Round, sampler_for
from aliquot.samplers.local import run_study
from aliquot.study import SAMPLER_NAMES
from aliquot_client.daemon.reply_delay import default_delay
from aliquot_server.simulation.demo_data import demo_study, simulated_sites
from aliquot_server.web import wording
from support import toy_sampler
from support.randomness import SeededRandomness, replay_neighbours
from support.studies import simple_study
from support.table import assert_legal

every_sampler = pytest.mark.parametrize("name", SAMPLER_NAMES)


@cache
def example(name):
    study = demo_study(name).replace(rows=20)
    return sampler_for(study), study, simulated_sites(study, np.random.default_rng(0), 1)[0]


@every_sampler
def test_the_pages_and_the_daemon_have_their_facts(name):
    sampler, study, table = example(name)
    assert wording.sampler_summary(study).endswith(".")
    assert set(sampler.fitness.good_for) < set(wording.fitness(study).good_for)
    assert set(sampler.fitness.not_for) < set(wording.fitness(study).not_for)
    assert default_delay(study, len(table)) > 0
    assert all(sampler.gap_becomes(study, column) is None for column in study.columns if column.nullable)


@every_sampler
def test_an_unknown_round_or_version_is_refused_before_any_noise(name):
    sampler, study, table = example(name)
    randomness = SeededRandomness(0)
    for version in sampler.versions:
        sampler.check_round(study, Round(version=version))
    unknown = [Round(version=0), Round(version=sampler.versions[-1] + 1)]
    for round in [*unknown, Round(0), Round(sampler.rounds(study) + 1), Round(hints=b"x")]:
        with pytest.raises(HintError):
            sampler.check_round(study, round)
        with pytest.raises(HintError):
            sampler.draw(study, ArrayRows(table), randomness, round)
    assert not randomness.calls


@every_sampler
def test_a_study_gives_legal_rows_and_spends_any_mu_that_it_states(name):
    sampler, study, table = example(name)
    randomness = SeededRandomness(0)
    assert sampler.can_draw(study, len(table))
    pool = run_study(study, [ArrayRows(table)], randomness)
    assert 1 <= pool.effective_rows == pool.effective.count <= pool.rows.count
    assert pool.rows.count <= sampler.most_rows(study, len(table))
    assert_legal(study, gather(pool.rows, len(study.columns)))
    if (mu := sampler.gaussian_mu(study)) is not None:
        assert {call.law for call in randomness.calls} == {"gaussian"}
        assert math.hypot(*(call.sensitivity / call.scale for call in randomness.calls)) <= mu


@every_sampler
def test_a_hostile_row_stays_within_each_sensitivity(name):
    sampler, study, table = example(name)
    neighbour = table.copy()
    neighbour[0] = np.resize([1e308, np.nan, -np.inf], len(study.columns))
    replay_neighbours(partial(sampler.draw, study), table, neighbour)


@every_sampler
def test_an_empty_table_is_declined(name):
    sampler, study, table = example(name)
    assert not sampler.can_draw(study, 0)
    assert sampler.draw(study, ArrayRows(table[:0]), SeededRandomness(0)).declined


@every_sampler
def test_a_private_count_is_used_or_refused_before_any_noise(name):
    sampler, study, table = example(name)
    randomness = SeededRandomness(0)
    if sampler.hides_count:
        assert run_study(study, [ArrayRows(table[:0])], randomness, private_count=True).rows.count >= 1
        return
    with pytest.raises(StudyError, match="cannot keep the count private"):
        run_study(study, [ArrayRows(table)], randomness, private_count=True)
    with pytest.raises(StudyError, match="cannot keep the count private"):
        sampler.draw(study, ArrayRows(table), randomness, stated_count=len(table) + 1)
    assert not randomness.calls


@pytest.mark.parametrize("centre", [{}, {"centre": [0.0], "radius": 1e6}])
def test_a_study_whose_pilot_may_look_for_the_fullest_bins_is_not_gaussian_private(centre):
    study = simple_study(gaussian={"covariance": [[1.0]], **centre})
    assert sampler_for(study).gaussian_mu(study) is None
    assert sampler_for(study).gaussian_mu(simple_study()) == pytest.approx(0.2367, abs=1e-4)


@pytest.mark.full
def test_a_sampler_added_as_the_docs_say_keeps_the_contract_and_runs_in_the_demo(tmp_path):
    package = Path(shutil.copytree(Path(aliquot.__file__).parent, tmp_path / "aliquot"))
    shutil.copy(toy_sampler.__file__, package / "samplers/toy.py")
    for file, start, entry in [
        ("study.py", "SamplerName = Literal[", '"toy",'),
        ("samplers/__init__.py", "_CLASSES = {", '"toy": "toy:ToySampler",'),
    ]:
        (package / file).write_text(
            (package / file).read_text("utf-8").replace(start, start + entry), "utf-8"
        )
    paths = os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])
    for arguments, shown in [
        (["pytest", "-q", __file__, "-k", "toy"], "6 passed"),
        (["aliquot", "demo", "--sampler", "toy", "--sites", "2", "--out", "demo"], "The pool has"),
    ]:
        done = subprocess.run(
            [sys.executable, "-m", *arguments],
            cwd=tmp_path,
            env=os.environ | {"PYTHONPATH": paths},
            capture_output=True,
            text=True,
            check=False,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        assert shown in done.stdout
