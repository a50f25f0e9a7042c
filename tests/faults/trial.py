"""One run: start the processes, strike at the seeded moments, then judge."""

import asyncio
import functools
import os
import random
import signal
import time
from collections import Counter
from contextlib import ExitStack
from dataclasses import dataclass, field

from aliquot.cli.main import main
from faults import checker
from faults.checker import Invariant
from faults.disks import disk_at
from faults.federation import LEASE_SECONDS, Federation
from faults.scenario import SITES, Kind, Scenario
from faults.steps import COORDINATOR, SITE, Step, replace
from faults.supervisor import Supervisor
from faults.wiretap import Wiretap

_SET_UP_SECONDS = 180
_MAX_DISK_FAULT_SECONDS = 5
_HARNESS = ("people", "wiretap", "set-up")
_STORE_TROUBLE = ("store_unavailable", "closing_postponed", "database_lost", "error: ")
_BUGS_IN_LOGS = ("Traceback", '"call_failed"', '"closing_failed"', '"table_paused"', '"upload_refused"')


@dataclass
class Outcome:
    scenario: Scenario
    fired: list = field(default_factory=list)
    """Pairs of a fault and a word on how it was made."""
    violations: list = field(default_factory=list)
    uploads: int = 0
    unanswered_uploads: int = 0
    log: list = field(default_factory=list)


