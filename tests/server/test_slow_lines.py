"""Transfers that are slow go on, and those that stall are ended. The limits are scaled down."""

import queue
import socket
from dataclasses import replace

import grpc
import numpy as np
import psutil
import pytest

from aliquot import limits
from aliquot.errors import CoordinatorError
from aliquot.wire import stalls
from aliquot.wire.address import Address
from aliquot.wire.v1 import release_pb2, release_pb2_grpc
from aliquot_client.connection import CoordinatorConnection
from aliquot_client.researcher.fetch import save
from aliquot_server import metrics
from support.coordinator import refused, running_hub, wait_for
from support.relay import Relay
from support.site import small_study

WIDE = small_study(
    columns=[{"name": f"x{n}", "type": "real", "min": 0, "max": 1, "decimals": 9} for n in range(4)]
)


def rows(count):
    return np.random.default_rng(0).random((count, 4)).round(9)


def open_calls():
    return metrics.OPEN_CALLS.collect()[0].samples[0].value


def behind(relay, member):
    identity = replace(member.identity, address=Address(host="127.0.0.1", port=relay.port))
    identity.save(member.home)
    return identity


@pytest.fixture
def hub(tmp_path):
    with running_hub(tmp_path) as running:
        yield running


def upload(site, messages):
    connection = CoordinatorConnection(site.home)
    try:
        connection.upload(messages[0].receipt.receipt, [each.chunk for each in messages[1:]])
    finally:
        connection.hang_up()


@pytest.mark.full
@pytest.mark.timeout(600)
def test_an_upload_and_a_download_finish_at_20_kb_a_second(hub, tmp_path):
    """Nothing is scaled. Each takes over a minute, which a ping may not."""
    north = hub.member("north")
    hub.open(WIDE, access="public")
    with Relay(hub.coordinator.config.port, bytes_a_second=20_000) as relay:
        behind(relay, north)
        upload(north, north.package(WIDE, rows(48_000)))
        assert hub.ended("stroke").state == "released"
        signed = save("stroke", tmp_path / "rows.parquet", north.home, part="contributed")
    assert (signed.manifest.contributed_rows, relay.connections) == (48_000, 2)


def test_an_upload_may_outlast_the_limit_while_it_moves(hub, monkeypatch):
    monkeypatch.setattr(stalls, "STALL_SECONDS", 3)
    monkeypatch.setattr(limits, "MAX_CHUNK_BYTES", 10_000)
    north = hub.member("north")
    hub.open(WIDE, quorum=1)
    with Relay(hub.coordinator.config.port, bytes_a_second=80_000) as relay:
        behind(relay, north)
        upload(north, north.package(WIDE, rows(10_000)))
    assert hub.status("stroke").progress[0].contributed == 1


def test_both_ends_give_up_an_upload_that_stalls(hub, monkeypatch):
    monkeypatch.setattr(stalls, "STALL_SECONDS", 1)
    north = hub.member("north")
    hub.open(WIDE)
    with Relay(hub.coordinator.config.port) as relay:
        relay.stalls_after = 20_000
        behind(relay, north)
        with pytest.raises(grpc.RpcError) as caught:
            upload(north, north.package(WIDE, rows(5_000)))
        assert caught.value.code() == grpc.StatusCode.CANCELLED
        wait_for(lambda: open_calls() == 0)


def test_tiny_chunks_do_not_keep_an_upload_open(hub, monkeypatch):
    monkeypatch.setattr(stalls, "STALL_SECONDS", 0.5)
    monkeypatch.setattr(stalls, "MIN_BYTES_A_SECOND", 10**6)
    monkeypatch.setattr(limits, "MAX_CHUNK_BYTES", 200)
    north, parts = hub.member("north"), queue.Queue()
    hub.open(WIDE)
    messages = north.package(WIDE, rows(1_000))
    call = north.site.Upload.future(iter(parts.get, None))
    wait_for(lambda: call.done() or parts.put(messages.pop(0)))
    parts.put(None)
    with refused("RESOURCE_EXHAUSTED", "silent"):
        call.result()


@pytest.mark.full
def test_a_download_that_stalls_is_given_up(hub, monkeypatch, tmp_path):
    north = hub.member("north")
    hub.open(WIDE, access="public")
    north.upload(WIDE, rows(150_000))
    assert hub.ended("stroke").state == "released"
    monkeypatch.setattr(stalls, "STALL_SECONDS", 1)
    monkeypatch.setattr("aliquot.web.security_headers.STALL_SECONDS", 1)
    monkeypatch.setattr("aliquot_server.web.server.IDLE_SECONDS", 0.5)

    request = release_pb2.DownloadRequest(study="stroke", file="release.zip")
    unread = release_pb2_grpc.ReleaseServiceStub(north.channel).Download(request)
    assert next(unread).header.size > 8e6
    wait_for(lambda: open_calls() == 0)
    unread.cancel()

    with Relay(hub.coordinator.config.port) as relay:
        relay.stalls_after = 200_000
        behind(relay, north)
        with pytest.raises(CoordinatorError):
            save("stroke", tmp_path / "all.zip", north.home)

    with socket.create_connection(("127.0.0.1", hub.coordinator.config.web_port)) as reader:
        reader.sendall(b"GET /studies/stroke/v1/release.zip HTTP/1.1\r\nHost: localhost\r\n\r\n")
        assert reader.recv(12) == b"HTTP/1.1 200"
        port = reader.getsockname()[1]
        is_served = lambda: any(  # noqa: E731
            each.raddr and each.raddr.port == port for each in psutil.Process().net_connections()
        )
        wait_for(lambda: not is_served())
