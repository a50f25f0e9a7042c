import getpass
import io
import sys

import pytest

from aliquot.errors import AliquotError
from aliquot_server import encryption
from aliquot_server.home import CoordinatorHome
from aliquot_server.runtime import serve
from aliquot_server.simulation.processes import free_ports
from support.cli import aliquot
from support.coordinator import served
from support.studies import constant_rows, simple_study

WORDS, OTHER_WORDS = "café au lait spot", "a different passphrase"
# Made at the format's real cost, by the first release that had it. Never regenerate it.
STORED = bytes.fromhex(
    "616c6971756f742d656e637279707465642d310a0b20e9584913f9d620a270e80a8064c1439a299554be012501caffe7089b"
    "4ffb41cc637da8d4c19e172ec6079005e634cc193709c70359328888a9a3a007307dd8769f472e016e94a4"
)
REAL_COST = encryption._SCRYPT_COST


@pytest.fixture(autouse=True)
def cheap_scrypt(monkeypatch):
    monkeypatch.setattr(encryption, "_SCRYPT_COST", 16)


@pytest.fixture
def server(tmp_path):
    def run(*arguments, home="hub", words=None):
        (tmp_path / "words").write_text(f"{words}\n")
        file = ["--passphrase-file", tmp_path / "words"] if words is not None else []
        return aliquot("server", *arguments, *file, "--home", tmp_path / home)

    return run


def decrypted(content, words=WORDS):
    encryption.decrypt(io.BytesIO(content), plain := io.BytesIO(), words, "the file")
    return plain.getvalue()


def test_the_stored_format_opens_however_an_accent_is_typed(monkeypatch):
    monkeypatch.setattr(encryption, "_SCRYPT_COST", REAL_COST)
    assert decrypted(STORED, "cafe\N{COMBINING ACUTE ACCENT} au lait spot") == b"synthetic"


@pytest.mark.parametrize("size", [0, 8, 19, 24])
def test_any_change_is_called_damage_and_never_a_wrong_passphrase(monkeypatch, size):
    monkeypatch.setattr(encryption, "_BLOCK_BYTES", 8)
    encryption.encrypt(io.BytesIO(bytes(range(size))), target := io.BytesIO(), WORDS)
    whole = target.getvalue()
    assert decrypted(whole) == bytes(range(size))
    with pytest.raises(AliquotError, match="not the passphrase"):
        decrypted(whole, OTHER_WORDS)
    changed = [whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :] for at in range(len(whole))]
    changed += [whole[:at] for at in range(len(whole))] + [whole + whole[-24:]]
    if size > 16:
        changed.append(whole[:68] + whole[92:116] + whole[68:92] + whole[116:])
    for content in changed:
        with pytest.raises(AliquotError, match="damaged"):
            decrypted(content)


def test_a_protected_coordinator_serves_and_is_backed_up_and_restored(tmp_path, server, monkeypatch):
    backup, study = tmp_path / "hub.backup", simple_study()
    assert server("init", "--port", free_ports(3), "--json", words=WORDS).json["encrypted"]
    assert b"PRIVATE KEY" not in (tmp_path / "hub/authority/key.pem").read_bytes()
    assert server("invite", "north").code == server("members").code == 0
    for command in (["run"], ["backup", "--out", backup]):
        assert "Give --passphrase-file" in server(*command).err
        assert "not the passphrase of the CA's key" in server(*command, words=OTHER_WORDS).err
    assert server("backup", "--out", backup, words=WORDS).code == 0
    assert not [text for text in (b"SQLite", b"north", b"CERTIFICATE") if text in backup.read_bytes()]

    assert "Give --passphrase-file" in server("restore", backup, home="new").err
    assert "not the passphrase" in server("restore", backup, home="new", words=OTHER_WORDS).err
    assert list((tmp_path / "new").iterdir()) == []
    monkeypatch.setenv("ALIQUOT_PASSPHRASE", WORDS)
    assert server("restore", backup, "--json", home="new").json["encrypted"]

    started = []

    async def note(coordinator, _):
        started.append(coordinator)

    monkeypatch.setattr(serve, "serve_until_signalled", note)
    monkeypatch.setattr("aliquot.logs.configure_logging", lambda: None)
    assert server("run", home="new").code == 0
    with served(*started) as hub:
        site = hub.member("south")
        hub.open(study)
        site.upload(study, constant_rows(1))
        assert hub.ended(study.name).state == "released"


def test_a_passphrase_is_added_changed_and_removed_and_the_key_stays(tmp_path, server, monkeypatch):
    key, typed = tmp_path / "hub/authority/key.pem", [WORDS, OTHER_WORDS, "short", WORDS, WORDS]
    server("init")
    original = key.read_bytes()
    assert "Give --new-passphrase-file" in server("passphrase").err
    with monkeypatch.context() as terminal:
        terminal.setattr(sys.stdin, "isatty", lambda: True)
        terminal.setattr(getpass, "getpass", lambda _: typed.pop(0))
        assert "differ" in server("passphrase").err
        assert "at least 12" in server("passphrase").err
        assert key.read_bytes() == original
        assert server("passphrase").code == 0
    with monkeypatch.context() as script:
        script.setenv("ALIQUOT_NEW_PASSPHRASE", OTHER_WORDS)
        assert server("passphrase", words=WORDS).code == 0
    assert "not the passphrase" in server("passphrase", "--remove", words=WORDS).err
    protected = key.read_bytes()
    key.write_bytes(protected[:200])
    assert "damaged" in server("run", words=OTHER_WORDS).err
    key.write_bytes(protected)
    assert server("passphrase", "--remove", words=OTHER_WORDS).code == 0
    assert key.read_bytes() == original


def test_a_backup_alone_can_be_encrypted_and_an_empty_passphrase_is_refused(tmp_path, server):
    backup = tmp_path / "hub.backup"
    server("init")
    assert "Give --passphrase-file" in server("backup", "--encrypt", "--out", backup).err
    assert "must hold a passphrase" in server("backup", "--out", backup, words="").err
    assert "encrypted" in server("backup", "--out", backup, words=WORDS).out
    assert server("restore", backup, home="new", words=WORDS).code == 0
    assert CoordinatorHome.open(tmp_path / "new").authority.key is not None
    backup.write_bytes(backup.read_bytes()[:-1])
    assert "damaged" in server("restore", backup, home="third", words=WORDS).err
