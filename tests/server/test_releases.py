"""Releases, access and tokens through the commands, on each store."""

import datetime as dt
import subprocess
import sys
import threading

import grpc
import httpx
import numpy as np
import pytest

import aliquot_client
from aliquot.errors import AliquotError
from aliquot.wire.v1 import curator_pb2, release_pb2, release_pb2_grpc
from aliquot_server.store import downloads, tokens
from support.cli import aliquot
from support.coordinator import wait_for
from support.releases import bearer, curate, members_of, release_rows
from support.studies import constant_rows, simple_study

ROWS = {"north": constant_rows(1), "south": constant_rows(2, rows=3)}


def download(home, out, *options, study="heights"):
    return aliquot("download", study, "--out", out, "--home", home, *options)


def heights(*arguments, **options):
    return aliquot_client.download("heights", *arguments, **options)["height"].to_pylist()


def get(hub, path, token):
    return httpx.get(
        hub.coordinator.config.public_web_url + path, headers=bearer(token), trust_env=False, verify=False
    )


def test_every_download_is_a_member_of_the_signed_archive_and_is_logged(hub, tmp_path):
    release_rows(hub, ROWS)
    home = hub.member("analyst", "researcher").home
    result = download(home, tmp_path / "all.zip", "--json").json
    assert (result["rows"], result["effective_rows"], result["version"]) == (8, 8, 1)
    assert (
        aliquot("verify", tmp_path / "all.zip", "--fingerprint", curate(hub, "list")["fingerprint"]).code == 0
    )
    members = members_of(tmp_path / "all.zip")
    for part, stored in (("pooled", "pooled"), ("effective", "pooled"), ("contributed", "contributed")):
        for suffix in (".csv", ".parquet"):
            assert download(home, tmp_path / f"rows{suffix}", "--part", part).code == 0
            assert (tmp_path / f"rows{suffix}").read_bytes() == members[stored + suffix]
    table = aliquot_client.download("heights", hub.home)
    assert table.to_pydict() == {"height": [1.0] * 5 + [2.0] * 3}
    assert table.schema.metadata[b"effective_rows"] == b"8"
    log = curate(hub, "downloads", "heights")["downloads"]
    assert [(entry["holder"], entry["complete"]) for entry in log] == [
        ("curator", True),
        *[("analyst", True)] * 7,
    ]
    assert (log[-1]["file"], log[-1]["credential"]) == ("release.zip", "certificate")


def test_a_refusal_says_why_and_leaves_an_earlier_file_alone(hub, tmp_path):
    release_rows(hub, ROWS)
    hub.open(simple_study("later"))
    out = tmp_path / "out" / "rows.csv"
    out.parent.mkdir()
    out.write_text("earlier")
    for result, reason in [
        (download(hub.home, out, study="later"), "not released yet"),
        (download(hub.home, out, study="absent"), "no study named 'absent'"),
        (download(hub.home, out, "--version", 2), "no version 2"),
        (download(hub.home, out, "--version", 0), "whole number from 1"),
        (download(hub.home, out, "--part", "real"), "no part 'real'"),
        (download(hub.home, out, "--fingerprint", "0" * 64), "another CA"),
        (download(hub.home, out.with_suffix(".xlsx")), ".csv or .parquet or .zip"),
        (download(hub.member("bystander").home, out), "role site is not allowed"),
        (download(tmp_path / "nobody", out), "has not joined"),
    ]:
        assert result.code == 1
        assert reason in result.err
    assert [(path.name, path.read_text()) for path in out.parent.iterdir()] == [("rows.csv", "earlier")]


def test_access_is_public_invited_or_listed(hub):
    release_rows(hub, ROWS)
    member, guest = hub.member("analyst", "researcher").home, curate(hub, "token", "guest")
    readers = {
        "curator": {"home": hub.home},
        "member": {"home": member},
        "guest": {"token": guest["token"]},
        "site": {"home": hub.member("bystander").home},
        "anyone": {"url": guest["url"]},
    }

    def admitted():
        for name, credentials in readers.items():
            try:
                heights(**credentials)
                yield name
            except AliquotError as error:
                refusals.append(str(error))

    refusals = []
    assert list(admitted()) == ["curator", "member", "guest"]
    curate(hub, "access", "heights", "listed")
    assert list(admitted()) == ["curator"]
    assert curate(hub, "grant", "heights", "analyst", "guest")["granted"] == ["analyst", "guest"]
    curate(hub, "ungrant", "heights", "analyst")
    assert list(admitted()) == ["curator", "guest"]
    curate(hub, "access", "heights", "public")
    assert list(admitted()) == list(readers)
    assert all("not allowed" in refusal or "needs a token" in refusal for refusal in refusals)


