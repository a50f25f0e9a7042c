"""A real coordinator, in a process that may not grow, refuses what is past its limits and goes on serving."""

import json
import resource
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from aliquot.wire.enrolment import connect
from aliquot.wire.v1 import curator_pb2, sample_pb2, site_pb2
from support.cli import COMMAND
from support.coordinator import Hub, new_coordinator, refused
from support.studies import constant_rows, simple_study

# This counts address space that threads and allocators reserve, which is far more than they touch.
CAP_BYTES = 2 << 30


@pytest.fixture
def capped_hub(tmp_path):
    coordinator = new_coordinator(tmp_path / "hub")
    with subprocess.Popen([*COMMAND, "server", "run", "--home", coordinator.home]) as server:
        try:
            resource.prlimit(server.pid, resource.RLIMIT_DATA, (CAP_BYTES, CAP_BYTES))
            hub = Hub(coordinator)
            with hub.channels, connect(coordinator.home):
                yield hub, server.pid
        finally:
            server.kill()


@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap needs Linux")
def test_input_past_each_limit_is_refused_under_a_memory_cap(capped_hub):
    hub, pid = capped_hub
    study, north = simple_study(), hub.member("north")
    hub.open(study)
    receipt, chunk = north.package(study, constant_rows(1))

    def upload(content):
        return lambda: north.send([receipt, site_pb2.UploadRequest(chunk=content)])

    def open_with(columns):
        wide = [{"name": f"c{number}", "type": "boolean"} for number in range(columns)]
        definition = json.dumps({"name": "wide", "epsilon": 1, "delta": 1e-6, "columns": wide}).encode()
        return lambda: hub.curator.OpenStudy(curator_pb2.OpenStudyRequest(study=definition), timeout=60)

    many_rows = sample_pb2.Chunk(rows=2**32 - 1, columns=[{}]).SerializeToString()
    many_columns = b"\x08\x01" + b"\x12\x00" * 500_000
    attempts = [
        (upload(bytes(32 << 20)), "RESOURCE_EXHAUSTED", "larger than max"),
        (upload(bytes(3 << 20)), "INVALID_ARGUMENT", "larger than the limit"),
        (upload(many_rows), "INVALID_ARGUMENT", "does not hold"),
        (upload(many_columns), "INVALID_ARGUMENT", "500000 columns"),
        (open_with(20_000), "INVALID_ARGUMENT", "the limit is 200"),
        (open_with(90_000), "INVALID_ARGUMENT", "larger than the limit"),
    ]

    def attempt(call, code, message):
        with refused(code, message):
            call()

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda case: attempt(*case), attempts * 4))
    assert not north.send([receipt, chunk]).duplicate
    assert hub.ended(study.name).state == "released"
    peak_kilobytes = int(Path(f"/proc/{pid}/status").read_text().partition("VmHWM:")[2].split()[0])
    assert peak_kilobytes < 500_000
