"""The curator's forms, sent as a browser with no script would send them."""

import contextlib
import html
import logging
import re
from dataclasses import dataclass
from html.parser import HTMLParser

import httpx
import numpy as np
import pytest
import tomli_w

from aliquot.release.links import slug_of
from aliquot.wire.compatibility import UNDERSTOOD
from aliquot.wire.enrolment import join
from aliquot.wire.invite import Invite
from aliquot_server import releases
from aliquot_server.curator import Curator
from aliquot_server.web import actions
from support import omop, pressures
from support.coordinator import running_hub, wait_for
from support.failures import failing
from support.follow_ups import ODDS, Trial
from support.releases import MARKUP, awkward_study, bearer, release_rows
from support.studies import constant_rows, simple_study


class Fields(HTMLParser):
    """What the page's last form would send, untouched."""

    def __init__(self, page):
        super().__init__()
        self.values, self._area, self._select = {}, None, None
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        own = dict(attributes)
        if tag == "form":
            self.values = {}
        elif tag == "input" and own.get("type") in ("radio", "checkbox"):
            if "checked" in own:
                self.values.setdefault(own.get("name"), []).append(own.get("value"))
        elif tag == "input" and own.get("type") != "file":
            self.values[own["name"]] = own.get("value", "")
        elif tag == "option" and "selected" in own:
            self.values[self._select] = own["value"]
        self._area = own["name"] if tag == "textarea" else None
        self._select = own["name"] if tag == "select" else self._select

    def handle_data(self, text):
        if self._area:
            self.values[self._area], self._area = text.removeprefix("\n"), None


@dataclass
class Browser:
    web: httpx.Client

    def send(self, page, files=None, **typed):
        """Fill in and send the form at a path, or that of a response."""
        page = self.web.get(page) if isinstance(page, str) else page
        return self.web.post(page.url.path, data=Fields(page.text).values | typed, files=files)

    def does(self, page, **typed):
        response = self.send(page, **typed)
        assert response.history, alert(response)
        return response


def alert(response):
    found = re.search(r'role="alert">(.*?)</p>', response.text, re.DOTALL)
    return found and html.unescape(found[1])


def toml_of(study):
    return tomli_w.dumps(study.model_dump(mode="json", exclude_defaults=True))


@contextlib.contextmanager
def signed_in(hub, holder="curator", manage=True):
    url, token = hub.coordinator.config.public_web_url, Curator(hub.home).issue_token(holder, manage=manage)
    with httpx.Client(base_url=url, trust_env=False, follow_redirects=True, verify=False) as web:
        Browser(web).does("/login", token=token["token"])
        yield Browser(web)


@pytest.fixture(scope="module")
def hub(tmp_path_factory):
    with running_hub(tmp_path_factory.mktemp("pages")) as hub:
        release_rows(hub, {"north": constant_rows(3, rows=20)})
        yield hub


@pytest.fixture(scope="module")
def browser(hub):
    with signed_in(hub) as browser:
        yield browser


PATHS = [route.path.format(study="heights", member="north", number=1) for route in actions.ROUTES]


def statuses(web, **options):
    form = {"form_key": web.cookies.get("aliquot_form", ""), "name": "x", "role": "site", "expires": "1d"}
    return {
        web.request(method, path, data=form if method == "POST" else None, **options).status_code
        for path in PATHS
        for method in ("GET", "POST")
    }


def test_only_a_session_from_a_token_that_manages_may_act(hub):
    for holder in ("guest", "curator"):
        with signed_in(hub, holder, manage=False) as reader:
            assert statuses(reader.web) == {403}
            assert "/manage/" not in (page := reader.web.get("/curator").text)
    assert "aliquot release token curator --manage" in page
    hub.member("deputy", "curator")
    with signed_in(hub, "deputy") as deputy:
        token = Curator(hub.home).issue_token("deputy", manage=True)["token"]
        assert statuses(deputy.web, headers=bearer(token)) == {403}
        form = deputy.web.get("/manage/invite")
        assert "your own name" in alert(deputy.send("/manage/revoke/deputy"))
        Curator(hub.home).revoke("deputy")
        assert deputy.send(form, name="x").status_code == 401
        assert statuses(deputy.web) == {401}
    assert "x" not in [each["name"] for each in Curator(hub.home).members()["invites"]]


@pytest.mark.parametrize("path", PATHS)
def test_a_form_from_another_site_is_refused(browser, path):
    key = {"form_key": browser.web.cookies["aliquot_form"]}
    for options in (
        {"data": {"form_key": "0" * 32}},
        {"data": key, "headers": {"Sec-Fetch-Site": "same-site"}},
    ):
        response = browser.web.post(path, **options)
        assert (response.status_code, "did not come from this site" in response.text) == (403, True)


