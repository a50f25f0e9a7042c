"""A few of the seeded fault runs, and proof that the checks can fail. docs/faults.md has the rest."""

import itertools
import json
import subprocess
import sys
from pathlib import Path

import pytest

from faults.checker import Invariant
from faults.scenario import CATALOGUE, Kind, scenario_of

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the fault runs need Linux")

SCENARIOS = [scenario_of(seed) for seed in range(200)]


def run_faults(scenarios, *options):
    # In a process of its own, since one that has used gRPC cannot fork.
    command = [sys.executable, Path(__file__).parents[1] / "run_faults.py", "--json", *options, "--seeds"]
    done = subprocess.run([*command, *(str(each.seed) for each in scenarios)], capture_output=True, text=True)
    assert done.stdout, done.stderr
    summary = json.loads(done.stdout)
    assert done.returncode == bool(summary["violations"])
    return summary, done.stderr


def traits(scenario):
    disks = scenario.kinds & {Kind.FILL_SITE_DISK, Kind.FILL_COORDINATOR_DISK}
    set_up = {(scenario.store, scenario.sampler), *scenario.features}
    return {*scenario.kinds, *set_up, *([scenario.real_disks] if disks else [])}


def few_with_every_trait():
    chosen, wanted = [], set().union(*map(traits, SCENARIOS))
    while wanted:
        chosen.append(max(SCENARIOS, key=lambda each: len(traits(each) & wanted)))
        wanted -= traits(chosen[-1])
    return chosen


@pytest.mark.full
@pytest.mark.timeout(900)
def test_each_planted_privacy_bug_is_caught():
    command = [sys.executable, Path(__file__).parents[1] / "run_planted_bugs.py"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_200_seeds_plan_every_fault_at_every_place():
    assert {(fault.kind, fault.place) for each in SCENARIOS for fault in each.faults} == set(CATALOGUE)
    assert scenario_of(7) == SCENARIOS[7]


@pytest.mark.full
def test_the_invariants_hold_under_every_kind_of_fault():
    summary, logs = run_faults(few_with_every_trait(), "--lanes", "5")
    assert summary["violations"] == [], logs
    assert [kind for kind in Kind if not summary["faults"][kind]["fired"]] == [], logs
    assert summary["unanswered_uploads"] > 0


def invariants_broken_by(bugs, *options, proposed=False):
    """With one fault: the very first upload is cut, so the coordinator never stores it."""
    scenario = next(
        each
        for each in map(scenario_of, itertools.count())
        if (each.store, each.sampler, each.proposed) == ("sqlite", "gaussian-known", proposed)
        and any((fault.place, fault.visit) == ("in the rows", 1) for fault in each.faults)
    )
    summary, _ = run_faults([scenario], "--only", "cut-upload", "--broken", *bugs, *options)
    return {each["invariant"] for each in summary["violations"]}


@pytest.mark.full
def test_the_checker_catches_a_product_that_is_unsafe():
    bugs = ["send-before-commit", "acknowledge-without-storing", "pool-twice", "release-twice"]
    others = {Invariant.ENDS, Invariant.NO_CRASH, Invariant.ONLY_OPENED}
    assert invariants_broken_by(bugs) == set(Invariant) - others


@pytest.mark.full
def test_the_checker_catches_a_proposal_that_is_drawn_for():
    broken = invariants_broken_by(["open-proposals-at-once"], "--patience", "25", proposed=True)
    assert Invariant.ONLY_OPENED in broken


@pytest.mark.full
def test_the_checker_catches_a_study_that_never_ends():
    assert invariants_broken_by(["never-close"], "--patience", "2") == {Invariant.ENDS}
