"""The shipped units, balancer, container files and examples."""

import contextlib
import datetime as dt
import re
import shlex
import signal
import ssl
import subprocess
import sys
import tomllib
from pathlib import Path

import httpx
import pytest
import typer.main
import yaml

from aliquot.cli.main import build_app
from aliquot.samplers import sampler_for
from aliquot.study import Study
from aliquot.wire import certificates
from aliquot.wire.address import chosen_proxy
from aliquot.wire.channel import KEEPALIVE_MS
from aliquot_server.authority import Authority
from aliquot_server.config import Config
from aliquot_server.services.site import MAX_WAIT_SECONDS
from aliquot_server.simulation.processes import free_ports
from aliquot_server.store.database import Database
from support.cli import COMMAND, aliquot
from support.coordinator import wait_for
from support.deploy import DEPLOY, started, tool

ROOT = Path(__file__).parents[2]
EXAMPLES = DEPLOY / "examples"
UNITS = [DEPLOY / "systemd" / f"aliquot-{role}.service" for role in ("coordinator", "site")]
COMPOSE = yaml.safe_load((DEPLOY / "compose.yaml").read_text())
REPLICAS = {"REPLICA_1": "127.0.0.2", "REPLICA_2": "127.0.0.3"}


def settings_in(path):
    """An environment file's lines, with those that are commented out."""
    return dict(re.findall(r"^#?([A-Z_]+)=(.*)$", path.read_text(), re.MULTILINE))


def assert_command_parses(arguments):
    group, name, *options = arguments
    command = typer.main.get_command(build_app(arguments)).commands[group].commands[name]
    assert command.make_context(name, options).params["home"]


@pytest.mark.parametrize("unit", UNITS, ids=lambda unit: unit.stem)
def test_systemd_accepts_the_unit_and_finds_it_hardened(unit, tmp_path):
    analyze, installed = tool("systemd-analyze"), tmp_path / unit.name
    installed.write_text(unit.read_text().replace("/opt/aliquot/bin/aliquot", sys.executable))
    verified = subprocess.run([analyze, "verify", installed], capture_output=True, text=True)
    assert verified.returncode == 0
    assert unit.name not in verified.stdout + verified.stderr
    # Exposure runs from 0 to 100, and a unit without hardening has 96.
    command = [analyze, "security", "--offline=true", "--threshold=15", installed]
    judged = subprocess.run(command, capture_output=True, text=True)
    assert judged.returncode == 0, judged.stdout + judged.stderr


def test_the_shipped_command_lines_parse():
    options = settings_in(EXAMPLES / "coordinator.env")["ALIQUOT_OPTIONS"]
    for unit in UNITS:
        line = re.search("^ExecStart=(.*)", unit.read_text(), re.MULTILINE)[1]
        assert_command_parses(shlex.split(line.replace("$ALIQUOT_OPTIONS", options))[1:])
    assert_command_parses(COMPOSE["services"]["replica-1"]["command"])


def test_the_examples_load(monkeypatch):
    monkeypatch.delenv("ALIQUOT_PROXY", raising=False)
    assert Config.load(EXAMPLES).host == "aliquot.example.org"
    assert tomllib.loads((EXAMPLES / "coordinator.toml").read_text()).keys() == Config.model_fields.keys()
    assert sampler_for(Study.load(EXAMPLES / "study.toml"))
    proxy = settings_in(EXAMPLES / "site.env")["ALIQUOT_PROXY"]
    assert chosen_proxy("aliquot.example.org", proxy).port == 3128
    assert not Database(settings_in(EXAMPLES / "coordinator.env")["ALIQUOT_DATABASE"]).is_sqlite


def test_the_image_gets_only_the_packages_and_does_not_run_as_root():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    packages = project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    needed = {"pyproject.toml", project["project"]["readme"], *(each.partition("/")[0] for each in packages)}
    dockerfile, ignored = (
        (DEPLOY / "Dockerfile").read_text(),
        (ROOT / ".dockerignore").read_text().split("\n"),
    )
    copies = re.findall(r"^COPY (?!--from)(.*) \S+$", dockerfile, re.MULTILINE)
    assert {name for copy in copies for name in copy.split()} == needed
    assert "*" in ignored
    assert {line[1:] for line in ignored if line.startswith("!")} == needed
    assert re.findall(r"^USER (.*)", dockerfile.rpartition("\nFROM ")[2], re.MULTILINE) == ["10001:10001"]