def test_an_invite_is_shown_once_and_replaced_only_when_confirmed(hub, browser, tmp_path, caplog):
    caplog.set_level(logging.INFO, "aliquot")
    wrong = browser.send("/manage/invite", name=MARKUP, expires="a week")
    assert (wrong.status_code, Fields(wrong.text).values["name"]) == (400, MARKUP)
    assert "12h or 7d" in alert(wrong)
    invite = re.search(r"aliquot1_[\w-]+", browser.send(wrong, expires="7d").text)[0]
    again = browser.send("/manage/invite", name=MARKUP)
    assert "will stop working" in alert(again)
    assert "can revoke you" in alert(browser.send(again, name="boss", role="curator"))
    assert [record.message for record in caplog.records].count("invited") == 1
    join(Invite.decode(invite), tmp_path)
    page = browser.web.get("/curator").text
    assert "not connected" in page.partition(html.escape(MARKUP))[2].partition("</tr>")[0]
    assert MARKUP not in page
    assert invite not in page
    assert "aliquot1_" in browser.send(browser.send("/manage/invite", name=MARKUP)).text
    browser.does(f"/manage/revoke/{slug_of(MARKUP)}")
    found = Curator(hub.home).members()
    assert [each["standing"] for each in found["members"] if each["name"] == MARKUP] == ["revoked"]
    assert found["invites"] == []


def test_a_faulty_upload_comes_back_as_text_to_mend(hub, browser):
    text = toml_of(simple_study("uploaded"))
    faulty = {"file": ("s.toml", text.replace("epsilon", "epsilom").encode("utf-16"))}
    response = browser.send("/manage/propose", files=faulty, purpose=MARKUP, sites=["north"], deadline="36h")
    assert "epsilom" in alert(response)
    mended = Fields(response.text).values["study"].replace("epsilom", "epsilon")
    assert "Nothing is spent" in browser.does(response, study=mended).text
    status = hub.status("uploaded")
    assert (status.state, status.purpose, status.digest) == (
        "proposed",
        MARKUP,
        simple_study("uploaded").digest,
    )
    kept = Fields(browser.web.get("/curator/uploaded/amend").text).values
    assert (kept["sites"], kept["deadline"], kept["review"]) == (["north"], "36h", ["True"])
    assert "0 of 1 approved" in browser.web.get("/curator").text
    assert "take its place" in alert(browser.send("/manage/propose", study=text))


@pytest.mark.parametrize(
    ("typed", "why"),
    [
        ({"study": " "}, "There is no study"),
        ({"study": "name ="}, "not valid TOML"),
        ({"files": {"file": ("t.csv", b"1," * 600_000)}}, "not a table"),
        ({"files": {"file": ("t.xls", b"\xd0\xcf")}}, "not UTF-8"),
        ({"quorum": "two"}, "whole number"),
        ({"quorum": "0"}, "at least 1"),
        ({"sites": ["nowhere"]}, "No site named"),
        ({"access": "all"}, "who may download"),
        ({"contact": "x" * 301}, "300 characters"),
    ],
)
def test_a_bad_proposal_is_explained_and_kept(browser, typed, why):
    response = browser.send(
        "/manage/propose", **{"study": toml_of(simple_study("bad")), "purpose": "Mine"} | typed
    )
    assert why in alert(response)
    assert Fields(response.text).values["purpose"] == "Mine"


def test_an_awkward_study_is_amended_opened_cancelled_and_proposed_again(hub, browser):
    study = awkward_study()
    base = f"/curator/{slug_of(study.name)}"
    browser.does("/manage/propose", study=toml_of(study), purpose=MARKUP, terms=MARKUP)
    for path in ("", "/amend", "/open", "/cancel", "/describe", "/admit", "/revise", "/access"):
        page = browser.web.get(base + path)
        assert (page.status_code, MARKUP in page.text, study.name in page.text) == (200, False, False)
    browser.does(f"{base}/amend")
    assert hub.status(study.name).digest == study.digest
    assert "keeps its name" in alert(browser.send(f"{base}/amend", study=toml_of(simple_study("other"))))
    read_earlier = browser.web.get(f"{base}/open")
    browser.does(f"{base}/amend", study=toml_of(study.replace(epsilon=9.0)))
    stale = browser.send(read_earlier)
    assert ("has changed" in alert(stale), "ε = 9" in stale.text) == (True, True)
    assert hub.status(study.name).state == "proposed"
    browser.does(stale)
    assert hub.status(study.name).state in ("approving", "open")
    assert "Cancelled" in browser.does(f"{base}/cancel").text
    browser.does(f"{base}/amend")
    assert hub.status(study.name).state == "proposed"
    assert Fields(browser.web.get(f"{base}/describe").text).values["terms"] == MARKUP


