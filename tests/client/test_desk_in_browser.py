"""The desk in real Chromium, with a real coordinator and a running daemon."""

import pytest

from aliquot.rows import ArrayRows
from aliquot.tables.write import write_table
from aliquot.wire.enrolment import join
from aliquot.wire.v1 import curator_pb2
from aliquot_server.notifications import CoordinatorEvents
from support.accessibility import accessibility_faults, scrolls_sideways
from support.browser import DESKTOP, PHONE, running_browser
from support.coordinator import running_hub, wait_for
from support.desk import running_desk
from support.mail import webhook
from support.site import small_study
from support.studies import MIXED_COLUMNS, mixed_study, mixed_table

pytestmark = pytest.mark.full
AGE, CREATININE, *OTHERS = MIXED_COLUMNS
CREATININE = CREATININE | {"unit": "mg/dL", "description": "The first value after admission."}
STUDY = mixed_study(name="kidney-outcomes", table="admissions", columns=[AGE, CREATININE, *OTHERS])
PURPOSE = "To learn whether creatinine on admission predicts death in hospital."


@pytest.fixture(scope="module")
def browser():
    with running_browser() as browser:
        yield browser


@pytest.fixture
def page(browser):
    """Fails its test on a script error, a breach of the CSP or a request to another machine."""
    troubles = []
    with browser.new_context(viewport=DESKTOP) as context:
        page = context.new_page()
        page.set_default_timeout(90_000)
        page.on("pageerror", lambda error: troubles.append(error))
        page.on("console", lambda note: "Content Security Policy" in note.text and troubles.append(note.text))
        page.on("request", lambda sent: sent.url.startswith("http://127.0.0.1:") or troubles.append(sent))
        yield page
    assert not troubles


def test_a_steward_checks_tells_approves_and_prints(page, unjoined, tmp_path):
    def look(name):
        page.wait_for_load_state()
        for size in (PHONE, DESKTOP):
            page.set_viewport_size(size)
            page.screenshot(path=tmp_path / f"{name}-{size['width']}.png", full_page=True)
            assert not scrolls_sideways(page), name
        assert accessibility_faults(page) == [], name

    def propose(study):
        opening = curator_pb2.OpenStudyRequest(study=study.to_bytes(), purpose=PURPOSE)
        hub.curator.ProposeStudy(curator_pb2.ProposeStudyRequest(opening=opening), timeout=30)
        wait_for(lambda: answer().state == "waiting")

    def answer():
        return hub.status(STUDY.name).rehearsal.answers[0]

    def told():
        return {event.kind.name for event in CoordinatorEvents(hub.coordinator).events()}

    def click(name, role="button"):
        page.get_by_role(role, name=name, exact=True).first.click()

    site, rows = unjoined, mixed_table(2_345)
    write_table(STUDY, ArrayRows(rows), file := tmp_path / "admissions.csv")
    site.add(name="admissions", file=file, auto=False, reply_after=1)
    with running_hub(tmp_path) as hub:
        join(hub.invite("north"), site.home)
        with site.running(), running_desk(site.home) as link:
            propose(STUDY.replace(columns=[AGE | {"name": "aeg"}, CREATININE, *OTHERS]))
            page.goto(link)
            click(STUDY.name, "link")
            look("typo")
            click("Tell the coordinator")
            assert wait_for(lambda: answer().missing_columns) == ["aeg"]
            assert told() == {"LACKING_COLUMNS"}

            in_micromoles = CREATININE | {"unit": "µmol/L", "min": 20, "max": 1_500}
            propose(STUDY.replace(columns=[AGE, in_micromoles, *OTHERS]))
            click("Steward’s desk", "link")
            click(STUDY.name, "link")
            click("Run the check")
            page.get_by_text("The column creatinine would be sampled wrongly").wait_for()
            look("check")

            propose(STUDY)
            click("Steward’s desk", "link")
            look("waiting")
            click(STUDY.name, "link")
            look("request")
            click("Size", "link")
            assert page.get_by_label("Rough number").input_value() == ""
            page.get_by_label("Rough number").fill("2345")
            click("Send the size")
            page.get_by_text("A rough size is a round number").wait_for()
            look("size")
            page.get_by_label("Rough number").fill("2,000")
            click("Send the size")
            assert wait_for(lambda: answer().rough_size) == 2_000

            click("Request", "link")
            page.get_by_label("Reference").fill("EC 2026/41")
            page.keyboard.press("Enter")
            page.get_by_label("Note").fill("Within the protocol.")
            click("Approve")
            wait_for(lambda: answer().state == "approved")
            assert site.spent("admissions") == 0
            hub.curator.OpenProposedStudy(curator_pb2.OpenProposedStudyRequest(name=STUDY.name), timeout=30)
            assert hub.ended(STUDY.name).state == "released"
            assert told() == {"QUORUM", "RELEASE"}

            click("What left", "link")
            click("Plot what left")
            page.get_by_text("Real rows").wait_for()
            look("sent")
            click("Record", "link")
            look("record")
            page.emulate_media(media="print")
            printed = page.inner_text("body")
            page.pdf(path=tmp_path / "record.pdf", format="A4")
            for words in (
                PURPOSE,
                "EC 2026/41",
                "mg/dL",
                "a rough size of 2,000",
                "Round 2",
                "Privacy officer",
            ):
                assert words in printed
            assert "Close the desk" not in printed
            page.emulate_media(media="screen", color_scheme="dark")
            click("Steward’s desk", "link")
            click("admissions", "link")
            look("table")
            click("Close the desk")
            page.get_by_text("The desk is closed").wait_for()


def test_another_port_gets_no_cookie_and_cannot_approve_and_a_mailed_link_opens(page, site, fake):
    site.add(auto=False)
    fake.offer(study := small_study())
    site.once()
    with running_desk(site.home) as link, webhook() as other:
        mailed = f"{link.partition('/login')[0]}/requests/{study.digest}"
        page.goto(mailed)
        page.get_by_text("Sign in to the desk").wait_for()
        page.goto(link)
        page.goto(mailed)
        page.get_by_role("button", name="Approve").wait_for()
        address, key = page.url, page.locator("[name=form_key]").first.input_value()
        # The other port has no such page, and its error page serves as one of its own.
        visit = page.goto(f"http://127.0.0.1:{other.server_port}/desk/")
        assert "cookie" not in visit.request.all_headers()
        # Even with the secret path and the form's key.
        page.set_content(
            f'<form method=post action="{address}/approve"><button name=form_key value={key}>Go</button>'
        )
        page.get_by_role("button").click()
        page.get_by_text("takes no request from another site").wait_for()
    assert site.request()["state"] == "pending"
