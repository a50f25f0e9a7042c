"""`aliquot verify` against damage, forgery and hostile archives."""

import datetime as dt
import io
import json
import tracemalloc
import zipfile

import pytest
from hypothesis import given, settings

from aliquot.errors import AliquotError
from aliquot.release import seal
from aliquot.release.manifest import ReleaseError
from aliquot.release.verification import verify_release
from aliquot.wire import certificates
from aliquot_server.authority import Authority
from support.cli import aliquot
from support.coordinator import new_coordinator
from support.releases import build, contribution, members_of, pack, resign
from support.studies import constant_rows, mutations, simple_study

STUDY = simple_study()
HOUR = dt.timedelta(hours=1)


@pytest.fixture(scope="module")
def coordinator(tmp_path_factory):
    return new_coordinator(tmp_path_factory.mktemp("verify") / "hub")


@pytest.fixture(scope="module")
def archive(tmp_path_factory, coordinator):
    samples = [
        contribution(coordinator, STUDY, "north", constant_rows(1.5)),
        contribution(coordinator, STUDY, "south", constant_rows(2.5), may_name=False),
    ]
    return build(tmp_path_factory.mktemp("built"), coordinator, STUDY, samples)


@pytest.fixture
def dishonest(tmp_path, coordinator, archive):
    """Signs anything, as the coordinator itself."""
    key, certificate = coordinator.authority.issue_server(["localhost"], HOUR)

    def forge(changed=None, compression=zipfile.ZIP_DEFLATED, after=lambda members: members, **manifest):
        members = members_of(archive) | (changed or {})
        members = resign(members, key, certificate, coordinator.authority.certificate, **manifest)
        return pack(tmp_path / "forged.zip", after(members), key, compression)

    return forge


def refusal(path, *options):
    result = aliquot("verify", path, *options)
    assert (result.code, result.out) == (1, "")
    return result.err


def test_it_says_whose_signature_it_is(archive, coordinator):
    fingerprint = certificates.fingerprint(coordinator.authority.certificate)
    out = aliquot("verify", archive).out
    for expected in (
        "coordinator localhost",
        fingerprint,
        "named: north",
        "1 signed by",
        "Anyone can make a CA",
    ):
        assert expected in out
    as_openssl_prints = "sha256 Fingerprint=" + bytes.fromhex(fingerprint).hex(":").upper()
    result = aliquot("verify", archive, "--fingerprint", as_openssl_prints, "--json").json
    assert (result["pinned"], result["fingerprint"], result["rows"]) == (True, fingerprint, 10)
    assert "64 hexadecimal" in refusal(archive, "--fingerprint", fingerprint[:16])
    assert "64 hexadecimal" in refusal(archive, "--fingerprint", "")


def test_every_changed_byte_fails(archive):
    content = archive.read_bytes()
    for place in range(len(content)):
        changed = bytearray(content)
        changed[place] ^= 1 << place % 8
        with pytest.raises(ReleaseError):
            seal.check_seal(io.BytesIO(changed))


def other_valid_signature(content):
    return content[:-64] + f"{seal._P256_ORDER - int(content[-64:], 16):064x}".encode()


@pytest.mark.parametrize(
    "change",
    [
        lambda content: content[:10] + bytes([content[10] ^ 1]) + content[11:],
        lambda content: content + b"\0",
        lambda content: b"\0" + content,
        lambda content: content + content,
        lambda content: content[:-1],
        lambda content: content[:-128] + content[-128:].upper(),
        other_valid_signature,
        lambda _: b"",
    ],
    ids=["a header's time", "appended", "prepended", "twice", "cut", "letter case", "malleated", "empty"],
)
def test_changes_that_a_zip_reader_would_not_notice_fail(archive, tmp_path, change):
    (tmp_path / "changed.zip").write_bytes(change(archive.read_bytes()))
    assert "changed" in refusal(tmp_path / "changed.zip")


def test_a_missing_file_or_a_folder_is_explained(tmp_path):
    assert "Check the path" in refusal(tmp_path / "absent.zip")
    assert "Check the path" in refusal(tmp_path)


def test_a_stranger_cannot_seal_it_again(archive, tmp_path):
    assert "sealed again" in refusal(pack(tmp_path / "a.zip", members_of(archive), certificates.new_key()))


def test_a_member_of_the_same_ca_cannot_sign_a_release(archive, coordinator, tmp_path):
    for role in certificates.Role:
        key = certificates.new_key()
        certificate = coordinator.issue(key.public_key(), "localhost", role)
        members = resign(members_of(archive), key, certificate, coordinator.authority.certificate)
        assert "not by the coordinator" in refusal(pack(tmp_path / "a.zip", members, key))