def test_a_study_is_reviewed_released_and_revised(hub, browser):
    study, sites = simple_study("reviewed"), {name: hub.member(name) for name in ("east", "west", "late")}
    hub.open(study, sites=["east", "west"], review=True)
    stop_waiting = browser.web.get("/curator/reviewed/close")
    for name in ("east", "west"):
        sites[name].upload(study, constant_rows(3, rows=20))
    assert hub.ended("reviewed").phase == "review"
    assert "has changed" in alert(browser.send(stop_waiting))
    assert "Choose a site" in alert(browser.send("/curator/reviewed/revise"))
    browser.does("/curator/reviewed/revise?site=west")
    browser.does("/curator/reviewed/describe", terms="Research only.\r\nNo resale.")
    browser.does("/curator/reviewed/close", note="The first")
    assert hub.ended("reviewed").version == 1
    page = browser.web.get("/studies/reviewed").text
    assert ("Research only.\nNo resale." in page, "The first" in page) == (True, True)
    browser.does("/curator/reviewed/admit", site="late")
    sites["late"].upload(study, constant_rows(3, rows=20))
    browser.does("/curator/reviewed/revise", change="late")
    wait_for(lambda: hub.status("reviewed").version == 2)
    assert [each["sites"] for each in Curator(hub.home).releases("reviewed")["releases"]] == [2, 1]


def test_access_narrows_at_once_and_widens_when_confirmed(hub, browser):
    curator = Curator(hub.home)
    curator.issue_token("reader")
    browser.does("/curator/heights/access", access="listed", grant="reader\r\n")
    warned = browser.send("/curator/heights/access", access="public", ungrant=["reader"])
    assert "cannot be recalled" in alert(warned)
    assert curator.access("heights") == {"access": "listed", "granted": ["reader"], "unknown": []}
    browser.does(warned)
    assert curator.access("heights") == {"access": "public", "granted": [], "unknown": []}


def test_a_release_is_withdrawn_and_offered_again(browser):
    browser.does("/curator/heights/withdraw", reason="Wrong units")
    assert ">Withdrawn<" in browser.web.get("/curator").text
    assert "Wrong units" in browser.web.get("/studies/heights/v1/pooled.csv").text
    browser.does("/curator/heights/withdraw")
    assert browser.web.get("/studies/heights/v1/pooled.csv").status_code == 200


@pytest.mark.full
def test_a_follow_up_is_declined_and_then_accepted(tmp_path):
    with running_hub(tmp_path) as hub, signed_in(hub) as browser:
        Trial.released(hub).ask(ODDS)
        assert "/curator/trial/follow-ups/1/decline" in browser.web.get("/curator").text
        assert (
            "Asked before" in browser.does("/curator/trial/follow-ups/1/decline", reason="Asked before").text
        )
        assert "A follow-up of" in browser.does("/curator/trial/follow-ups/1/accept").text
        assert browser.web.get("/curator/trial/follow-ups/2/accept").status_code == 404


def test_a_cohorts_study_is_shown_in_words_and_amended_to_the_same_digest(hub, browser):
    study = omop.cohort_study()
    Curator(hub.home).propose(study)
    assert "index is the day" in browser.web.get(f"/curator/{study.name}").text
    assert "-inf" in browser.web.get(f"/curator/{study.name}/amend").text
    browser.does(f"/curator/{slug_of(study.name)}/amend")
    assert hub.status(study.name).digest == study.digest


def test_a_cohorts_release_shows_its_definition_and_each_sites_data_model(hub, browser):
    study, site = omop.cohort_study().replace(name="recorded", rounds=1), hub.member("records")
    hub.open(study, sites=["records"])
    rows = np.tile([column.lower for column in study.columns], (50, 1))
    site.answer(study, rows, private_count=True, data_model="omop", understood=UNDERSTOOD)
    assert hub.ended(study.name).state == "released"
    page = browser.web.get("/studies/recorded/v1").text
    assert "index is the day" in page
    assert '<span class="badge">OMOP</span>' in page


@pytest.mark.full
def test_the_link_beside_a_flag_leaves_out_only_its_round(tmp_path):
    with running_hub(tmp_path) as hub, signed_in(hub) as browser:
        study, sites = pressures.STUDY, {name: hub.member(name) for name in ("north", "south", "west")}
        hub.open(study, review=True)
        for number in (1, 2):
            for seed, (name, site) in enumerate(sites.items()):
                table = pressures.patients(2_000, seed)
                table = pressures.in_kilopascals(table) if (name, number) == ("south", 1) else table
                site.answer(study, table, number, seed=10 * number + seed)
        hub.ended(study.name)
        page = browser.web.get(f"/curator/{study.name}").text
        link = re.search(r'href="([^"]+)" aria-label="Leave out round 1: south"', page)[1]
        assert "Flags" not in browser.does(html.unescape(link)).text
        assert [(each.site, each.round) for each in hub.status(study.name).answers if each.excluded] == [
            ("south", 1)
        ]


def test_a_release_that_was_given_up_is_tried_again_from_its_page(hub, browser):
    study, site = simple_study("stalled"), hub.member("stalled-site")
    hub.open(study, sites=["stalled-site"])
    with failing(releases, "build_release", MemoryError()):
        site.upload(study, constant_rows(1))
        hub.ended(study.name)
    page = browser.web.get("/curator/stalled").text
    assert ("out of memory" in page, "Try again" in page) == (True, True)
    browser.does("/curator/stalled/close")
    assert hub.ended(study.name).version == 1
