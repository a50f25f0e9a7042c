"""What differs on Windows and macOS. The tests marked `on_windows` run only there, or under Wine."""

import errno
import io
import os
import plistlib
import sqlite3
import subprocess
import sys
import threading
import time
from contextlib import closing
from pathlib import Path
from xml.etree import ElementTree

import pytest

from aliquot import files, system
from aliquot.errors import AliquotError
from aliquot.tables.formats import is_url
from aliquot_client.cli.join import read_invite
from aliquot_client.ledger.database import Ledger

DEPLOY = Path(__file__).parents[2] / "deploy"
on_windows = pytest.mark.skipif(sys.platform != "win32", reason="needs Windows")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_an_invite_comes_from_a_file_or_a_pipe_as_powershell_writes_it(tmp_path, monkeypatch, encoding):
    monkeypatch.setattr("aliquot.wire.invite.Invite.decode", str.strip)
    (path := tmp_path / "invite.txt").write_bytes("aliquot1_abc\r\n".encode(encoding))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(path.read_bytes())))
    assert read_invite(str(path)) == read_invite("-") == "aliquot1_abc"


def test_a_file_that_is_no_invite_is_not_quoted(tmp_path):
    (path := tmp_path / "ward.csv").write_text("mrn\n4711\n")
    with pytest.raises(AliquotError, match="not an invite") as refusal:
        read_invite(str(path))
    assert "mrn" not in str(refusal.value)


@pytest.mark.parametrize(("platform", "written"), [("win32", "Ł".encode()), ("linux", rb"\u0141")])
def test_any_name_can_be_printed_to_a_pipe_in_an_old_code_page(monkeypatch, platform, written):
    pipe = io.TextIOWrapper(io.BytesIO(), "cp1252")
    with monkeypatch.context() as patch:
        patch.delenv("PYTHONIOENCODING", raising=False)
        for name, value in {"platform": platform, "stdout": pipe, "stderr": None}.items():
            patch.setattr(sys, name, value)
        system.prepare_output()
    print("Ł", end="", file=pipe, flush=True)
    assert pipe.buffer.getvalue() == written


def test_windows_paths_are_not_taken_for_logins():
    paths = [r"C:\Users\steward@north\ward.csv", "C:/exports/ward.csv", r"\\nas\exports\ward.csv"]
    assert not any(map(is_url, paths))
    assert is_url("reader:secret@host")


def test_a_sqlite_uri_has_no_host_and_keeps_any_name(tmp_path):
    path = tmp_path / "Ł 1%41#.db"
    assert not files.sqlite_uri(Path("//nas/share/ledger.db")).startswith("file:/")
    with closing(sqlite3.connect(f"{files.sqlite_uri(path)}?mode=rwc", uri=True)) as connection:
        connection.execute("CREATE TABLE t (x)")
    assert list(tmp_path.iterdir()) == [path]


def test_the_ledger_asks_for_a_full_sync(tmp_path):
    with Ledger.open_or_create(tmp_path / "home") as ledger:
        assert ledger.value("PRAGMA fullfsync") == 1


@pytest.mark.parametrize(
    ("fault", "calls"), [(0, ["full"] * 2), (errno.ENOTSUP, ["full", "plain"] * 2), (errno.EIO, ["full"])]
)
def test_macos_syncs_the_drive_itself_where_it_can(tmp_path, monkeypatch, fault, calls):
    fcntl, made = pytest.importorskip("fcntl"), []

    def full_sync(_, command):
        made.append({51: "full"}[command])
        if fault:
            raise OSError(fault, os.strerror(fault))

    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "darwin")
        patch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
        patch.setattr(fcntl, "fcntl", full_sync)
        patch.setattr(os, "fsync", lambda _: made.append("plain"))
        if fault == errno.EIO:
            with pytest.raises(OSError, match="Input/output"):
                files.write_private(tmp_path / "witness.json", b"{}")
        else:
            files.write_private(tmp_path / "witness.json", b"{}")
    assert (made, len(list(tmp_path.iterdir()))) == (calls, fault != errno.EIO)


def test_a_suspended_child_stands_still(tmp_path):
    marks = tmp_path / "marks"
    script = "import time\nwhile True: print(flush=True); time.sleep(0.01)"
    with marks.open("wb") as file, subprocess.Popen([sys.executable, "-c", script], stdout=file) as child:
        try:
            while not marks.stat().st_size:
                time.sleep(0.01)
            system.suspend(child)
            time.sleep(0.2)
            size = marks.stat().st_size
            time.sleep(0.2)
            assert marks.stat().st_size == size
            system.resume(child)
            while marks.stat().st_size == size:
                time.sleep(0.01)
        finally:
            child.kill()


def test_the_service_files_run_the_daemon_in_its_own_account():
    launchd = plistlib.loads((DEPLOY / "launchd" / "aliquot-site.plist").read_bytes())
    assert (launchd["ProgramArguments"][1:], launchd["Umask"]) == (["site", "run"], 0o077)
    assert launchd["EnvironmentVariables"]["ALIQUOT_HOME"].startswith(f"/Users/{launchd['UserName']}/")
    service = ElementTree.parse(DEPLOY / "windows" / "aliquot-site.xml")
    assert service.findtext("arguments") == "site run"


@on_windows
@pytest.mark.parametrize("exists", [False, True])
def test_a_home_and_its_keys_are_closed_to_everyone_else(tmp_path, exists):
    import win32security

    home = tmp_path / "home"
    if exists:
        home.mkdir()
    files.make_private_folder(home)
    files.write_private(tmp_path / "key.pem", b"secret\n")
    assert (tmp_path / "key.pem").read_bytes() == b"secret\n"
    for path in (home, tmp_path / "key.pem"):
        described = win32security.GetFileSecurity(str(path), win32security.DACL_SECURITY_INFORMATION)
        access = described.GetSecurityDescriptorDacl()
        holders = [access.GetAce(place)[2] for place in range(access.GetAceCount())]
        # Wine adds SYSTEM to every list.
        assert {win32security.LookupAccountSid(None, sid)[0] for sid in holders} - {"SYSTEM"} == {
            os.getlogin()
        }


@on_windows
def test_a_file_that_is_held_open_is_waited_for_and_never_lost(tmp_path, monkeypatch):
    files.write_private(path := tmp_path / "witness.json", b"first")
    threading.Timer(0.3, path.open("rb").close).start()
    files.write_private(path, b"second")
    monkeypatch.setattr("aliquot.windows._HELD_SECONDS", 0.2)
    with path.open("rb"), pytest.raises(PermissionError, match="open in another program"):
        files.write_private(path, b"third")
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [b"second"]
