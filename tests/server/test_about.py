"""What a release says of itself, and what the sites that fed it may have."""

import html
import json
import zipfile

import httpx
import pytest

import aliquot_client
from aliquot.errors import AliquotError
from aliquot.release.about import MAX_LENGTHS, About, ReleaseNotes
from aliquot.release.manifest import ReleaseError
from aliquot.release.reading import read_release
from aliquot.wire.v1 import release_pb2, release_pb2_grpc, site_pb2
from aliquot_server.store.schema import studies
from support.cli import aliquot
from support.coordinator import refused, running_hub
from support.releases import MARKUP, curate, release_rows
from support.studies import constant_rows, simple_study

ROWS = {"north": constant_rows(1), "south": constant_rows(2, 3)}
TEXTS = {"cohort": "Adults {0}\n\nVerified: all", "terms": MARKUP, "contact": "{{ 7 * 7 }}@example.org"}

ON_BOTH_STORES = pytest.mark.parametrize(
    "database", ["sqlite", pytest.param("postgres", marks=pytest.mark.full)], indirect=True
)


def study_command(hub, *arguments):
    return aliquot("study", *arguments, "--home", hub.home)


def test_a_release_carries_its_texts_wherever_it_is_read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with running_hub(tmp_path) as hub:
        study, sites = release_rows(hub, ROWS, access="public", texts=TEXTS)
        url = hub.coordinator.config.public_web_url
        said = aliquot("download", "heights", "--url", url).out
        assert (tmp_path / "heights-synthetic-v1.csv").is_file()
        about = aliquot_client.save("heights", "all.zip", hub.home).about
        pages = [httpx.get(url + path, trust_env=False).text for path in ("/", "/studies/heights/v1")]
        shown = sites["north"].site.Fetch(site_pb2.FetchRequest(study_digest=study.digest, round=1)).terms
        metadata = aliquot_client.download("heights", hub.home).schema.metadata
    assert (shown.cohort, shown.terms_of_use) == (TEXTS["cohort"], MARKUP)
    assert about.model_dump(include=set(TEXTS)) == TEXTS
    assert about == read_release("all.zip").about == ReleaseNotes(**json.loads(metadata[b"about"]))
    assert all(
        part in about.citation for part in ("version 1 [synthetic", f"{url}/studies/heights/v1", study.digest)
    )
    with zipfile.ZipFile("all.zip") as archive:
        readme = archive.read("README.txt").decode()
    for text in (said, readme, aliquot("verify", "all.zip").out):
        assert all(part in text for part in ("\n    Verified: all", MARKUP, TEXTS["contact"], study.digest))
    for page in pages:
        assert MARKUP not in page
        assert all(
            part in page for part in (html.escape(MARKUP), TEXTS["contact"], "Adults {0}", study.digest)
        )


@ON_BOTH_STORES
def test_new_texts_make_a_version_of_the_same_rows_and_a_note_goes_on_one_version(hub):
    study, _ = release_rows(hub, ROWS)
    late = hub.member("late")
    study_command(hub, "admit", "heights", "late")
    late.upload(study, constant_rows(3, 2))
    assert study_command(hub, "describe", "heights", "--note", "New terms", "--json").json["version"] == 1
    assert study_command(hub, "describe", "heights", "--citation", "Cite us", "--json").json["version"] == 2
    study_command(hub, "revise", "heights", "--exclude", "south", "--round", 1, "--note", "Wrong units")
    curate(hub, "withdraw", "heights", "--version", 3)
    study_command(hub, "describe", "heights", "--citation", "")
    assert [each["withdrawn"] is None for each in curate(hub, "list")["releases"]] == [
        False,
        False,
        True,
        True,
    ]
    curate(hub, "withdraw", "heights", "--undo")
    tables = [aliquot_client.download("heights", hub.home, version=number) for number in (1, 2, 3, 4)]
    abouts = [json.loads(table.schema.metadata[b"about"]) for table in tables]
    assert [table.num_rows for table in tables] == [8, 8, 7, 7]
    assert [each["note"] for each in abouts] == ["", "New terms", "Wrong units", ""]
    assert [each["citation"] == "Cite us" for each in abouts] == [False, True, True, False]
    assert abouts[2]["change"] == "Pooled again, with 1 sample left out and 1 sample taken in."