def test_compose_gives_the_balancer_its_variables_and_publishes_nothing_else():
    services, balancer = COMPOSE["services"], (DEPLOY / "haproxy.cfg").read_text()
    given = services["balancer"]["environment"]
    assert set(re.findall(r"\$\{(\w+)\}", balancer)) == given.keys()
    assert services[given["REPLICA_1"]] == services[given["REPLICA_2"]]
    assert [name for name, service in services.items() if "ports" in service] == ["balancer"]


def test_the_balancer_outwaits_long_polls_and_pings():
    timeouts = re.findall(
        r"timeout (?:client|server) (\d+)m$", (DEPLOY / "haproxy.cfg").read_text(), re.MULTILINE
    )
    assert len(timeouts) == 2
    assert min(map(int, timeouts)) * 60 > 2 * max(MAX_WAIT_SECONDS, KEEPALIVE_MS / 1_000)


def give_web_certificate(hub):
    """Returns what a browser would have to trust."""
    authority = Authority.create()
    key, certificate = authority.issue_server(["127.0.0.1"], dt.timedelta(days=1))
    (hub / "chain.pem").write_bytes(certificates.certificate_pem(certificate))
    (hub / "key.pem").write_bytes(certificates.key_pem(key))
    Config.load(hub).replace(web_certificate="chain.pem", web_key="key.pem", lease_seconds=1).save(hub)
    return ssl.create_default_context(cadata=authority.pem.decode())


@pytest.mark.full
@pytest.mark.skipif(sys.platform != "linux", reason="it needs the loopback addresses 127.0.0.2 and 127.0.0.3")
def test_a_study_ends_behind_the_balancer_though_a_replica_is_killed(tmp_path, postgres_url, monkeypatch):
    haproxy, port = tool("haproxy"), free_ports(3)
    hub, north = (["--home", tmp_path / name] for name in ("hub", "north"))
    monkeypatch.setenv("ALIQUOT_DATABASE", postgres_url)
    monkeypatch.delenv("NAME_SERVER", raising=False)
    assert aliquot("server", "init", "--host", "127.0.0.1", "--port", port, *hub, "--json").json
    browser = give_web_certificate(tmp_path / "hub")
    table = tmp_path / "admissions.csv"
    table.write_text("age,ward,died\n" + "".join(f"{20 + n % 70},medical,{n % 5 == 0}\n" for n in range(500)))
    policy = ["--epsilon", 1, "--delta", 1e-6, "--reply-after", 0.5]
    assert aliquot("site", "add-table", "admissions", table, *policy, *north, "--json").json

    with contextlib.ExitStack() as stack:

        def start(name, *command, **environment):
            return stack.enter_context(started(command, tmp_path / f"{name}.log", **environment))

        def logged(name, event):
            return f'"event": "{event}"' in (tmp_path / f"{name}.log").read_text()

        replicas = {ip: start(ip, *COMMAND, "server", "run", "--bind", ip, *hub) for ip in REPLICAS.values()}
        wait_for(lambda: all(logged(ip, "listening") for ip in replicas))
        ports = {name: str(port + n) for n, name in enumerate(["MEMBER_PORT", "ENROL_PORT", "WEB_PORT"])}
        configuration = [haproxy, "-db", "-n", "100", "-f", DEPLOY / "haproxy.cfg"]
        start("balancer", *configuration, LISTEN_ADDRESS="127.0.0.1", **ports, **REPLICAS)

        invite = aliquot("server", "invite", "north", *hub, "--json").json["invite"]
        assert aliquot("site", "join", invite, *north).code == 0
        site = start("north", *COMMAND, "site", "run", *north)
        assert aliquot("study", "open", EXAMPLES / "study.toml", *hub, "--json").json["state"] == "open"
        wait_for(lambda: logged("north", "awaiting_approval"))
        assert aliquot("site", "approve", "admissions", *north).code == 0
        # The one that has just acknowledged the first of the two rounds.
        lost = wait_for(lambda: next((ip for ip in replicas if logged(ip, "contribution_stored")), None))
        replicas.pop(lost).kill()

        status = aliquot("study", "status", "admissions", "--wait", *hub, "--json").json
        assert (status["state"], status["version"]) == ("released", 1)
        assert [each["contributed"] for each in status["progress"]] == [1, 1]
        assert aliquot("download", "admissions", "--out", tmp_path / "pool.csv", *hub, "--json").json["rows"]
        assert (
            httpx.get(f"https://127.0.0.1:{port + 2}/healthz", verify=browser, trust_env=False).text == "ok\n"
        )
        wait_for(lambda: "is DOWN" in (tmp_path / "balancer.log").read_text())
        for process in (site, *replicas.values()):
            process.send_signal(signal.SIGTERM)
            assert process.wait(30) == 0
