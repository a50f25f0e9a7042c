"""Real coordinator processes, and members with their own certificates, for the load benchmarks."""

import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
import tomllib
import uuid
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import grpc
import psutil
import psycopg
import tomli_w

from aliquot.rows import Floats
from aliquot.samplers.base import Round
from aliquot.study import Study
from aliquot.wire import certificates
from aliquot.wire.address import Address
from aliquot.wire.channel import channel_options, credentials_of, open_channel
from aliquot.wire.chunks import encode_chunks
from aliquot.wire.enrolment import enrol
from aliquot.wire.identity import Identity
from aliquot.wire.invite import Invite
from aliquot.wire.receipts import make_receipt, sign_receipt, upload_requests
from aliquot.wire.v1 import curator_pb2, curator_pb2_grpc, site_pb2
from aliquot_server.config import CONFIG_FILE
from aliquot_server.simulation.processes import free_ports

_MAX_RELEASE_SECONDS = 1_800
_MAX_START_SECONDS = 120


@dataclass(frozen=True)
class Installation:
    """Aliquot's commands for one home, from this environment or from another commit's checkout."""

    home: Path
    checkout: Path | None

    def start(self, *arguments: object, **pipes: Any) -> subprocess.Popen[bytes]:
        command = [sys.executable, "-P", "-m", "aliquot", *map(str, arguments), "--home", str(self.home)]
        environment = dict(os.environ)
        if self.checkout:
            packages = (self.checkout / package for package in ("common", "client", "server"))
            environment["PYTHONPATH"] = os.pathsep.join(map(str, packages))
        return subprocess.Popen(command, env=environment, **pipes)

    def run(self, *arguments: object) -> Any:
        with self.start(*arguments, "--json", stdout=subprocess.PIPE) as process:
            return json.loads(process.communicate()[0])


@dataclass(frozen=True)
class Rig:
    aliquot: Installation
    replicas: dict[int, psutil.Process]
    """By port."""
    postmaster: psutil.Process | None
    curator: curator_pb2_grpc.CuratorServiceStub

    def enrol(self, count: int) -> list[Identity]:
        """Members are dealt to the replicas in turn, as by a balancer."""
        invites = self.aliquot.run("server", "invite", "member", "--count", count)["invites"]

        def join(invite: dict[str, str], port: int) -> Identity:
            identity = enrol(Invite.decode(invite["invite"]), certificates.new_key())
            return replace(identity, address=Address(host="127.0.0.1", port=port))

        with ThreadPoolExecutor(8) as pool:
            return list(pool.map(join, invites, itertools.cycle(self.replicas)))

    def open(self, study: Study, *, review: bool = False) -> None:
        self.curator.OpenStudy(
            curator_pb2.OpenStudyRequest(study=study.to_bytes(), access="public", review=review)
        )

    def await_release(self, study: Study) -> curator_pb2.StudyStatus:
        for _ in range(_MAX_RELEASE_SECONDS):
            (headline,) = self.curator.ListStudies(curator_pb2.ListStudiesRequest()).studies
            if headline.state != "open":
                return self.curator.GetStudy(curator_pb2.GetStudyRequest(name=study.name)).status
            time.sleep(1)
        raise TimeoutError("the study was not released")

    @property
    def cpu_seconds(self) -> float:
        return float(sum(sum(each.cpu_times()[:2]) for each in self.replicas.values()))

    @property
    def database_cpu_seconds(self) -> float:
        processes, seconds = [self.postmaster, *self.postmaster.children()] if self.postmaster else [], 0.0
        for process in processes:
            # One that has ended is counted with its parent's children.
            with suppress(psutil.NoSuchProcess):
                seconds += sum(process.cpu_times()[:4])
        return seconds

    @property
    def peak_megabytes(self) -> float:
        statuses = (Path(f"/proc/{each.pid}/status").read_text() for each in self.replicas.values())
        return max(int(status.partition("VmHWM:")[2].split()[0]) for status in statuses) * 1_024 / 1e6


@contextmanager
def running_rig(
    checkout: Path | None = None, postgres: str | None = None, replicas: int = 1
) -> Iterator[Rig]:
    """`postgres` is the URL of a server on this machine, where the rig makes a database and drops it."""
    with ExitStack() as stack:
        folder, first = Path(stack.enter_context(tempfile.TemporaryDirectory())), free_ports(3 * replicas)
        aliquot, options, postmaster = Installation(folder / "hub", checkout), [], None
        if postgres:
            url, postmaster = stack.enter_context(_scratch_database(postgres))
            options = ["--database", url]
        aliquot.run("server", "init", "--host", "127.0.0.1", "--port", first, *options)
        settings = aliquot.home / CONFIG_FILE
        faster = tomllib.loads(settings.read_text()) | {"enrolments_per_second": 5_000}
        settings.write_text(tomli_w.dumps(faster))
        log, servers = stack.enter_context((folder / "log").open("wb")), {}
        for port in range(first, first + 3 * replicas, 3):
            server = stack.enter_context(aliquot.start("server", "run", "--listen-port", port, stderr=log))
            stack.callback(server.terminate)
            servers[port] = psutil.Process(server.pid)
            address = Address(host="127.0.0.1", port=port)
            channel = stack.enter_context(open_channel(replace(Identity.load(aliquot.home), address=address)))
            grpc.channel_ready_future(channel).result(_MAX_START_SECONDS)
        yield Rig(aliquot, servers, postmaster, curator_pb2_grpc.CuratorServiceStub(channel))


@contextmanager
def _scratch_database(server: str) -> Iterator[tuple[str, psutil.Process | None]]:
    name = f"aliquot_load_{uuid.uuid4().hex}"
    with psycopg.connect(server, autocommit=True) as connection:
        connection.execute(f"CREATE DATABASE {name}")
        try:
            url = urlsplit(server)._replace(path=name).geturl()
            yield url, psutil.Process(connection.info.backend_pid).parent()
        finally:
            connection.execute(f"DROP DATABASE {name} WITH (FORCE)")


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
