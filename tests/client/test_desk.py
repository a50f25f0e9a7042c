"""The steward's desk over real HTTP, beside a real daemon's ledger."""

import json
import re
import signal
import socket
import subprocess
import threading

import grpc
import httpx
import psutil
import pytest

from aliquot_client import sources
from aliquot_client.desk import serving
from aliquot_client.steward import request_check
from support.cli import COMMAND
from support.desk import at_the_desk, running_desk, text_of
from support.omop import VOCABULARY, cohort_study, merged, patient, write_csv
from support.site import MARKER, small_study, write_ward

STUDY = small_study(description="<script>alert(1)</script> outcomes")
PAGE = f"/requests/{STUDY.digest}"


@pytest.fixture
def waiting(site, fake):
    site.add(auto=False)
    fake.offer(STUDY)
    site.once()
    return site


@pytest.fixture
def steward(waiting):
    with at_the_desk(waiting.home) as steward:
        yield steward


def test_the_link_works_once_and_nothing_is_shown_without_it(waiting):
    with running_desk(waiting.home) as link, httpx.Client(trust_env=False) as client:
        origin = link.partition("/login")[0]
        for address in (origin + "/", origin + PAGE, origin + "/login", link[:-1], link + "é"):
            response = client.get(address)
            assert response.status_code == 401
            assert not re.search("north|stroke|/desk/", response.text)
        first = client.get(link)
        root = first.headers["Location"]
        assert f"Path={root[:-1]};" in first.headers["Set-Cookie"]
        assert "HttpOnly" in first.headers["Set-Cookie"]
        page = client.get(origin + root)
        assert "stroke" in page.text
        assert page.headers["Cache-Control"] == "no-store"
        assert "default-src 'none'" in page.headers["Content-Security-Policy"]
        for address in (link, origin + "/login?key=", origin + root):
            assert httpx.get(address, trust_env=False).status_code == 401


def test_no_other_site_or_host_name_can_act(waiting, steward):
    for headers, fields, status in [
        ({"Host": "rebound.example:8460"}, {}, 421),
        ({"Host": "127.0.0.1.rebound.example"}, {}, 421),
        ({"Origin": "http://127.0.0.1:1"}, {}, 403),
        ({"Origin": "null"}, {}, 403),
        ({"Sec-Fetch-Site": "same-site"}, {}, 403),
        ({}, {"form_key": ""}, 403),
        ({}, {"note": "x" * 70_000}, 413),
    ]:
        assert steward.post(PAGE + "/approve", headers, **fields).status_code == status, headers
    assert steward.client.get(f"{steward.root}{PAGE}/approve").status_code == 405
    assert steward.client.get(steward.root + "/", headers={"Host": "rebound.example"}).status_code == 421
    assert steward.client.get(f"{steward.root}/requests/stroke").status_code == 404
    assert waiting.request()["state"] == "pending"


def test_a_request_is_shown_whole_and_a_refused_form_keeps_what_was_typed(waiting, steward, fake):
    assert "<script>alert" not in steward.client.get(steward.root + PAGE).text
    text = steward.read(PAGE)
    for words in (
        "<script>alert(1)</script>",
        "from 18 to 100",
        "'female', 'male'",
        "Who may download",
        "afterwards",
    ):
        assert words in text
    refused = steward.post(PAGE + "/approve", reference="R" * 201, note="kept words")
    assert refused.status_code == 409
    assert all(words in text_of(refused) for words in ("longer than 200", "kept words"))
    assert "changed since it was shown" in text_of(steward.post(PAGE + "/approve", terms_digest="other"))
    assert waiting.request()["state"] == "pending"
    assert "Rejected by steward" in text_of(steward.post(PAGE + "/reject", reference="EC-7", note="too wide"))
    waiting.once()
    assert fake.reasons[-1] == "REJECTED"
    assert waiting.request()["decision"]["note"] == "too wide"


@pytest.mark.full
def test_a_slow_check_holds_up_no_page(steward, monkeypatch):
    may_end, check = threading.Event(), request_check.check_request
    monkeypatch.setattr(request_check, "check_request", lambda *a, **k: may_end.wait() and check(*a, **k))
    assert "You can leave this page" in text_of(steward.post(PAGE + "/check"))
    assert "Waiting for you" in steward.read()
    may_end.set()
    text = steward.have_read(STUDY, "check")
    assert "120 rows. These figures are exact" in text
    assert MARKER in text


def test_no_figure_of_the_selected_patients_is_shown(site, fake):
    site.add(auto=False)
    fake.offer(study := small_study(where="age > 50"))
    site.once()
    with at_the_desk(site.home) as steward:
        text = steward.have_read(study, "check")
        assert "age > 50" in text
        assert "no figure is shown" in text
        assert not re.search(f"Clamped|{MARKER}", text)
        steward.post(f"/requests/{study.digest}/approve")
        site.once()
        assert "age > 50" in steward.read(f"/requests/{study.digest}/record")
        text = steward.have_read(study, "plots")
    assert "mean" in text
    assert "Real" not in text


