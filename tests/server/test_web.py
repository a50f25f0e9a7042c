"""The web site, as a program sees it."""

import datetime as dt
import html
import logging
import os
import re
import shlex
import socket
import ssl
import subprocess
import time

import httpx
import numpy as np
import pytest

import aliquot_client
from aliquot.errors import AliquotError
from aliquot.release.links import release_path
from aliquot.release.manifest import Part
from aliquot.rows import gather
from aliquot.wire import certificates
from aliquot_server.authority import Authority
from aliquot_server.errors import StoreUnavailable
from aliquot_server.home import CoordinatorHome
from aliquot_server.simulation.processes import free_ports
from aliquot_server.store import downloads, releases, studies
from aliquot_server.store.release_rows import rows_of
from aliquot_server.web import files, server
from support.cli import aliquot
from support.coordinator import new_coordinator, running_hub, served, wait_for
from support.releases import MARKUP, awkward_study, awkward_table, bearer, curate, release_rows
from support.studies import constant_rows, simple_study

STUDY = awkward_study()
PAGE = release_path(STUDY.name, 1)


@pytest.fixture(scope="module")
def hub(tmp_path_factory):
    with running_hub(tmp_path_factory.mktemp("web")) as hub:
        assert hub.run_study(STUDY, {MARKUP: awkward_table(500)}).state == "released"
        release_rows(hub, {"north": np.random.default_rng(0).normal(size=(300_000, 1))}, access="public")
        hub.open(simple_study("unfinished"))
        yield hub


@pytest.fixture(scope="module")
def token(hub):
    return curate(hub, "token", "guest")["token"]


@pytest.fixture
def web(hub):
    with client_of(hub) as client:
        yield client


def client_of(hub, **options):
    options = {"base_url": hub.coordinator.config.public_web_url, "verify": False} | options
    return httpx.Client(trust_env=False, **options)


def sign_in(web, token, **fields):
    form_key = re.search(r'name="form_key" value="(\w+)"', web.get("/login").text)[1]
    return web.post("/login", data={"form_key": form_key, "token": token} | fields)


def test_a_stranger_sees_public_studies_and_cannot_tell_what_else_exists(web):
    assert re.findall(r'href="/studies/([^"]+)"', web.get("/").text) == ["heights"]
    assert web.get("/studies/heights").status_code == 200
    paths = [PAGE, "/studies/unfinished", "/studies/absent", f"{PAGE}/pooled.csv", f"{PAGE}/manifest.json"]
    assert len({(response.status_code, response.text) for response in map(web.get, paths)}) == 1
    assert web.get(PAGE).status_code == web.get("/curator").status_code == 401


def test_a_researcher_sees_studies_but_not_the_curators_pages(web, token):
    web.headers = bearer(token)
    assert len(re.findall(r'href="/studies/', web.get("/").text)) == 3
    assert "not released yet" in web.get("/studies/unfinished").text
    assert web.get("/studies/unfinished/latest/pooled.csv").status_code == 409
    assert web.get("/curator").status_code == web.get("/curator/heights").status_code == 403


@pytest.mark.parametrize(
    "path",
    [
        "/studies/~00",
        "/studies/~FF~",
        "/studies/heights/v0",
        "/studies/heights/v99999999999999999999",
        "/studies/heights/v1/study.exe",
        "/studies/heights/v1/..%2F..%2Fcoordinator.toml",
        "/static/..%2Fapp.py",
    ],
)
def test_a_wrong_address_is_not_found(web, token, path):
    assert web.get(path, headers=bearer(token)).status_code == 404
    assert "<h1>Not Found" in web.get(path, headers=bearer(token) | {"Accept": "text/html"}).text


