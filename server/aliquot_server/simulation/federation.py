"""One study, run by a real coordinator and one real daemon a site, over mutual TLS on loopback."""

import datetime as dt
import json
import os
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TypeVar

from aliquot.errors import AliquotError
from aliquot.rows import ArrayRows, Floats
from aliquot.samplers import sampler_for
from aliquot.study import Study
from aliquot.tables import Source
from aliquot.tables.write import write_table
from aliquot.wire.certificates import Role
from aliquot.wire.channel import CALL_SECONDS
from aliquot.wire.enrolment import connect, join
from aliquot.wire.times import duration
from aliquot.wire.v1 import curator_pb2, curator_pb2_grpc
from aliquot_server.config import Config
from aliquot_server.home import CoordinatorHome
from aliquot_server.simulation.processes import Child, Children, free_ports, supervised
from aliquot_server.store.schema import Access, AnswerState, Phase

MAX_SITES = 50
_ROUND_DEADLINE = duration(dt.timedelta(minutes=30))
_START_SECONDS = 120
_POLL_SECONDS = 0.25
_TABLE_FILE = "table.parquet"
_Table = TypeVar("_Table")


class Federation:
    def __init__(
        self, folder: Path, children: Children, coordinator: CoordinatorHome, say: Callable[[str], None]
    ) -> None:
        self.coordinator = coordinator
        self._folder, self._children, self._say = folder, children, say
        self._homes: dict[str, Path] = {}

    def run(
        self, study: Study, tables: Mapping[str, Floats | Source], access: Access, spare: float = 0
    ) -> curator_pb2.StudyStatus:
        """Give each site its table or records, and `spare` epsilon; see the study through to its release."""
        hub = self._children.start(
            "The coordinator", "server", "run", "--home", self.coordinator.home, service=True
        )
        homes = self._homes = {name: self._folder / f"site-{number}" for number, name in enumerate(tables)}
        self._add_tables(study, tables, homes, spare)
        self._await_line(hub, '"listening"')
        self._say(f"The coordinator is listening on {self.coordinator.config.local_address}")
        self._join(Role.SITE, homes)
        for name, home in homes.items():
            self._children.start(f"The site {name}", "site", "run", "--home", home, service=True)
        self._say(f"{len(homes)} sites have joined, each with its own key, ledger and daemon")
        request = curator_pb2.OpenStudyRequest(
            study=study.to_bytes(), deadline=_ROUND_DEADLINE, later_deadline=_ROUND_DEADLINE, access=access
        )
        with connect(self.coordinator.home) as channel:
            curator = curator_pb2_grpc.CuratorServiceStub(channel)
            curator.OpenStudy(request, timeout=CALL_SECONDS)
            self._say(f"Opened the study {study.name}: sampler {study.sampler}, epsilon {study.epsilon:g}")
            return self._follow(curator, study)

    def download(self, study: Study, destination: Path) -> None:
        """As a researcher would, with the signatures checked."""
        home = self._folder / "researcher"
        # No site can have this name, since a site's has no bracket.
        self._join(Role.RESEARCHER, {"[researcher]": home})
        self._children.start(
            "The download", "download", "--out", destination, "--home", home, "--", study.name
        ).finish()

    def leave_waiting(self, study: Study, site: str, table: Floats, purpose: str) -> str:
        """Add a table that needs approval, and ask for it. Gives the login link of the site's desk."""
        home = self._homes[site]
        desk = self._children.start("The desk", "site", "web", "--port", 0, "--json", "--home", home)
        write_table(study, ArrayRows(table), file := home / f"next-{_TABLE_FILE}")
        budget = ["--epsilon", repr(3 * study.epsilon), "--delta", repr(3 * study.delta)]
        arguments = ["site", "add-table", *budget, "--home", home, "--", study.table_name, file]
        self._children.start(f"Adding a table to {site}", *arguments).finish()
        request = curator_pb2.OpenStudyRequest(
            study=study.to_bytes(), sites=[site], access=Access.PUBLIC, purpose=purpose
        )
        asked = curator_pb2.GetStudyRequest(name=study.name)
        with connect(self.coordinator.home) as channel:
            curator = curator_pb2_grpc.CuratorServiceStub(channel)
            curator.OpenStudy(request, timeout=CALL_SECONDS)
            while not any(
                each.reason for each in curator.GetStudy(asked, timeout=CALL_SECONDS).status.answers
            ):
                self._children.check()
                time.sleep(_POLL_SECONDS)
        return str(json.loads(self._await_line(desk, '"link"'))["link"])

    def serve_forever(self) -> None:
        while True:
            self._children.check()
            time.sleep(1)

    def _add_tables(
        self, study: Study, tables: Mapping[str, Floats | Source], homes: Mapping[str, Path], spare: float
    ) -> None:
        budget = [
            "--epsilon",
            repr(study.epsilon + spare),
            "--delta",
            repr(study.delta),
            "--auto-approve",
            "--may-name",
        ]
        if sampler_for(study).gaussian_mu(study) is not None:
            budget += ["--accounting", "gaussian"]
        adding = []
        for name, home in homes.items():
            home.mkdir(mode=0o700)
            location, reading = _offered(study, tables[name], home)
            arguments = [
                "site",
                "add-table",
                *budget,
                *reading,
                "--home",
                home,
                "--",
                study.table_name,
                location,
            ]
            adding.append(self._children.start(f"Adding the table of {name}", *arguments))
        for child in adding:
            child.finish()

    def _await_line(self, child: Child, word: str) -> str:
        """The first whole line of its output that has the word."""
        give_up = time.monotonic() + _START_SECONDS
        while time.monotonic() < give_up:
            for line in child.log.read_text(errors="replace").split("\n")[:-1]:
                if word in line:
                    return line
            if child.process.poll() is not None:
                raise child.failure()
            time.sleep(0.05)
        raise AliquotError(f"{child.label} did not start in time. Try again when the machine is less busy.")

    def _join(self, role: Role, homes: Mapping[str, Path]) -> None:
        for invite in self.coordinator.invite(list(homes), role, dt.timedelta(hours=1)):
            join(invite, homes[invite.name])

    def _follow(self, curator: curator_pb2_grpc.CuratorServiceStub, study: Study) -> curator_pb2.StudyStatus:
        told: set[tuple[int, str]] = set()
        while True:
            self._children.check()
            status = curator.GetStudy(
                curator_pb2.GetStudyRequest(name=study.name), timeout=CALL_SECONDS
            ).status
            for answer in status.answers:
                if answer.state != AnswerState.WAITING and (answer.round, answer.site) not in told:
                    told.add((answer.round, answer.site))
                    self._say(f"  round {answer.round} of {status.rounds}: {_in_words(answer, status)}")
            if status.phase == Phase.FAILED:
                raise AliquotError(
                    f"The study failed: {status.problem} `aliquot plan` shows what each site can give."
                )
            if status.phase == Phase.DONE:
                return status
            time.sleep(_POLL_SECONDS)


