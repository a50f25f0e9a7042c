"""The pages in real Chromium."""

import numpy as np
import pytest

from aliquot.release.links import release_path, slug_of
from aliquot.rows import ArrayRows
from aliquot.tables.write import write_table
from aliquot_server.curator import Curator
from support.browser import DESKTOP, PHONE, look_at, running_browser
from support.cli import aliquot
from support.coordinator import running_hub
from support.follow_ups import ODDS, STUDY, Trial
from support.releases import MARKUP, awkward_study, awkward_table, curate
from support.studies import mixed_study, mixed_table, simple_study

AWKWARD = awkward_study()


@pytest.fixture(scope="module")
def browser():
    with running_browser() as browser:
        yield browser


@pytest.fixture(scope="module")
def hub(tmp_path_factory, browser):
    with running_hub(tmp_path_factory.mktemp("browser")) as hub:
        hub.run_study(mixed_study(), {"north": mixed_table(1_500), "south": mixed_table(900, seed=1)})
        hub.run_study(AWKWARD, {MARKUP: awkward_table(300)}, access="listed")
        yield hub


@pytest.fixture
def page(browser, hub):
    """Fails its test on a dialog, a script error, a breach of the CSP or a request to anywhere else."""
    url, troubles = hub.coordinator.config.public_web_url, []
    page = browser.new_page(base_url=url, viewport=DESKTOP)
    page.on("dialog", lambda dialog: (troubles.append(dialog), dialog.dismiss()))
    page.on("pageerror", lambda error: troubles.append(error))
    page.on("console", lambda note: "Content Security Policy" in note.text and troubles.append(note.text))
    page.on("request", lambda request: request.url.startswith((url, "file:")) or troubles.append(request))
    yield page
    page.close()
    assert not troubles


def sign_in(page, hub, holder):
    page.get_by_label("Token").fill(curate(hub, "token", holder)["token"])
    page.keyboard.press("Enter")
    page.get_by_role("button", name="Sign out").wait_for()


def tab_to(page, text):
    for _ in range(15):
        page.keyboard.press("Tab")
        if page.evaluate("document.activeElement.textContent").startswith(text):
            assert page.evaluate("getComputedStyle(document.activeElement).outlineStyle") == "solid"
            return
    pytest.fail(f"the keyboard does not reach {text}")


def overflow(page):
    return page.evaluate("document.documentElement.scrollWidth - document.documentElement.clientWidth")


def test_a_researcher_signs_in_opens_a_release_and_downloads_by_keyboard(page, hub, tmp_path):
    page.goto("/")
    assert "No study is public" in page.inner_text("main")
    tab_to(page, "Sign in")
    page.keyboard.press("Enter")
    sign_in(page, hub, "reader")
    tab_to(page, "wards")
    page.keyboard.press("Enter")
    page.wait_for_url("**/studies/wards")
    text = page.inner_text("main")
    for expected in (
        "2,400",
        "Effective rows",
        "at most 54.8%",
        "north",
        "Not fit for",
        "surgical",
        "read.csv",
    ):
        assert expected in text
    assert page.locator("figure").count() == 5
    assert page.locator(".heat tbody td").count() == 10
    assert page.locator("#preview tbody tr").count() == 10
    tab_to(page, "Signed zip")
    with page.expect_download() as started:
        page.keyboard.press("Enter")
    assert started.value.suggested_filename == "wards-synthetic-v1.zip"
    started.value.save_as(tmp_path / "wards.zip")
    assert aliquot("verify", tmp_path / "wards.zip", "--json").json["rows"] == 2_400
    assert curate(hub, "downloads")["downloads"][0]["holder"] == "reader"


def test_without_access_a_visitor_is_refused(page, hub):
    assert page.goto("/studies/wards/v1/pooled.csv").status == 401
    page.get_by_label("Token").fill("aqt1_wrong")
    page.keyboard.press("Enter")
    assert "unknown here" in page.get_by_role("alert").inner_text()
    sign_in(page, hub, "visitor")
    assert page.inner_text("h1") == "wards"
    for path in (release_path(AWKWARD.name, 1), "/curator"):
        assert (page.goto(path).status, page.inner_text("h1")) == (403, "No access")
    curate(hub, "revoke", "visitor")
    assert (page.goto("/studies/wards").status, page.inner_text("h1")) == (401, "Sign in")


def test_awkward_text_stays_text_and_every_page_fits_a_phone(page, hub, tmp_path):
    page.set_viewport_size(PHONE)
    page.goto("/login")
    sign_in(page, hub, "curator")
    write_table(AWKWARD, ArrayRows(awkward_table(50)), table := tmp_path / "table.parquet")
    assert aliquot("report", table, table, "--out", tmp_path / "report.html").code == 0
    release = release_path(AWKWARD.name, 1)
    for path in (
        "/",
        "/curator",
        "/curator/" + release.split("/")[2],
        (tmp_path / "report.html").as_uri(),
        release,
    ):
        assert page.goto(path).ok
        assert MARKUP in page.inner_text("main")
        assert page.evaluate("getComputedStyle(document.body).margin") == "0px", "the style was not applied"
        assert overflow(page) == 0, path
    assert page.inner_text("h1") == AWKWARD.name
    page.get_by_role("button", name="Sign out").click()
    page.get_by_text("No study is public").wait_for()