def test_names_stay_text_in_pages_and_headers(hub, web):
    web.headers = bearer(curate(hub, "token", "curator")["token"])
    response = web.get(f"{PAGE}/effective.csv")
    assert (
        response.headers["Content-Disposition"]
        == 'attachment; filename="e-id-title-2f-synthetic-v1-effective.csv"'
    )
    assert response.headers["X-Content-Type-Options"] == "nosniff"
    for path in ("/", PAGE, "/curator", "/curator/" + PAGE.split("/")[2]):
        response = web.get(path)
        assert html.escape(MARKUP) in response.text
        assert MARKUP not in response.text
        assert response.headers["Content-Security-Policy"].startswith("default-src 'none'")
        assert response.headers["Cache-Control"] == "no-store"


def test_a_release_of_one_row_has_a_page_that_warns_of_noise(tmp_path):
    with running_hub(tmp_path) as hub, client_of(hub) as web:
        release_rows(hub, {"north": constant_rows(3, rows=1)}, access="public")
        assert "worth only 1 real row." in web.get("/studies/heights").text


def test_the_lines_to_paste_work(hub, web, token, tmp_path, monkeypatch):
    page = web.get(PAGE, headers=bearer(token)).text
    python, _, curl, command = map(
        html.unescape, re.findall(r'id="snippet-\d">(.*?)</code>', page, re.DOTALL)
    )
    for name, value in {"ALIQUOT_TOKEN": token, "ALIQUOT_HOME": str(tmp_path), "no_proxy": "*"}.items():
        monkeypatch.setenv(name, value)
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(python, names)
    assert (list(names["pooled"].columns), len(names["pooled"])) == (STUDY.column_names, 500)
    assert names["correction"] == pytest.approx((500 / len(names["data"])) ** 0.5, abs=1e-3)
    assert "Wrote 500 pooled rows" in aliquot(*shlex.split(command)[1:]).out
    fetch, verify = curl.replace("\\\n", "").splitlines()
    if subprocess.run(fetch, shell=True, env=os.environ, capture_output=True).returncode == 127:
        pytest.skip("curl is not installed")
    assert "as pinned" in aliquot(*shlex.split(verify)[1:]).out


def test_a_releases_rows_are_read_back_from_its_stored_pieces(hub):
    database = hub.coordinator.database
    with database.read() as connection:
        release = releases.find(connection, studies.named(connection, "heights"), 1)
    assert release.extents["pooled.parquet"].length > 2 * releases.PIECE_BYTES
    rows = gather(rows_of(database, release, simple_study(), Part.POOLED), 1)
    np.testing.assert_array_equal(rows, np.random.default_rng(0).normal(size=(300_000, 1)))


def test_a_session_opens_with_a_token_and_ends_on_signing_out(web, token, caplog):
    caplog.set_level(logging.DEBUG, "uvicorn")
    assert "unknown here" in sign_in(web, token[:-1]).text
    response = sign_in(web, token, next=f"{PAGE}/pooled.csv")
    assert (response.status_code, response.headers["Location"]) == (303, PAGE)
    assert re.search("HttpOnly.*SameSite=lax", response.headers["Set-Cookie"])
    assert web.get(PAGE).status_code == 200
    copied = dict(web.cookies)
    assert web.post("/logout", data={"form_key": web.cookies["aliquot_form"]}).status_code == 303
    web.cookies = copied
    assert web.get(PAGE).status_code == 401
    assert token[:-1] not in caplog.text


@pytest.mark.parametrize(
    "elsewhere", ["//example.org", "https://example.org", "/\\example.org", "/studies/\r\nX: 1"]
)
def test_signing_in_never_leads_off_the_site(web, token, elsewhere):
    assert sign_in(web, token, next=elsewhere).headers["Location"] == "/"


def test_a_form_from_another_site_is_refused(web, token):
    assert web.post("/login", data={"token": token}).status_code == 403
    assert sign_in(web, token, form_key="é" * 32).status_code == 403
    assert sign_in(web, "x" * 100_000).status_code == 413
    web.headers["Sec-Fetch-Site"] = "same-site"
    assert sign_in(web, token).status_code == 403
    assert web.get(PAGE, params={"token": token}).status_code == 401


