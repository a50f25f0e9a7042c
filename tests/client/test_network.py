"""A real CONNECT proxy, and each cause that `aliquot diagnose` names. All of it is on loopback."""

import datetime as dt
import json
import shutil
import socket
import socketserver
import subprocess
import sys
import threading
from dataclasses import dataclass
from pathlib import Path

import psutil
import pytest

from aliquot.clock import utc_now
from aliquot.wire.address import Address
from aliquot_client.connection import CoordinatorConnection
from aliquot_server.authority import Authority
from support.cli import aliquot
from support.coordinator import running_hub
from support.fake_coordinator import FakeCoordinator
from support.site import eventually, small_study


@dataclass
class Proxy:
    address: str
    log: Path

    @property
    def url(self):
        return f"http://steward:hunter2@{self.address}"

    def has_tunnelled_to(self, port):
        return f"CONNECT localhost:{port}" in self.log.read_text()


@pytest.fixture(scope="module")
def proxy(tmp_path_factory):
    folder = tmp_path_factory.mktemp("proxy")
    port, log = folder / "port", folder / "log"
    command = [sys.executable, "-m", "proxy", "--hostname=127.0.0.1", "--port=0", f"--port-file={port}"]
    command += ["--num-workers=1", "--num-acceptors=1", "--basic-auth=steward:hunter2", f"--log-file={log}"]
    with psutil.Popen([*command, f"--data-dir={folder}"], stdout=subprocess.DEVNULL) as process:
        try:
            yield Proxy(f"127.0.0.1:{eventually(lambda: port.exists() and port.read_text().strip())}", log)
        finally:
            for each in [*process.children(recursive=True), process]:
                each.kill()


@pytest.fixture
def closed_port():
    """Bound, so that nothing else takes it, and not listening."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


def diagnose(*arguments):
    result = aliquot("diagnose", *arguments, "--json")
    report = json.loads(result.out)
    assert result.code == (0 if report["ok"] else 1)
    assert "hunter2" not in result.out
    return report["cause"], report["checks"][-1]["detail"]


def test_a_site_joins_and_contributes_through_a_proxy_whatever_no_proxy_says(
    unjoined, proxy, tmp_path, monkeypatch
):
    monkeypatch.setenv("no_proxy", "localhost,127.0.0.1")
    with running_hub(tmp_path) as hub:
        invite = hub.invite("north")
        unjoined.ok("join", invite.encode(), "--proxy", proxy.url)
        unjoined.add()
        hub.open(small_study())
        log = unjoined.once()
        assert hub.ended("stroke").state == "released"
        for port in (invite.enrol_port, invite.port):
            eventually(lambda port=port: proxy.has_tunnelled_to(port), seconds=10)
        assert "hunter2" not in json.dumps([log, unjoined.status])
        assert diagnose("--home", unjoined.home)[0] is None

        unused = hub.invite("south").encode()
        assert diagnose(unused, "--proxy", proxy.url)[0] is None
        assert aliquot("join", unused, "--home", tmp_path / "south").code == 0
        monkeypatch.setattr("aliquot_client.diagnosis.utc_now", lambda: utc_now() + dt.timedelta(days=1))
        assert diagnose(unused)[0] == "expired"


def test_https_proxy_is_ignored_for_loopback(site, fake, closed_port, monkeypatch):
    for name in ("https_proxy", "http_proxy", "grpc_proxy"):
        monkeypatch.setenv(name, f"http://127.0.0.1:{closed_port}")
    site.once()
    assert fake.times_of("Poll")
    assert diagnose("--home", site.home)[0] is None


def test_a_malformed_proxy_is_refused_rather_than_gone_round(site, fake, closed_port, monkeypatch):
    monkeypatch.setenv("ALIQUOT_PROXY", f"socks5://127.0.0.1:{closed_port}")
    assert "http://HOST:PORT" in site.refused("run", "--once")
    assert (diagnose("--home", site.home)[0], fake.calls) == ("proxy", [])


def test_proxy_trouble_is_named(site, fake, proxy, closed_port):
    for given, words in [(f"127.0.0.1:{closed_port}", "Cannot use the proxy"), (proxy.address, "login")]:
        cause, detail = diagnose("--home", site.home, "--proxy", given)
        assert cause == "proxy"
        assert words in detail
    fake.enrol(site.home, address=Address(host="localhost", port=closed_port), proxy=proxy.url)
    assert "No tunnel" in diagnose("--home", site.home)[1]


def test_a_closed_port_and_one_that_is_not_tls(site, fake, closed_port):
    class Greeter(socketserver.BaseRequestHandler):
        def handle(self):
            self.request.sendall(b"HTTP/1.1 400 Bad Request\r\n\r\n")

    with socketserver.TCPServer(("127.0.0.1", 0), Greeter) as other:
        threading.Thread(target=other.handle_request, daemon=True).start()
        for port, words in [
            (closed_port, "Nothing answers"),
            (other.server_address[1], "does not speak TLS"),
        ]:
            fake.enrol(site.home, address=Address(host="127.0.0.1", port=port))
            cause, detail = diagnose("--home", site.home)
            assert cause == "port"
            assert words in detail


def test_a_name_that_does_not_resolve(site, monkeypatch):
    def unknown(*_):
        raise socket.gaierror

    monkeypatch.setattr(socket, "getaddrinfo", unknown)
    assert diagnose("--home", site.home)[0] == "dns"


@pytest.mark.parametrize(
    ("serving", "cause"),
    [
        ({"hosts": ["hub.example"]}, "wrong_name"),
        ({"authority": Authority.create()}, "another_ca"),
        ({"lifetime": dt.timedelta(minutes=-1)}, "clock"),
    ],
)
def test_what_is_wrong_with_the_coordinators_certificate(unjoined, serving, cause):
    with FakeCoordinator().serving(**serving) as fake:
        fake.enrol(unjoined.home)
        assert diagnose("--home", unjoined.home)[0] == cause
        assert fake.calls == []


def test_an_expired_certificate_and_a_wrong_clock(site, fake, monkeypatch):
    fake.clock_ahead = dt.timedelta(minutes=30)
    cause, detail = diagnose("--home", site.home)
    assert cause == "clock"
    assert "30 minutes behind" in detail
    fake.enrol(site.home, lifetime=dt.timedelta(minutes=-1))
    assert diagnose("--home", site.home)[0] == "expired"
    assert "keeps its ledger" in aliquot("diagnose", "--home", site.home).out
    for module in ("aliquot_client.diagnosis", "aliquot.wire.identity"):
        monkeypatch.setattr(f"{module}.utc_now", lambda: utc_now() - dt.timedelta(days=9))
    assert diagnose("--home", site.home)[0] == "clock"


def test_receipts_are_fetched_only_where_they_differ_from_the_ledgers(unjoined, tmp_path, monkeypatch):
    fetches, receipts = [], CoordinatorConnection.receipts
    monkeypatch.setattr(CoordinatorConnection, "receipts", lambda self: fetches.append(1) or receipts(self))
    with running_hub(tmp_path) as hub:
        unjoined.ok("join", hub.invite("north").encode())
        unjoined.add()
        clone = shutil.copytree(unjoined.home, tmp_path / "clone")
        for name in ("first", "second"):
            hub.open(small_study(name))
            unjoined.once()
        assert (unjoined.spent(), fetches) == (2, [])
        assert "recover" in aliquot("site", "run", "--once", "--home", clone).err
        assert fetches == [1]