def test_old_versions_do_not_change_and_can_be_withdrawn(hub, tmp_path):
    release_rows(hub, ROWS)
    download(hub.home, tmp_path / "before.zip")
    hub.curator.ReviseStudy(curator_pb2.ReviseStudyRequest(name="heights", exclude=["south"]))
    wait_for(lambda: hub.status("heights").version == 2)
    assert heights(hub.home) == heights(hub.home, part="contributed") == [1.0] * 5

    curate(hub, "withdraw", "heights", "--version", 2, "--reason", "Too few\nsites")
    with pytest.raises(AliquotError, match=r"withdrawn on .* \(Too few sites\)\. Version 1 is available"):
        heights(hub.home)
    assert curate(hub, "withdraw", "heights")["versions"] == [1, 2]
    with pytest.raises(AliquotError, match=r"Version 1 .* withdrawn"):
        heights(hub.home, version=1)
    token = curate(hub, "token", "guest")["token"]
    for path in ("", "/v1/pooled.csv", "/v2/manifest.json"):
        assert get(hub, f"/studies/heights{path}", token).status_code == 410
    assert "Too few sites" in get(hub, "/studies/heights", token).text
    assert all(release["withdrawn"] for release in curate(hub, "list", "heights")["releases"])

    curate(hub, "withdraw", "heights", "--undo")
    assert "There is a newer release" in get(hub, "/studies/heights/v1", token).text
    download(hub.home, tmp_path / "after.zip", "--version", 1)
    assert (tmp_path / "after.zip").read_bytes() == (tmp_path / "before.zip").read_bytes()


def test_revoking_a_member_ends_its_tokens_and_sessions_for_good(hub):
    home = hub.member("analyst", "researcher").home
    token, database = aliquot("token", "--home", home, "--json").json["token"], hub.coordinator.database
    with database.write() as connection:
        session = tokens.open_session(connection, token)
        assert tokens.reader_of_session(connection, session).name == "analyst"
    assert aliquot("server", "revoke", "analyst", "--home", hub.home).code == 0
    assert "was revoked" in get(hub, "/", token).text
    assert "revoked" in aliquot("release", "token", "analyst", "--home", hub.home).err

    hub.member("analyst", "researcher")
    assert get(hub, "/", token).status_code == 401
    with database.read() as connection:
        assert tokens.reader_of_session(connection, session) is None
    assert get(hub, "/", aliquot("token", "--home", home).out.strip()).status_code == 200


def test_tokens_expire_are_revoked_and_are_stored_as_hashes(hub, monkeypatch):
    brief, second, third = (curate(hub, "token", "guest", "--valid-for", life) for life in ("1h", "9d", "9d"))
    later = tokens.utc_now() + dt.timedelta(hours=2)
    monkeypatch.setattr(tokens, "utc_now", lambda: later)
    assert curate(hub, "revoke", "--id", second["id"]) == {"revoked": 1}
    assert "has expired" in get(hub, "/", brief["token"]).text
    assert [get(hub, "/", each["token"]).status_code for each in (second, third)] == [401, 200]
    assert [each["state"] for each in curate(hub, "tokens")["tokens"]] == ["expired", "revoked", "active"]
    with hub.coordinator.database.read() as connection:
        assert third["token"][5:30] not in repr(tokens.list_tokens(connection))
    curate(hub, "revoke", "guest")
    assert get(hub, "/", third["token"]).status_code == 401


def test_the_curators_slips_are_explained(hub):
    _, sites = release_rows(hub, ROWS)
    for arguments, reason in [
        (["token", "north"], "is a site"),
        (["token", "a\x1b[2Jb"], "control characters"),
        (["token", "guest", "--valid-for", "400d"], "at most 365 days"),
        (["grant", "heights", "north"], "is a site"),
        (["ungrant", "heights", "nobody"], "not on the list"),
        (["access", "heights", "everyone"], "public, invited, listed"),
        (["revoke"], "either"),
        (["revoke", "--id", 10**30], "no such token"),
        (["withdraw", "heights", "--version", 10**30], "no version"),
        (["withdraw", "heights", "--reason", "\x1b[2J"], "printable"),
        (["withdraw", "absent"], "no study"),
    ]:
        assert reason in aliquot("release", *arguments, "--home", hub.home).err
    assert "needs the role" in aliquot("token", "--home", sites["north"].home).err
    assert heights(hub.home)


@pytest.mark.parametrize("database", [None])
def test_a_long_download_is_whole_or_stops_when_its_reader_is_revoked(hub, tmp_path, monkeypatch):
    # Small pieces, so that members begin and end inside them.
    monkeypatch.setattr("aliquot_server.store.releases.PIECE_BYTES", 50_000)
    values = np.random.default_rng(0).normal(size=(200_000, 1))
    release_rows(hub, {"north": values})
    analyst, token = hub.member("analyst", "researcher"), curate(hub, "token", "analyst")["token"]
    assert download(analyst.home, tmp_path / "rows.csv").code == 0
    np.testing.assert_array_equal(np.loadtxt(tmp_path / "rows.csv", skiprows=1), values[:, 0])
    assert get(hub, "/studies/heights/v1/pooled.csv", token).content == (tmp_path / "rows.csv").read_bytes()

    revoked, read = threading.Event(), downloads.Download.read
    monkeypatch.setattr(downloads.Download, "read", lambda *given: revoked.wait(30) and read(*given))
    request = release_pb2.DownloadRequest(study="heights", file="release.zip")
    responses = release_pb2_grpc.ReleaseServiceStub(analyst.channel).Download(request)
    next(responses)
    aliquot("server", "revoke", "analyst", "--home", hub.home)
    revoked.set()
    with pytest.raises(grpc.RpcError, match="revoked"):
        list(responses)
    assert curate(hub, "downloads")["downloads"][0]["complete"] is False


def test_importing_the_client_loads_nothing_for_downloads():
    code = "import sys, aliquot_client; assert not {'pyarrow', 'grpc'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