class Trial:
    def __init__(self, scenario, folder, port, postgres, patience):
        database_url = postgres.new_database() if postgres else None
        self._federation = Federation(scenario, folder, port, database_url)
        self._postgres, self._patience = postgres, patience
        self._supervisor = Supervisor(self)
        self._random = random.Random(scenario.seed)
        self._outcome, self._started = Outcome(scenario), time.monotonic()
        self._waiting, self._visits = list(scenario.faults), Counter()
        self._replicas = [f"replica-{number}" for number in range(scenario.replicas)]
        self._disks, self._full = {}, {}
        self._killed, self._may_stop = set(), set()
        self._is_database_down, self._hung = False, None
        self._stage = "setting up"

    def run(self):
        scenario, supervisor = self._federation.scenario, self._supervisor
        with ExitStack() as stack:
            for owner in ("curator", *SITES):
                kind = Kind.FILL_SITE_DISK if owner in SITES else Kind.FILL_COORDINATOR_DISK
                real = scenario.real_disks and kind in scenario.kinds
                self._disks[owner] = stack.enter_context(disk_at(self._federation.folder / owner, real=real))
            stack.callback(self._start_database)
            stack.callback(supervisor.stop)
            supervisor.start("set-up", lambda _: self._federation.set_up())
            finished = (
                self._wait_until(lambda: self._stage == "running", _SET_UP_SECONDS)
                and self._wait_until(lambda: self._stage == "ended" and supervisor.is_idle, self._patience)
                and self._inspect()
            )
            if not finished and self._stage != "aborted":
                self._violate(Invariant.ENDS, f"time ran out while {self._stage}")
        uploads = checker.uploads_of(self._federation)
        self._outcome.violations += checker.wire_violations(self._federation, uploads)
        self._outcome.uploads = len(uploads)
        self._outcome.unanswered_uploads = sum(each.answer is None for each in uploads)
        return self._outcome

    def _wait_until(self, condition, seconds):
        self._supervisor.run_until(lambda: condition() or self._stage == "aborted", seconds)
        return condition()

    def _inspect(self):
        self._waiting.clear()
        self._stage = "inspecting"
        self._supervisor.running["people"].answer()
        return self._wait_until(lambda: self._stage == "judged", self._patience)

    # What the children run.

    def _people(self, line):
        self._federation.enrol_sites()
        line.ask("enrolled")
        self._federation.run_studies()
        line.ask("ended")
        line.ask("judged", list(checker.outcome_violations(self._federation)))

    def _launch(self, name, role, *arguments):
        owner = self._owner(name)

        def product(line):
            def reached(step):
                if line.ask("reached", step) == "die":
                    os.kill(os.getpid(), signal.SIGKILL)

            self._disks[owner].enter()
            # The curator's commands must go on dialling the wiretap.
            replace("aliquot_server.runtime.local_address:LocalAddress.offer", lambda _: lambda _: None)
            for step in {fault.place for fault in self._waiting if isinstance(fault.place, Step)}:
                if step.role == role:
                    step.mark(functools.partial(reached, step))
            main([*map(str, arguments), "--home", str(self._federation.home_of(owner))])

        self._supervisor.start(name, product, restart=True)

    # What the children say and ask.

    def said(self, child, text):
        self._note(child.name, text)
        if any(sign in text for sign in _BUGS_IN_LOGS):
            self._violate(Invariant.NO_CRASH, f"{child.name}: {text}")
        if child.name not in _HARNESS and any(sign in text for sign in _STORE_TROUBLE):
            if self._owner(child.name) in self._full:
                self._felt_full_disk(self._owner(child.name))
            if text.startswith("error: ") and self._may_complain(child, text):
                self._may_stop.add(child)

    def exited(self, child, status):
        self._note(child.name, f"exited with status {status}")
        if child.name == "set-up" and status == 0:
            for name, port in zip(self._replicas, self._federation.replica_ports, strict=True):
                self._launch(name, COORDINATOR, "server", "run", "--listen-port", port)
            self._supervisor.start(
                "wiretap", lambda line: asyncio.run(Wiretap(line, self._federation).serve())
            )
            self._supervisor.start("people", self._people)
        elif child not in self._killed and not (child in self._may_stop and status == 1):
            self._violate(Invariant.NO_CRASH, f"{child.name} exited with status {status}")
            self._stage = "aborted"

    def enrolled(self, child):
        self._stage = "running"
        for site in SITES:
            self._launch(site, SITE, "site", "run")
        child.answer()

    def ended(self, child):
        self._stage = "ended"

    def judged(self, child, violations):
        self._outcome.violations += violations
        self._stage = "judged"

    def reached(self, child, step):
        if child in self._killed:
            return
        self._visits[step] += 1
        due = [fault for fault in self._waiting if fault.place == step and fault.visit <= self._visits[step]]
        # One at a time: any other waits for the next visit.
        if due:
            self._waiting.remove(due[0])
        child.answer(self._strike(due[0], child) if due else None)

    def hung_port(self, child):
        child.answer(self._federation.replica_ports[self._replicas.index(self._hung)])

    def upload_began(self, child):
        self._visits["upload"] += 1
        cuts = (each for each in self._waiting if each.kind == Kind.CUT_UPLOAD)
        child.answer(next((each for each in cuts if each.visit <= self._visits["upload"]), None))

    def upload_cut(self, child, fault):
        if fault in self._waiting:
            self._waiting.remove(fault)
            self._fired(fault)
        child.answer()

    # The faults.

    def _strike(self, fault, child):
        """`child` waits at the fault's step. Returns "die" if it is to kill itself there."""
        match fault.kind:
            case Kind.KILL_SITE | Kind.KILL_COORDINATOR | Kind.LOSE_REPLICA:
                if fault.kind == Kind.LOSE_REPLICA:
                    self._supervisor.retire(child.name)
                self._killed.add(child)
                self._fired(fault)
                return "die"
            case Kind.KILL_SITE_ANYWHERE | Kind.KILL_COORDINATOR_ANYWHERE:
                # From 0.3 ms to 0.3 s, so that some land within a transaction and some long after it.
                self._supervisor.later(0.0003 * 1_000**fault.chance, self._kill, fault, child.name)
            case Kind.RESTART_DATABASE:
                self._postgres.stop()
                self._is_database_down = True
                self._fired(fault)
                self._supervisor.later(fault.chance, self._start_database)
            case Kind.HANG_REPLICA:
                # Like a machine that loses power, it closes none of its connections.
                child.signal(signal.SIGSTOP)
                self._killed.add(child)
                self._hung = child.name
                self._fired(fault)
                self._supervisor.later(
                    fault.chance, self._supervisor.running["wiretap"].signal, signal.SIGUSR1
                )
            case Kind.FREEZE_REPLICA:
                child.signal(signal.SIGSTOP)
                self._fired(fault)
                self._supervisor.later(LEASE_SECONDS * (2 + fault.chance), child.signal, signal.SIGCONT)
            case Kind.FILL_SITE_DISK | Kind.FILL_COORDINATOR_DISK:
                owner = self._owner(child.name)
                self._disks[owner].fill(fault.chance, self._pids_of(owner))
                self._full[owner] = fault
                self._note("harness", f"the disk of {owner} is full")
                self._supervisor.later(_MAX_DISK_FAULT_SECONDS, self._clear_disk, owner)
        return None

    def _kill(self, fault, near):
        names = SITES if fault.kind == Kind.KILL_SITE_ANYWHERE else self._replicas
        alive = [self._supervisor.running.get(name) for name in names]
        alive = [child for child in alive if child and child not in self._killed]
        if not alive:
            self._supervisor.later(0.1, self._kill, fault, near)
            return
        victim = next((child for child in alive if child.name == near), self._random.choice(alive))
        self._killed.add(victim)
        victim.signal(signal.SIGKILL)
        self._fired(fault)

    def _start_database(self):
        if self._is_database_down:
            self._postgres.start()
            self._is_database_down = False
            self._note("harness", "PostgreSQL is back")

    def _felt_full_disk(self, owner):
        """A full disk counts only once a write has failed. It lasts for up to a second more."""
        fault = self._full[owner]
        if not any(fault == each for each, _ in self._outcome.fired):
            self._fired(fault, self._disks[owner].way)
            self._supervisor.hasten(self._clear_disk, self._random.random())

    def _clear_disk(self, owner):
        self._disks[owner].clear(self._pids_of(owner))
        del self._full[owner]
        self._note("harness", f"the disk of {owner} has room again")

    def _may_complain(self, child, text):
        """Whether a fault of this run explains the error, and the error names it."""
        struck = {fault.kind for fault in self._federation.scenario.faults if fault not in self._waiting}
        disk = Kind.FILL_SITE_DISK if child.name in SITES else Kind.FILL_COORDINATOR_DISK
        return (disk in struck and "space" in text) or (
            Kind.RESTART_DATABASE in struck and child.name in self._replicas and "database" in text
        )

    def _owner(self, name):
        return name if name in SITES else "curator"

    def _pids_of(self, owner):
        names = [owner] if owner in SITES else self._replicas
        return [child.pid for name, child in self._supervisor.running.items() if name in names]

    def _fired(self, fault, how=""):
        self._note("harness", f"FAULT: {fault} {how}")
        self._outcome.fired.append((fault, how))

    def _violate(self, invariant, finding):
        self._outcome.violations.append((invariant, finding))

    def _note(self, who, text):
        self._outcome.log.append(f"{time.monotonic() - self._started:7.3f} {who:<10} {text}")
