"""A typo that costs nothing, with real processes, a real mail server and real Chromium."""

import contextlib
import re
import subprocess

import pytest
import tomli_w

from aliquot_server.simulation.processes import free_ports
from support.browser import DESKTOP, look_at, running_browser
from support.cli import COMMAND, aliquot
from support.mail import mail_server
from support.site import Site, eventually, small_study, write_ward

STUDY = tomli_w.dumps(small_study().model_dump(mode="json", exclude_defaults=True))
CURATOR = "curator@example.org"


@contextlib.contextmanager
def process(log, *arguments):
    with (
        log.open("w") as output,
        subprocess.Popen([*COMMAND, *map(str, arguments)], stdout=output, stderr=output) as child,
    ):
        try:
            yield
        finally:
            child.kill()
    assert "Traceback" not in log.read_text()


def press(page, name, role="button"):
    with page.expect_navigation():
        page.get_by_role(role, name=name, exact=True).first.click()


def follow(page, name):
    press(page, name, "link")


def link_in(text):
    found = re.search(r"http://\S+", text)
    return found and found[0]


def join_site(page, folder, name):
    page.goto("/manage/invite")
    page.get_by_label("Name").fill(name)
    press(page, "Make the invite")
    site = Site(folder / name, write_ward(folder / f"{name}.csv", rows=1_000, seed=len(name)))
    site.ok("join", page.inner_text("#invite").split()[-1])
    site.add(auto=False)
    return site


@pytest.mark.full
@pytest.mark.timeout(600)
def test_a_typo_is_seen_and_mended_before_anything_is_spent(tmp_path):
    with contextlib.ExitStack() as stack:
        browser, mailbox = stack.enter_context(running_browser()), stack.enter_context(mail_server())
        home = ("--home", tmp_path / "hub")
        url = aliquot("server", "init", "--port", free_ports(3), "--json", *home).json["web_url"]
        assert aliquot("server", "notify", "add", mailbox.url(CURATOR), *home).code == 0
        stack.enter_context(process(tmp_path / "hub.log", "server", "run", *home))
        eventually(lambda: "listening" in (tmp_path / "hub.log").read_text())

        page = browser.new_page(base_url=url, viewport=DESKTOP)
        page.goto("/curator")
        page.get_by_label("Token").fill(aliquot("release", "token", "curator", "--manage", *home).out.strip())
        press(page, "Sign in")
        sites = {name: join_site(page, tmp_path, name) for name in ("north", "seaside")}
        sites["north"].ok("notify", "add", mailbox.url("north@example.org"))
        follow(page, "Go back")
        assert page.locator("#sites").get_by_text("not connected").count() == 2
        desks = {}
        for name, site in sites.items():
            stack.enter_context(site.running())
            log = tmp_path / f"{name}-desk.log"
            stack.enter_context(process(log, "site", "web", "--port", 0, "--home", site.home))
            desks[name] = browser.new_page(viewport=DESKTOP)
            desks[name].goto(eventually(lambda log=log: link_in(log.read_text())))
        fronts = {name: desk.url for name, desk in desks.items()}
        page.locator("#sites").get_by_text("active").nth(1).wait_for()

        follow(page, "Propose a study")
        (tmp_path / "study.toml").write_text(STUDY.replace('"age"', '"aeg"'))
        page.get_by_label("Or upload its file").set_input_files(tmp_path / "study.toml")
        page.get_by_label("Purpose").fill("Plan a trial")
        page.get_by_label("Quorum").fill("2")
        press(page, "Propose")

        told = mailbox.wait_for("A request awaits your decision", "north@")
        assert ("stroke" in told, "aeg" in told) == (True, False)
        desk = desks["north"]
        desk.reload()
        follow(desk, "stroke")
        assert "aeg" in desk.locator(".notice.danger").inner_text()
        look_at(desk, "desk-typo")
        page.reload()
        assert "aeg" not in page.inner_text("#replies")
        press(desk, "Tell the coordinator")

        page.goto(link_in(mailbox.wait_for("A site lacks columns", CURATOR)))
        assert "lacks the column 'aeg'" in page.locator("#replies li", has_text="north").inner_text()
        look_at(page, "typo")
        follow(page, "Amend")
        look_at(page, "amend")
        text = page.get_by_label("Study", exact=True)
        text.fill(text.input_value().replace("aeg", "age"))
        press(page, "Propose again")

        for name, desk in desks.items():
            eventually(lambda name=name: waiting_for(sites[name]) == [small_study().digest])
            desk.goto(fronts[name])
            follow(desk, "stroke")
            assert "Plan a trial" in desk.inner_text("main")
            desk.get_by_label("Reference").fill("EC-17")
            press(desk, "Approve")
        page.get_by_text("Approved by 2 of 2").wait_for()
        assert [site.spent() for site in sites.values()] == [0, 0]
        follow(page, "Open")
        look_at(page, "open")
        press(page, "Open the study")

        page.get_by_text("Held for review").wait_for(timeout=120_000)
        follow(page, "Preview")
        page.get_by_text("Effective rows").first.wait_for(timeout=60_000)
        look_at(page, "preview")

        plain = browser.new_page(
            base_url=url, storage_state=page.context.storage_state(), java_script_enabled=False
        )
        plain.goto("/curator/stroke")
        follow(plain, "Describe")
        plain.get_by_label("Terms of use").fill("For research only.")
        press(plain, "Save")
        follow(plain, "Release")
        plain.get_by_label("Note on this version").fill("The first version")
        press(plain, "Release")

        page.goto(link_in(mailbox.wait_for("A study was released", CURATOR).partition("was released")[2]))
        assert "For research only." in page.inner_text("main")
        assert "The first version" in page.inner_text("main")
        look_at(page, "release")
        for site in sites.values():
            assert site.spent() == 1.0
            assert [each["digest"] for each in site.status["requests"] if each["paid"]] == [
                small_study().digest
            ]
        assert aliquot("download", "stroke", "--out", tmp_path / "stroke.zip", *home).code == 0
        assert aliquot("verify", tmp_path / "stroke.zip", "--json").json["sites"] == 2


def waiting_for(site):
    return [
        each["digest"] for each in site.status["requests"] if each["state"] == "pending" and each["offered"]
    ]