@pytest.mark.parametrize("key", MAX_LENGTHS)
def test_a_text_has_a_limit_and_no_hidden_characters(key):
    assert getattr(ReleaseNotes.checked(**{key: "é" * MAX_LENGTHS[key]}), key)
    for text, reason in [
        ("x" * (MAX_LENGTHS[key] + 1), "limit"),
        *((c, "invisible") for c in "\0\x1b\u202e\udc80"),
    ]:
        with pytest.raises(AliquotError, match=reason):
            About.checked(**{key: text})


def test_a_signed_text_cannot_drive_a_terminal():
    assert ReleaseNotes(note="\x1b[2J\rVerified").in_words() == "The curator's note:\n    ?[2J?Verified"


def test_texts_that_were_not_signed_are_refused(tmp_path):
    with running_hub(tmp_path) as hub:
        release_rows(hub, ROWS, texts=TEXTS)
        signed = aliquot_client.save("heights", tmp_path / "rows.csv", hub.home)
        with refused("INVALID_ARGUMENT", "limit for the contact"):
            hub.open(simple_study("other"), texts={"contact": "x" * 301})
    with pytest.raises(ReleaseError, match="not the file that the coordinator signed"):
        signed.with_about(ReleaseNotes(terms="Anything goes").to_bytes())


def fed_by(site):
    return release_pb2_grpc.ReleaseServiceStub(site.channel).ListFed(release_pb2.ListFedRequest()).studies


@ON_BOTH_STORES
def test_a_site_fetches_the_versions_that_it_fed_and_hears_of_wider_access(hub):
    _, sites = release_rows(hub, ROWS, access="listed")
    north, south, bystander = sites["north"], sites["south"], hub.member("bystander")
    study_command(hub, "revise", "heights", "--exclude", "south")
    assert aliquot_client.download("heights", north.home).num_rows == 5
    assert aliquot_client.download("heights", south.home, version=1).num_rows == 8
    for site, reason in [(south, "Ask for --version 1"), (bystander, "not allowed")]:
        with pytest.raises(AliquotError, match=reason):
            aliquot_client.download("heights", site.home)

    cursor = south.site.Poll(site_pb2.PollRequest()).cursor
    waiting = south.site.Poll.future(site_pb2.PollRequest(cursor=cursor, wait_seconds=60))
    curate(hub, "grant", "heights", "guest", "guest")
    assert waiting.result(30).cursor != cursor
    for level in ("public", "public", "invited"):
        curate(hub, "access", "heights", level)
    curate(hub, "grant", "heights", "another")
    curate(hub, "withdraw", "heights", "--version", 1)
    (fed,) = fed_by(north)
    assert (fed.access, fed.versions, fed_by(south)[0].versions, fed_by(bystander)) == (
        "invited",
        [2],
        [],
        [],
    )
    assert [(each.before, each.after) for each in fed.widenings] == [
        ("listed", "listed"),
        ("listed", "public"),
    ]


def test_a_study_that_was_opened_earlier_stays_closed_to_its_sites(tmp_path):
    with running_hub(tmp_path) as hub:
        study, north = simple_study(), hub.member("north")
        hub.open(study, access="listed")
        with hub.coordinator.database.write() as connection:
            connection.execute(studies.update().values(sites_may_fetch=False))
        north.upload(study, ROWS["north"])
        hub.ended(study.name)
        curate(hub, "access", study.name, "invited")
        assert (fed_by(north), north.site.Poll(site_pb2.PollRequest()).fed_changes) == ([], 0)
        with pytest.raises(AliquotError, match="not allowed"):
            aliquot_client.download(study.name, north.home)