def _offered(study: Study, table: Floats | Source, home: Path) -> tuple[str, list[str]]:
    """What `add-table` is given, and its options. OMOP and FHIR records are read where they are."""
    if isinstance(table, Source):
        (mapping := home / "mapping.toml").write_text(table.settings.to_toml(), encoding="utf-8")
        # The default allows for a study that matches every record. An overrun only doubles this one.
        return table.location, ["--mapping", str(mapping), "--reply-after", "5"]
    # A real table can have a gap where the study allows none.
    lenient = study.replace(columns=[column.model_dump() | {"nullable": True} for column in study.columns])
    write_table(lenient, ArrayRows(table), home / _TABLE_FILE)
    return str(home / _TABLE_FILE), []


def _in_words(answer: curator_pb2.Answer, status: curator_pb2.StudyStatus) -> str:
    if answer.state == AnswerState.CONTRIBUTED and any(
        each.for_questions for each in status.progress if each.round == answer.round
    ):
        return f"{answer.site} sent synthetic rows that carry only the answers"
    if answer.state == AnswerState.CONTRIBUTED:
        held = (
            f"rows (about {answer.rows_in:,})"
            if answer.count_kind == "private"
            else f"{answer.rows_in:,} rows"
        )
        return f"{answer.site} kept its {held} and sent {answer.rows_out:,} synthetic ones"
    return f"{answer.site} {answer.state}: {answer.reason}"


def site_names(labels: Mapping[str, _Table]) -> dict[str, _Table]:
    """The same tables under names that fit a certificate."""
    if len(labels) > MAX_SITES:
        raise AliquotError(
            f"That makes {len(labels):,} sites, and a simulation runs at most {MAX_SITES}. "
            "Check --site-column, or merge small sites."
        )
    named: dict[str, _Table] = {}
    for number, (label, table) in enumerate(labels.items(), 1):
        plain = "".join(c if c.isalnum() or c in " -_.&/" else "_" for c in label)
        name = plain.encode()[:50].decode(errors="ignore").strip() or "unlabelled"
        named[f"{name} ({number})" if name in named or name == "curator" else name] = table
    return named


@contextmanager
def local_federation(say: Callable[[str], None]) -> Iterator[Federation]:
    """Every process and every key is gone once the block ends."""
    # These name a real deployment, which a simulation must never touch.
    for variable in ("ALIQUOT_DATABASE", "ALIQUOT_PROXY", "ALIQUOT_TOKEN"):
        os.environ.pop(variable, None)
    with tempfile.TemporaryDirectory(prefix="aliquot-") as name, supervised(Path(name)) as children:
        port = free_ports(3)
        config = Config(host="127.0.0.1", port=port, enrol_port=port + 1, web_port=port + 2)
        coordinator = CoordinatorHome.create(Path(name) / "hub", config)
        with closing(coordinator.database):
            yield Federation(Path(name), children, coordinator, say)