def test_asking_for_headers_alone_is_not_a_download(hub, web):
    before = curate(hub, "downloads")
    size = int(web.head("/studies/heights/latest/pooled.csv").headers["Content-Length"])
    assert curate(hub, "downloads") == before
    assert len(web.get("/studies/heights/latest/pooled.csv").content) == size
    entry = curate(hub, "downloads")["downloads"][0]
    assert (entry["holder"], entry["file"], entry["complete"]) == (None, "pooled.csv", True)


def test_a_download_holds_one_place_and_stops_when_its_token_is_revoked(hub, monkeypatch):
    monkeypatch.setattr(files, "MAX_DOWNLOADS_A_HOLDER", 1)
    path, first = "/studies/heights/v1/release.zip", curate(hub, "token", "slow")
    # A small window keeps the server from sending far ahead.
    transport = httpx.HTTPTransport(
        verify=False, socket_options=[(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 16)]
    )
    with client_of(hub, transport=transport, headers=bearer(first["token"])) as web:
        with web.stream("GET", path) as response:
            assert web.get(path).status_code == 429
            curate(hub, "revoke", "slow")
            with pytest.raises(httpx.RemoteProtocolError, match="complete message"):
                response.read()
        web.headers = bearer(curate(hub, "token", "slow")["token"])
        with web.stream("GET", path) as abandoned:
            assert abandoned.status_code == 200
        wait_for(lambda: web.get("/studies/heights/v1/pooled.parquet").status_code == 200)
    assert [entry["complete"] for entry in curate(hub, "downloads")["downloads"][:3]] == [True, False, False]