def test_another_ca_is_refused_whether_it_names_itself_or_ours(archive, coordinator, tmp_path):
    other, ours = Authority.create(), coordinator.authority.certificate
    key, certificate = other.issue_server(["localhost"], HOUR)
    forged = pack(tmp_path / "a.zip", resign(members_of(archive), key, certificate, other.certificate), key)
    assert "another CA" in refusal(forged, "--fingerprint", certificates.fingerprint(ours))
    forged = pack(tmp_path / "b.zip", resign(members_of(archive), key, certificate, ours), key)
    assert "does not match" in refusal(forged)


def test_signing_again_unchanged_passes_so_the_refusals_below_are_for_their_changes(dishonest):
    assert aliquot("verify", dishonest(), "--json").json["unmatched_samples"] == 0


def test_the_receipts_bind_even_the_coordinator(archive, coordinator, dishonest):
    members = members_of(archive)
    receipts, rows = members["receipts.jsonl"], members["contributed.csv"]
    stricter = STUDY.replace(epsilon=0.1)
    claim = dishonest({"study.json": stricter.to_bytes()}, study_digest=stricter.digest)
    assert "for another study" in refusal(claim)
    assert "not the one" in refusal(dishonest({"study.json": stricter.to_bytes()}))
    assert "not signed by it" in refusal(dishonest({"receipts.jsonl": receipts.replace(b"north", b"east")}))
    assert "malformed" in refusal(dishonest({"receipts.jsonl": receipts.replace(b":100,", b":900,")}))
    assert "do not account" in refusal(dishonest({"receipts.jsonl": receipts.splitlines()[0]}))
    assert "claims more" in refusal(dishonest(unit="patient"))
    assert "no receipt covers" in refusal(dishonest({"contributed.csv": rows + b"9,north,1,20\n"}))
    assert "fewer contributed" in refusal(dishonest({"contributed.csv": rows.splitlines()[0]}))
    assert "do not fit" in refusal(dishonest({"contributed.csv": rows.replace(b"1.5", b"tall")}))
    swapped = dishonest({"contributed.csv": rows.replace(b"1.5", b"1.6", 1)})
    assert "may not be as their sites sent them" in aliquot("verify", swapped).out


def test_members_must_be_those_of_the_manifest(dishonest):
    assert "not the file" in refusal(dishonest(after=lambda members: members | {"pooled.csv": b"height\n"}))
    assert "not those" in refusal(dishonest(after=lambda members: members | {"../run.sh": b""}))
    assert "malformed" in refusal(dishonest({"../run.sh": b""}))
    assert "well-formed" in refusal(dishonest(after=lambda members: [("pooled.csv", b""), *members.items()]))
    assert "well-formed" in refusal(dishonest(compression=zipfile.ZIP_BZIP2))
    assert "newer Aliquot" in refusal(dishonest(format=2, something_new=True))


@pytest.mark.parametrize(
    "forgery",
    [
        lambda: {"after": lambda members: members | {"manifest.json": b" " * (32 << 20)}},
        lambda: {"changed": {"receipts.jsonl": b" " * (32 << 20)}},
        lambda: {"changed": {"study.json": b" " * (32 << 20)}},
        lambda: {"after": lambda members: members | {f"{number:060000}": b"" for number in range(200)}},
    ],
    ids=["manifest", "receipt", "study", "directory"],
)
def test_a_bomb_is_refused_in_little_memory(dishonest, forgery):
    path = dishonest(**forgery())
    tracemalloc.start()
    try:
        with pytest.raises(ReleaseError):
            verify_release(path)
        assert tracemalloc.get_traced_memory()[1] < 8 << 20
    finally:
        tracemalloc.stop()


def test_a_mangled_archive_with_a_good_seal_never_gives_a_traceback(archive, tmp_path):
    key, path = certificates.new_key(), tmp_path / "mangled.zip"
    body = pack(path, members_of(archive), key, zipfile.ZIP_STORED).read_bytes()[: -len(seal.BLANK_SEAL)]
    start = body.index(b"manifest.json")

    @settings(max_examples=200)
    @given(mutations(body[start:]))
    def check(ending):
        with path.open("w+b") as file:
            file.write(body[:start] + ending + seal.BLANK_SEAL)
            seal.seal(file, key)
        with pytest.raises(AliquotError):
            verify_release(path)

    check()


def test_the_signers_name_cannot_steer_the_terminal(archive, tmp_path):
    other, members = Authority.create(), members_of(archive)
    key = certificates.new_key()
    certificate = other.issue_member(key.public_key(), "\x1b[2Jhub", "coordinator", HOUR)
    lines = [json.loads(line) | {"proof": None} for line in members["receipts.jsonl"].splitlines()]
    members["receipts.jsonl"] = "\n".join(map(json.dumps, lines)).encode()
    out = aliquot(
        "verify", pack(tmp_path / "a.zip", resign(members, key, certificate, other.certificate), key)
    ).out
    assert "coordinator ?[2Jhub" in out
