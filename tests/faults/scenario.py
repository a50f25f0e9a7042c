"""What a seed stands for: a store, a kind of study, and the faults with their moments."""

import random
from dataclasses import dataclass, replace
from enum import StrEnum

from faults.steps import COORDINATOR_STEPS, SITE_STEPS, Step

SITES = ("north", "south")
ROUNDS = {"gaussian-known": 1, "table": 2}
CUT_PLACES = ("in the receipt", "after the receipt", "in the rows", "before the last byte", "at the answer")
_QUESTION_ROUNDS = 2
_FAULTS_A_RUN = 3
_SHARE_ON_POSTGRES = 0.3


class Kind(StrEnum):
    KILL_SITE = "kill a site at a step"
    KILL_COORDINATOR = "kill the coordinator at a step"
    KILL_SITE_ANYWHERE = "kill a site at a random moment"
    KILL_COORDINATOR_ANYWHERE = "kill the coordinator at a random moment"
    CUT_UPLOAD = "cut an upload"
    RESTART_DATABASE = "crash and restart PostgreSQL"
    LOSE_REPLICA = "lose one of two replicas"
    HANG_REPLICA = "hang one of two replicas for good"
    FREEZE_REPLICA = "freeze a replica past its lease"
    FILL_SITE_DISK = "fill a site's disk"
    FILL_COORDINATOR_DISK = "fill the coordinator's disk"


def _among(steps, *words):
    return [step for step in steps if any(word in step.name for word in words)]


PLACES = {
    Kind.KILL_SITE: SITE_STEPS,
    Kind.KILL_COORDINATOR: COORDINATOR_STEPS,
    Kind.KILL_SITE_ANYWHERE: SITE_STEPS + _among(COORDINATOR_STEPS, "chunk", "sample"),
    Kind.KILL_COORDINATOR_ANYWHERE: COORDINATOR_STEPS + _among(SITE_STEPS, "upload"),
    Kind.CUT_UPLOAD: CUT_PLACES,
    Kind.RESTART_DATABASE: COORDINATOR_STEPS,
    Kind.LOSE_REPLICA: COORDINATOR_STEPS,
    Kind.HANG_REPLICA: _among(COORDINATOR_STEPS, "committed", "chunk", "lease held"),
    Kind.FREEZE_REPLICA: _among(COORDINATOR_STEPS, "lease", "hints", "the release", "release "),
    # Each of these is followed by a write.
    Kind.FILL_SITE_DISK: _among(SITE_STEPS, "about to sample", "read", "drawn", "committed", "acknowledged"),
    Kind.FILL_COORDINATOR_DISK: _among(
        COORDINATOR_STEPS, "chunk", "checked", "not committed", "the release", "built"
    ),
}
_NEED_REPLICAS = {Kind.LOSE_REPLICA, Kind.HANG_REPLICA, Kind.FREEZE_REPLICA}
# Consecutive seeds go through these, so that so many runs try every kind of fault at every place.
CATALOGUE = [(kind, place) for kind, places in PLACES.items() for place in places]
random.Random(0).shuffle(CATALOGUE)


@dataclass(frozen=True)
class Fault:
    kind: Kind
    place: Step | str
    visit: int
    """It strikes when the place is reached for this time, by any process."""
    chance: float
    """From 0 to 1. It sets the fault's delay, length or byte."""

    def __str__(self):
        return f"{self.kind} ({self.place}, visit {self.visit})"


@dataclass(frozen=True)
class Scenario:
    seed: int
    store: str
    replicas: int
    sampler: str
    real_disks: bool
    """Whether to fill a small tmpfs, if one can be mounted, or else to limit the size of files."""
    faults: tuple[Fault, ...]
    proposed: bool
    questions: bool
    accounting: str

    @property
    def rounds(self):
        return ROUNDS[self.sampler] + _QUESTION_ROUNDS * self.questions

    @property
    def features(self):
        chosen = {
            "a proposal": self.proposed,
            "a question": self.questions,
            "Gaussian accounting": self.accounting == "gaussian",
        }
        return {name for name, has in chosen.items() if has}

    @property
    def kinds(self):
        return {fault.kind for fault in self.faults}

    def with_only(self, kinds):
        return replace(self, faults=tuple(fault for fault in self.faults if fault.kind in kinds))


def scenario_of(seed):
    generator = random.Random(seed)
    first_kind, first_place = CATALOGUE[seed % len(CATALOGUE)]
    needs_postgres = {Kind.RESTART_DATABASE, *_NEED_REPLICAS}
    on_postgres = first_kind in needs_postgres or (
        # Only SQLite keeps its files on the coordinator's disk.
        first_kind != Kind.FILL_COORDINATOR_DISK and generator.random() < _SHARE_ON_POSTGRES
    )
    sampler = generator.choice([name for name, rounds in ROUNDS.items() if _visits(first_place, rounds)])
    rounds = ROUNDS[sampler]

    others = [kind for kind in Kind if on_postgres or kind not in needs_postgres]
    chosen = {first_kind: first_place}
    while len(chosen) < _FAULTS_A_RUN:
        kind = generator.choice(others)
        # One replica must be left.
        if kind not in chosen and not {kind, *chosen} >= {Kind.LOSE_REPLICA, Kind.HANG_REPLICA}:
            # With PostgreSQL, the coordinator's own disk takes little but a release in the making.
            is_scratch = on_postgres and kind == Kind.FILL_COORDINATOR_DISK
            places = _among(PLACES[kind], "building") if is_scratch else PLACES[kind]
            chosen[kind] = generator.choice([place for place in places if _visits(place, rounds)])
    faults = tuple(
        Fault(kind, place, generator.randint(1, _visits(place, rounds)), generator.random())
        for kind, place in chosen.items()
    )
    replicas = 2 if any(fault.kind in _NEED_REPLICAS for fault in faults) else 1
    store = "postgresql" if on_postgres else "sqlite"
    real_disks, proposed, questions, is_gaussian = (generator.random() < 0.5 for _ in range(4))
    questions, accounting = questions and sampler == "table", "gaussian" if is_gaussian else "linear"
    return Scenario(seed, store, replicas, sampler, real_disks, faults, proposed, questions, accounting)


def _visits(place, rounds):
    return place.least_times(len(SITES), rounds) if isinstance(place, Step) else len(SITES) * rounds