@pytest.mark.full
def test_a_cohort_is_shown_in_words_and_its_records_are_opened_by_no_page(site, fake, tmp_path, monkeypatch):
    records = write_csv(merged(VOCABULARY, *(patient(id, bled=id) for id in range(1, 20))), tmp_path / "cdm")
    site.add("--set", "vocabulary=complete", file=records, auto=False)
    fake.offer(study := cohort_study())
    site.once()
    with at_the_desk(site.home) as steward, monkeypatch.context() as patch:
        patch.setattr(sources, "read", None)
        assert "your vocabulary’s names" in steward.have_read(study, "check")
        patch.setattr(sources, "cohort_in_words", None)
        assert study.name in steward.read()
        assert "Its policy" in steward.read("/tables/ward")
        for page in ("", "/record"):
            assert "earliest record of" in steward.read(f"/requests/{study.digest}{page}")


def test_the_record_has_no_exact_count_and_the_plots_have_the_real_rows(site, fake):
    site.add("--exact-count", file=write_ward(site.file, rows=1_234), auto=False)
    fake.offer(STUDY)
    site.once()
    with at_the_desk(site.home) as steward:
        assert "nothing has been spent" in steward.read(PAGE + "/record")
        steward.post(PAGE + "/approve", reference="EC-7")
        site.once()
        assert "Real rows 1,234" in steward.have_read(STUDY, "plots")
        record, (receipt,) = steward.read(PAGE + "/record"), fake.uploaded
        assert "33.3% used" in steward.read("/tables/ward")
    for words in (
        "outcomes",
        "Who may download",
        "from 18 to 100",
        "epsilon 1,",
        "EC-7",
        receipt.sample_digest,
    ):
        assert words in record
    assert not re.search(rf"\b(1,?234|{receipt.rows_out:,}|{MARKER})\b", record)


@pytest.mark.full
def test_the_record_keeps_the_approval_under_which_rows_left(site, fake):
    site.add(auto=False)
    fake.offer(study := small_study(rounds=2), purpose="An audit", access="listed")
    site.once()
    site.ok("approve", "stroke", "--reference", "EC-7")
    site.once()
    fake.offer(study, 2, purpose="Marketing", access="public")
    site.once()
    with at_the_desk(site.home) as steward:
        decided = steward.read(f"/requests/{study.digest}/record").partition("No decision stands")[2]
    for words in ("Approved by", "EC-7", "An audit", "researchers whom they name", "changed after"):
        assert words in decided
    assert "Marketing" not in decided


@pytest.mark.full
def test_a_paused_table_and_an_invalid_study_are_shown(site, fake):
    site.add()
    site.file.unlink()
    fake.offer(STUDY)
    fake.offer(b"{", digest="a" * 64)
    site.once()
    with at_the_desk(site.home) as steward:
        for path in ("/", "/tables/ward"):
            assert "The table ward is paused" in steward.read(path)
        assert "ward.csv" in steward.have_read(STUDY, "check").partition("How your table reads")[2]
        for page in ("", "/sent", "/record"):
            assert "Invalid study aaaaaaaaaaaa" in steward.read(f"/requests/{'a' * 64}{page}")


@pytest.mark.full
def test_a_held_sample_is_decided_at_the_desk(site, fake):
    site.add()
    fake.failures["Upload"] = (grpc.StatusCode.INTERNAL, "later")
    fake.offer(STUDY)
    site("run", "--once", "--wait", 0)
    write_ward(site.file, seed=1)
    with at_the_desk(site.home) as steward:
        assert "Held back" in steward.read().partition("Tables and budgets")[0]
        steward.post(PAGE + "/discard-held")
    assert site.request()["samples"][0]["state"] == "discarded"


@pytest.mark.full
def test_a_forgotten_desk_closes_and_a_wrong_home_or_port_is_refused(waiting, monkeypatch, tmp_path):
    monkeypatch.setattr(serving, "OPEN_HOURS", 0)
    serving.DeskServer(waiting.home, 0, "steward").serve_until_closed()
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "choose another --port" in waiting.refused("web", "--port", taken.getsockname()[1])
    waiting.home = tmp_path / "nowhere"
    assert "Give the right --home" in waiting.refused("web")


@pytest.mark.full
def test_the_command_listens_on_loopback_alone_and_logs_no_secret(waiting):
    command = [*COMMAND, "site", "web", "--port", "0", "--json", "--home", waiting.home]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as desk:
        try:
            link = json.loads(desk.stdout.readline())["link"]
            assert [each.laddr.ip for each in psutil.Process(desk.pid).net_connections()] == ["127.0.0.1"]
            assert httpx.get(link, trust_env=False).status_code == 303
        finally:
            desk.send_signal(signal.SIGTERM)
        assert (len(desk.communicate()[1].splitlines()), desk.returncode) == (1, 0)