@pytest.mark.parametrize("name", ["rows.csv", "rows.parquet", "all.zip"])
@pytest.mark.parametrize("by_token", [True, False])
def test_bytes_altered_on_the_coordinator_are_not_kept(hub, token, tmp_path, monkeypatch, name, by_token):
    read = downloads.Download.read

    def altered(*arguments):
        piece = bytearray(read(*arguments))
        piece[len(piece) // 2] ^= 1
        return bytes(piece)

    monkeypatch.setattr(downloads.Download, "read", altered)
    with pytest.raises(AliquotError, match=r"signed|cut off"):
        aliquot_client.save(STUDY.name, tmp_path / name, hub.home, token=token if by_token else None)
    assert not list(tmp_path.iterdir())


def test_another_signed_release_does_not_pass_for_the_one_asked_for(hub, monkeypatch):
    prepare = downloads.prepare
    monkeypatch.setattr(downloads, "prepare", lambda on, who, _, *rest: prepare(on, who, STUDY.name, *rest))
    with pytest.raises(AliquotError, match="not what was asked for"):
        aliquot_client.download("heights", hub.home)


def test_a_token_goes_only_over_https_or_loopback(hub, token, monkeypatch):
    with pytest.raises(AliquotError, match="Cannot download from"):
        aliquot_client.download("heights", token=token, url=f"http://127.0.0.1:{free_ports(1)}")
    monkeypatch.setattr(socket, "create_connection", lambda *_, **__: pytest.fail("it dialled out"))
    for url, reason in (("http://hub.invalid", "Plain HTTP"), ("hub.invalid", "must look like")):
        with pytest.raises(AliquotError, match=reason):
            aliquot_client.download("heights", token=token, url=url)


def test_a_token_in_the_environment_goes_only_to_its_own_site(hub, token, monkeypatch):
    monkeypatch.setenv("ALIQUOT_TOKEN", token)
    config = hub.coordinator.config
    assert aliquot_client.download(STUDY.name, url=config.public_web_url + PAGE).num_rows == 500
    another_name = f"http://localhost:{config.web_port}"
    with pytest.raises(AliquotError, match="needs a token"):
        aliquot_client.download(STUDY.name, url=another_name)
    assert aliquot_client.download(STUDY.name, url=another_name, token=token).num_rows == 500


def test_health_and_pages_say_when_the_database_is_away(hub, web, monkeypatch):
    assert web.get("/healthz").text == "ok\n"

    def away():
        raise StoreUnavailable("secret detail")

    monkeypatch.setattr(hub.coordinator.database, "read", away)
    for response in (web.get("/healthz"), web.get("/", headers={"Accept": "text/html"})):
        assert (response.status_code, "secret" in response.text) == (503, False)


def test_a_connection_that_never_finishes_its_request_is_closed_but_a_slow_download_is_not(
    hub, web, monkeypatch
):
    monkeypatch.setattr(server, "IDLE_SECONDS", 0.5)
    read = downloads.Download.read
    monkeypatch.setattr(downloads.Download, "read", lambda *given: time.sleep(0.5) or read(*given))
    with socket.create_connection(("127.0.0.1", hub.coordinator.config.web_port), timeout=10) as silent:
        silent.sendall(b"GET / HTTP/1.1\r\n")
        assert web.get("/studies/heights/v1/pooled.parquet").content.endswith(b"PAR1")
        assert silent.recv(1) == b""


def write_web_certificate(folder):
    """From a new CA, whose certificate's path it gives."""
    authority = Authority.create()
    key, certificate = authority.issue_server(["localhost"], dt.timedelta(days=1))
    (folder / "web.pem").write_bytes(certificates.certificate_pem(certificate))
    (folder / "web.key").write_bytes(certificates.key_pem(key))
    (folder / "ca.pem").write_bytes(authority.pem)
    return folder / "ca.pem"


def web_settings(folder):
    return {"web_certificate": str(folder / "web.pem"), "web_key": str(folder / "web.key")}


def test_https_with_the_curators_certificate_renewed_without_a_restart(tmp_path, monkeypatch):
    write_web_certificate(tmp_path)
    with running_hub(tmp_path, **web_settings(tmp_path)) as hub:
        release_rows(hub, {"north": constant_rows(1)})
        token = curate(hub, "token", "guest")["token"]
        with pytest.raises(AliquotError, match="SSL_CERT_FILE"):
            aliquot_client.download("heights", token=token)
        authority = write_web_certificate(tmp_path)
        monkeypatch.setenv("SSL_CERT_FILE", str(authority))
        out = tmp_path / "rows.csv"
        wait_for(lambda: aliquot("download", "heights", "--token", token, "--out", out).code == 0)
        with client_of(hub, verify=ssl.create_default_context(cafile=authority)) as web:
            response = sign_in(web, token)
        assert re.match("__Host-aliquot_session=.*Secure", response.headers["Set-Cookie"])
        assert "Strict-Transport-Security" in response.headers


def test_a_bad_certificate_or_a_taken_port_is_explained(tmp_path):
    coordinator = new_coordinator(tmp_path / "hub", **web_settings(tmp_path))
    with pytest.raises(AliquotError, match="No such file"), served(coordinator):
        pass
    write_web_certificate(tmp_path)
    (tmp_path / "web.key").write_bytes(certificates.key_pem(certificates.new_key()))
    with pytest.raises(AliquotError, match="not a PEM pair"), served(coordinator):
        pass
    write_web_certificate(tmp_path)
    with (
        socket.create_server(("127.0.0.1", coordinator.config.web_port)),
        pytest.raises(AliquotError, match="port is taken"),
        served(coordinator),
    ):
        pass


def test_a_session_and_a_release_from_one_replica_work_on_another(tmp_path, postgres_url):
    with running_hub(tmp_path, database=postgres_url) as hub, client_of(hub) as web:
        release_rows(hub, {"north": constant_rows(1)})
        sign_in(web, curate(hub, "token", "curator")["token"])
    first, port = CoordinatorHome.open(hub.home), free_ports(3)
    config = first.config.replace(port=port, enrol_port=port + 1, web_port=port + 2)
    second = CoordinatorHome(first.home, config, first.authority, first.database)
    with served(second) as replica, client_of(replica, cookies=web.cookies) as web:
        assert web.get("/studies/heights/v1/pooled.csv").text == "height\n" + "1\n" * 5
        for path in ("/", "/studies/heights", "/curator", "/curator/heights"):
            assert "heights" in web.get(path).raise_for_status().text
