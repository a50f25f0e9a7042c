"""A real coordinator in a thread of the test's process, and members played by hand over real TLS."""

import asyncio
import contextlib
import datetime as dt
import threading
import time
from dataclasses import dataclass, field
from pathlib import Path

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from aliquot.rows import ArrayRows
from aliquot.samplers import sampler_for
from aliquot.samplers.base import Round
from aliquot.study import Study
from aliquot.wire.certificates import Role
from aliquot.wire.channel import open_channel, open_enrolment_channel
from aliquot.wire.chunks import encode_chunks
from aliquot.wire.enrolment import join
from aliquot.wire.identity import Identity
from aliquot.wire.receipts import make_receipt, sign_receipt, upload_requests
from aliquot.wire.v1 import curator_pb2, curator_pb2_grpc, site_pb2, site_pb2_grpc
from aliquot_server.config import Config
from aliquot_server.home import CoordinatorHome
from aliquot_server.runtime.serve import serving
from aliquot_server.simulation.processes import free_ports
from support.randomness import SeededRandomness


def wait_for(condition, seconds=60):
    """The condition's first true value."""
    give_up = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < give_up, "timed out"
        time.sleep(0.05)
    return value


def health_of(invite):
    with open_enrolment_channel(invite.enrol_address, invite.authority, None) as channel:
        check = health_pb2_grpc.HealthStub(channel).Check
        status = check(health_pb2.HealthCheckRequest(), timeout=60, wait_for_ready=True).status
    return health_pb2.HealthCheckResponse.ServingStatus.Name(status)


@dataclass
class PlayedMember:
    home: Path
    identity: Identity
    channel: object

    @property
    def site(self):
        return site_pb2_grpc.SiteServiceStub(self.channel)

    def offers(self):
        return list(self.site.Poll(site_pb2.PollRequest(), timeout=30).offers)

    def fetch(self, study, number=1):
        request = site_pb2.FetchRequest(study_digest=study.digest, round=number)
        return Round(number, self.site.Fetch(request, timeout=30).hints)

    def reply(self, study, reason, number=1):
        self.site.Reply(
            site_pb2.ReplyRequest(study_digest=study.digest, round=number, reason=reason), timeout=30
        )

    def package(self, study, values, number=1, rows_in=None, may_name=True, **facts):
        """The messages that would upload these codes as a sample."""
        chunks = list(encode_chunks(study, values))
        receipt = make_receipt(
            study,
            self.fetch(study, number),
            chunks,
            rows_in=rows_in or max(1, len(values)),
            rows_out=len(values),
            may_name=may_name,
            per_patient=False,
            **facts,
        )
        return list(upload_requests(sign_receipt(receipt, self.identity.key), chunks))

    def send(self, messages):
        return self.site.Upload(iter(messages), timeout=60)

    def upload(self, study, values, number=1, **receipt):
        return self.send(self.package(study, values, number, **receipt))

    def answer(self, study, table, number=1, seed=0, **receipt):
        """Wait for the round, sample the table's codes for real, and upload."""
        wait_for(
            lambda: any((each.study_digest, each.round) == (study.digest, number) for each in self.offers())
        )
        draw = sampler_for(study).draw(
            study, ArrayRows(table), SeededRandomness(seed), self.fetch(study, number)
        )
        return self.upload(study, draw.values, number, rows_in=len(table), **receipt)


@dataclass
class Hub:
    coordinator: CoordinatorHome
    channels: contextlib.ExitStack = field(default_factory=contextlib.ExitStack)

    def __post_init__(self):
        self.curator = curator_pb2_grpc.CuratorServiceStub(self.connect(Identity.load(self.home)))

    @property
    def home(self):
        return self.coordinator.home

    def connect(self, identity):
        return self.channels.enter_context(open_channel(identity))

    def invite(self, name, role="site"):
        return self.coordinator.invite([name], Role(role), dt.timedelta(hours=1))[0]

    def member(self, name, role="site"):
        home = self.home.parent / f"member-{name.encode().hex()}"
        identity = join(self.invite(name, role), home)
        return PlayedMember(home, identity, self.connect(identity))

    def open(self, study: Study, **terms):
        return self.curator.OpenStudy(
            curator_pb2.OpenStudyRequest(study=study.to_bytes(), **terms), timeout=30
        ).status

    def status(self, name):
        return self.curator.GetStudy(curator_pb2.GetStudyRequest(name=name), timeout=30).status

    def ended(self, name):
        """The status once the study is released, held for review or failed."""
        wait_for(lambda: self.status(name).phase not in ("collecting", "closing"))
        return self.status(name)

    def run_study(self, study, tables, **terms):
        """Open a study and answer every round from `tables`, which maps each site's name to its codes."""
        sites = {name: self.member(name) for name in tables}
        self.open(study, sites=list(sites), **terms)
        for number in range(1, sampler_for(study).rounds(study) + 1):
            for seed, (name, site) in enumerate(sites.items()):
                site.answer(study, tables[name], number, seed=100 * number + seed)
        return self.ended(study.name)


def new_coordinator(home, **settings):
    port = free_ports(3)
    defaults = {"host": "localhost", "port": port, "enrol_port": port + 1, "web_port": port + 2}
    return CoordinatorHome.create(home, Config(**defaults | settings))


@contextlib.contextmanager
def served(coordinator):
    """Run a coordinator until the block ends."""
    loop = _shared_loop()
    server = serving(coordinator)
    asyncio.run_coroutine_threadsafe(server.__aenter__(), loop).result()
    hub = Hub(coordinator)
    try:
        yield hub
    finally:
        hub.channels.close()
        asyncio.run_coroutine_threadsafe(server.__aexit__(None, None, None), loop).result()
        coordinator.database.close()


def running_hub(folder, **settings):
    """`with running_hub(tmp_path) as hub:`; settings are those of Config, such as database=postgres_url."""
    return served(new_coordinator(folder / "hub", **settings))


_LOOPS = []


def _shared_loop():
    """gRPC's asyncio layer supports one event loop in a process."""
    if not _LOOPS:
        _LOOPS.append(asyncio.new_event_loop())
        threading.Thread(target=_LOOPS[0].run_forever, daemon=True).start()
    return _LOOPS[0]


@contextlib.contextmanager
def refused(code, message):
    """The block's call must fail with this gRPC status, and say this."""
    with pytest.raises(grpc.RpcError) as caught:
        yield
    assert caught.value.code().name == code, caught.value.details()
    assert message in caught.value.details()
