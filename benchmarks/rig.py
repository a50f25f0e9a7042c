"""A real coordinator process, and members with their own certificates, for the load benchmarks."""

import datetime as dt
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import grpc
import psutil

from aliquot.rows import Floats
from aliquot.samplers.base import Round
from aliquot.study import Study
from aliquot.wire import certificates
from aliquot.wire.channel import channel_options, credentials_of
from aliquot.wire.chunks import encode_chunks
from aliquot.wire.enrolment import connect, enrol
from aliquot.wire.identity import Identity
from aliquot.wire.receipts import make_receipt, sign_receipt, upload_requests
from aliquot.wire.v1 import curator_pb2, curator_pb2_grpc, site_pb2
from aliquot_server.config import Config
from aliquot_server.home import CoordinatorHome
from aliquot_server.simulation.processes import free_ports

_MAX_RELEASE_SECONDS = 1_800


@dataclass(frozen=True)
class Rig:
    coordinator: CoordinatorHome
    process: psutil.Process
    curator: curator_pb2_grpc.CuratorServiceStub

    def enrol(self, count: int) -> list[Identity]:
        names = [f"member-{number}" for number in range(count)]
        invites = self.coordinator.invite(names, certificates.Role.SITE, dt.timedelta(hours=1))
        with ThreadPoolExecutor(8) as pool:
            return list(pool.map(lambda invite: enrol(invite, certificates.new_key()), invites))

    def open(self, study: Study) -> None:
        self.curator.OpenStudy(curator_pb2.OpenStudyRequest(study=study.to_bytes(), access="public"))

    def await_release(self, study: Study) -> curator_pb2.StudyStatus:
        for _ in range(_MAX_RELEASE_SECONDS):
            (headline,) = self.curator.ListStudies(curator_pb2.ListStudiesRequest()).studies
            if headline.state != "open":
                return self.curator.GetStudy(curator_pb2.GetStudyRequest(name=study.name)).status
            time.sleep(1)
        raise TimeoutError("the study was not released")

    @property
    def cpu_seconds(self) -> float:
        return float(sum(self.process.cpu_times()[:2]))

    @property
    def peak_megabytes(self) -> float:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1_024 / 1e6


@contextmanager
def running_rig(database: str | None) -> Iterator[Rig]:
    with tempfile.TemporaryDirectory() as folder:
        port, home = free_ports(3), Path(folder) / "hub"
        ports = {"port": port, "enrol_port": port + 1, "web_port": port + 2}
        config = Config.build(
            {"host": "127.0.0.1", "database": database, "enrolments_per_second": 5_000, **ports}
        )
        coordinator = CoordinatorHome.create(home, config)
        command = [sys.executable, "-m", "aliquot", "server", "run", "--home", str(home)]
        with (Path(folder) / "log").open("wb") as log, subprocess.Popen(command, stderr=log) as server:
            try:
                with connect(home) as channel:
                    yield Rig(
                        coordinator, psutil.Process(server.pid), curator_pb2_grpc.CuratorServiceStub(channel)
                    )
            finally:
                server.terminate()


def own_channel(identity: Identity) -> grpc.aio.Channel:
    """A connection and a full TLS handshake that no other member shares."""
    options = channel_options(identity.address, None)
    return grpc.aio.secure_channel(f"ipv4:{identity.address}", credentials_of(identity), options)


def upload_of(
    study: Study, round: Round, values: Floats, rows_in: int, identity: Identity
) -> list[site_pb2.UploadRequest]:
    chunks = list(encode_chunks(study, values))
    receipt = make_receipt(
        study, round, chunks, rows_in=rows_in, rows_out=len(values), may_name=False, per_patient=False
    )
    return list(upload_requests(sign_receipt(receipt, identity.key), chunks))
