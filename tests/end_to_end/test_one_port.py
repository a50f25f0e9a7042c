"""Everything on port 443. A proxy that allows no other port stands in for a hospital's network."""

import base64
import datetime as dt
import json
import socket
from contextlib import contextmanager, suppress

import numpy as np
import pytest

from aliquot.errors import AliquotError
from aliquot.wire import certificates
from aliquot.wire.address import chosen_proxy
from aliquot.wire.invite import Invite
from aliquot_server.authority import Authority
from aliquot_server.config import Config
from aliquot_server.simulation.processes import free_ports
from support.cli import aliquot
from support.coordinator import running_hub, wait_for
from support.deploy import DEPLOY, started, tool
from support.relay import Relay
from support.site import small_study

HOSTS = {"MEMBER_HOST": "hub.test", "ENROL_HOST": "join.hub.test", "WEB_HOST": "www.hub.test"}
ONE_PORT = {"host": "hub.test", "enrol_host": "join.hub.test", "public_port": 443, "bind": "127.0.0.1"}


def is_listening(port):
    with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
        return True


@contextmanager
def hospital_network(hub, monkeypatch, **changes):
    config, port = hub.coordinator.config, free_ports(1)
    ports = {"MEMBER_PORT": config.port, "ENROL_PORT": config.enrol_port, "WEB_PORT": config.web_port}
    settings = HOSTS | ports | {"LISTEN_ADDRESS": "127.0.0.1", "PUBLIC_PORT": port} | changes
    command = [tool("haproxy"), "-db", "-n", "100", "-f", DEPLOY / "haproxy-443.cfg"]
    with (
        started(command, hub.home.parent / "balancer.log", **{k: str(v) for k, v in settings.items()}),
        Relay(port, proxy_for_port=443) as proxy,
    ):
        wait_for(lambda: is_listening(port), 10)
        monkeypatch.setenv("ALIQUOT_PROXY", f"http://127.0.0.1:{proxy.port}")
        yield proxy


@pytest.fixture
def hub(tmp_path, monkeypatch):
    authority = Authority.create()
    key, certificate = authority.issue_server(["www.hub.test"], dt.timedelta(days=1))
    (tmp_path / "chain.pem").write_bytes(certificates.certificate_pem(certificate))
    (tmp_path / "key.pem").write_bytes(certificates.key_pem(key))
    (tmp_path / "browser.pem").write_bytes(authority.pem)
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "browser.pem"))
    web = {"web_certificate": "../chain.pem", "web_key": "../key.pem", "web_url": "https://www.hub.test"}
    with running_hub(tmp_path, **ONE_PORT, **web) as running:
        yield running


def diagnosis(*arguments):
    report = json.loads(aliquot("diagnose", *arguments, "--json").out)
    return report["cause"], report["checks"][-1]["check"]


def test_joining_a_study_and_a_download_need_only_port_443(hub, monkeypatch, tmp_path):
    monkeypatch.setenv("no_proxy", "hub.test")
    with hospital_network(hub, monkeypatch) as proxy:
        assert diagnosis(hub.invite("south").encode()) == (None, "routing")
        north, study = hub.member("north"), small_study()
        assert diagnosis("--home", north.home)[0] is None
        hub.open(study, access="public")
        north.answer(study, np.tile([30.0, 0, 1], (100, 1)))
        assert hub.ended("stroke").state == "released"
        fetched = aliquot("download", "stroke", "--url", "https://www.hub.test", "--out", tmp_path / "a.zip")
        assert fetched.code == 0, fetched.err
    assert set(proxy.asked) == {f"{host}:443" for host in HOSTS.values()}


@pytest.mark.parametrize(
    ("mistake", "found"),
    [
        ({"MEMBER_HOST": "join.hub.test", "ENROL_HOST": "hub.test"}, ("port", "routing")),
        ({"ENROL_HOST": "misspelt.test"}, ("port", "coordinator")),
        ({"ENROL_HOST": "www.hub.test", "WEB_HOST": "join.hub.test"}, ("another_ca", "coordinator")),
    ],
)
def test_diagnose_finds_a_name_that_is_routed_wrongly(hub, monkeypatch, mistake, found):
    with hospital_network(hub, monkeypatch, **mistake):
        assert diagnosis(hub.invite("north").encode()) == found


def test_an_ordinary_invite_has_only_the_released_keys(tmp_path):
    with running_hub(tmp_path) as hub:
        text = hub.invite("north").encode()
    keys = json.loads(base64.urlsafe_b64decode(text.removeprefix("aliquot1_") + "==")[:-4]).keys()
    assert keys == {"host", "port", "enrol_port", "authority_pem", "token", "name", "role", "expires"}
    assert Invite.decode(text).enrol_address.host == "localhost"


@pytest.mark.parametrize(
    "change",
    [{"enrol_host": None}, {"enrol_host": "HUB.test"}, {"host": "10.0.0.1"}, {"web_url": "https://hub.test"}],
)
def test_one_port_needs_a_name_for_each_service(change):
    with pytest.raises(AliquotError, match="public_port"):
        Config.build({"port": 1, "enrol_port": 2, "web_port": 3} | ONE_PORT | change)


@pytest.mark.parametrize(
    ("no_proxy", "direct", "proxied"),
    [
        ("10.0.0.0/8", "10.1.2.3", "11.1.2.3"),
        ("a.test, 192.168.1.7/24", "192.168.1.200", "192.168.2.1"),
        ("fd00::/8", "fd12::1", "fe80::1"),
        ("*.Hub.test", "a.b.HUB.test", "nothub.test"),
        (".hub.test,10.0.0.0/99", "a.hub.test", "10.0.0.1"),
    ],
)
def test_no_proxy_takes_ranges_and_wildcards(monkeypatch, no_proxy, direct, proxied):
    monkeypatch.delenv("ALIQUOT_PROXY", raising=False)
    monkeypatch.setenv("https_proxy", "http://127.0.0.1:3128")
    monkeypatch.setenv("no_proxy", no_proxy)
    assert chosen_proxy(direct) is None
    assert chosen_proxy(proxied).port == 3128