def test_the_curator_sees_answers_and_a_far_site_as_they_come_in(page, hub):
    study, sites = simple_study(), {name: hub.member(name) for name in ("east", "west", "inches")}
    hub.open(study, sites=list(sites), review=True)
    page.clock.install()
    page.goto("/curator")
    sign_in(page, hub, "curator")
    assert "0 of 3" in page.inner_text("#studies")
    assert "not connected" in page.locator("#sites tr", has_text="inches").inner_text()
    page.get_by_role("link", name="heights").click()
    page.get_by_text("3 not answered").wait_for()
    page.wait_for_load_state()
    generator = np.random.default_rng(0)
    for site, mean in zip(sites.values(), (170, 171, 67), strict=True):
        site.upload(study, generator.normal(mean, 5, (100, 1)))
    hub.ended(study.name)
    page.clock.fast_forward(3_000)
    page.get_by_text("3 contributed").wait_for()
    assert "Held for review" in page.inner_text("#state")
    assert "check its units" in page.locator("#state tr", has_text="inches").inner_text()


@pytest.mark.full
def test_a_reader_on_a_phone_with_no_script_asks_a_question_and_reads_its_forest_plot(browser, tmp_path):
    with running_hub(tmp_path) as hub:
        trial = Trial.released(hub, STUDY.replace(questions=[ODDS | {"name": "W" * 100}]), access="public")
        url = hub.coordinator.config.public_web_url
        page = browser.new_page(base_url=url, viewport=PHONE, java_script_enabled=False)
        page.goto("/studies/trial")
        page.get_by_role("link", name="Sign in to ask").click()
        sign_in(page, hub, "reader")
        for label, text in {"Name": MARKUP, "Outcome": "died", "Terms to estimate": "aeg / 10"}.items():
            page.get_by_label(label, exact=True).fill(text)
        page.get_by_role("button", name="Propose").click()
        assert "age" in page.get_by_role("alert").inner_text()
        page.get_by_label("Terms to estimate").fill("age / 10")
        page.get_by_role("button", name="Propose").click()
        assert "Waiting for the curator" in page.inner_text("#follow-up-1")
        trial.answer(trial.run("accept", "trial", 1).json["name"])
        page.reload()
        assert MARKUP in page.inner_text("#answers")
        heard = page.locator("#answers").aria_snapshot()
        assert heard.count("odds ratio") == heard.count("95% interval ") == 2
        # Treatment lowers the odds, and age raises them.
        marks = [each.bounding_box()["x"] for each in page.locator(".interval rect").all()]
        assert marks[0] < page.locator(".interval .null").first.bounding_box()["x"] < marks[1]
        assert overflow(page) == 0
        page.close()


@pytest.mark.full
def test_every_page_of_the_curator_passes_axe_and_fits_both_widths(browser, tmp_path):
    with running_hub(tmp_path) as hub:
        Trial.released(hub).ask(ODDS)
        study, curator = simple_study(), Curator(hub.home)
        curator.propose(AWKWARD, purpose=MARKUP)
        curator.invite("harbour")
        sites = {name: hub.member(name) for name in ("east", "west", "inches")}
        hub.open(study, sites=list(sites), review=True)
        for site, mean in zip(sites.values(), (170, 171, 67), strict=True):
            site.upload(study, np.random.default_rng(0).normal(mean, 5, (100, 1)))
        hub.ended(study.name)
        page = browser.new_page(base_url=hub.coordinator.config.public_web_url)
        page.goto("/login")
        page.get_by_label("Token").fill(curator.issue_token("curator", manage=True)["token"])
        page.keyboard.press("Enter")
        page.get_by_role("button", name="Sign out").wait_for()
        awkward = f"/curator/{slug_of(AWKWARD.name)}"
        for name, path in {
            "overview": "/curator",
            "awkward": awkward,
            "cancel": f"{awkward}/cancel",
            "review": "/curator/heights",
            "released": "/curator/trial",
            "revoke": "/manage/revoke/east",
            **{name: f"/curator/heights/{name}" for name in ("close", "revise", "admit", "describe")},
            **{name: f"/curator/trial/{name}" for name in ("access", "withdraw")},
            **{name: f"/curator/trial/follow-ups/1/{name}" for name in ("accept", "decline")},
            "propose": "/manage/propose",
        }.items():
            assert page.goto(path).ok
            look_at(page, name)
        page.get_by_label("Study", exact=True).fill('name = "stroke"\nepsilom = 1')
        page.get_by_role("button", name="Propose").click()
        assert "epsilom" in page.get_by_role("alert").inner_text()
        look_at(page, "refused")
        page.goto("/manage/invite")
        page.get_by_label("Name", exact=True).fill("harbour")
        page.get_by_role("button", name="Make the invite").click()
        assert "will stop working" in page.get_by_role("alert").inner_text()
        look_at(page, "invite")
        page.get_by_role("button", name="Confirm").click()
        assert "aliquot site join aliquot1_" in page.inner_text("#invite")
        look_at(page, "invited")
        page.close()
