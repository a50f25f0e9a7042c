"""Today's Aliquot and the released one in one federation, as real processes."""

from contextlib import contextmanager

import pytest

from aliquot import __version__
from aliquot.release.reading import read_release
from aliquot.rows import ArrayRows
from aliquot.tables.write import write_table
from aliquot_server.simulation.processes import free_ports
from support.cli import aliquot
from support.coordinator import wait_for
from support.later_version import LATER_VERSION
from support.released import TODAY, finished, install_released
from support.studies import mixed_study, mixed_table

pytestmark = [pytest.mark.full, pytest.mark.timeout(600)]

STUDY = mixed_study()
STUDY_FILE = """
name = "wards"
epsilon = 1.0
delta = 1e-6
outcome = "died"
columns = [
  { name = "age", type = "integer", min = 18, max = 100 },
  { name = "ward", type = "category", levels = ["medical", "surgical", "intensive"], nullable = true },
  { name = "died", type = "boolean" },
]
"""
QUESTIONS_FILE = """
[[questions]]
name = "age"
model = "logistic"
outcome = "died"
terms = ["age / 10"]
"""
TO_THE_END = ("--once", "--wait", 180)


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    installation = install_released(tmp_path_factory.mktemp("released"))
    assert "0.1.0" in installation("--version").out
    return installation


class Federation:
    def __init__(self, folder, coordinator):
        self.folder, self.hub, self.coordinator = folder, folder / "hub", coordinator
        coordinator("server", "init", "--host", "127.0.0.1", "--port", free_ports(3), "--home", self.hub)

    @contextmanager
    def running(self):
        with self.coordinator.started("server", "run", "--home", self.hub):
            yield

    def join(self, software, name, role="site"):
        home = self.folder / name
        invite = self.coordinator("server", "invite", name, "--role", role, "--home", self.hub).out.strip()
        software(*(["site"] if role == "site" else []), "join", invite, "--home", home)
        return home

    def add_site(self, software, name, *options):
        home, file = self.join(software, name), self.folder / f"{name}.csv"
        write_table(STUDY, ArrayRows(mixed_table(600, seed=len(name))), file)
        policy = ["--epsilon", 2, "--delta", 1e-5, "--auto-approve", "--may-name", *options]
        software("site", "add-table", "wards", file, *policy, "--home", home)
        return home

    def open(self, text=STUDY_FILE):
        (self.folder / "study.toml").write_text(text)
        self.coordinator("study", "open", self.folder / "study.toml", "--home", self.hub)

    def status(self):
        """By today's command, whichever coordinator answers."""
        return aliquot("study", "status", "wards", "--json", "--home", self.hub).json

    def answers(self):
        wait_for(lambda: self.status()["phase"] == "done")
        answers = {}
        for each in self.status()["answers"]:
            answers.setdefault(each["site"], []).append((each["state"], each["sampler_version"]))
        return answers

    def check_release(self, *softwares):
        for number, software in enumerate(softwares):
            home, archive = (
                self.join(software, f"reader-{number}", "researcher"),
                self.folder / f"{number}.zip",
            )
            software("download", "wards", "--out", archive, "--home", home)
            assert software("verify", archive, "--json").json["unmatched_samples"] == 0


def test_todays_coordinator_serves_a_released_site_a_new_one_and_one_upgraded_between_rounds(
    tmp_path, released
):
    federation = Federation(tmp_path, TODAY)
    with federation.running():
        old, upgraded = federation.add_site(released, "old"), federation.add_site(released, "upgraded")
        new = federation.add_site(TODAY, "newest")
        federation.open()
        released("site", "run", "--once", "--wait", 0, "--home", upgraded)
        with (
            released.started("site", "run", *TO_THE_END, "--home", old) as first,
            TODAY.started("site", "run", *TO_THE_END, "--home", new) as second,
        ):
            wait_for(lambda: federation.status()["round"] == 2, 120)
            TODAY("site", "run", *TO_THE_END, "--home", upgraded)
            finished(first), finished(second)
        assert federation.answers() == {
            "old": [("contributed", 1)] * 2,
            "upgraded": [("contributed", 1)] * 2,
            "newest": [("contributed", LATER_VERSION)] * 2,
        }
        members = aliquot("server", "members", "--json", "--home", federation.hub).json["members"]
        software = {each["name"]: each["software"] for each in members if each["role"] == "site"}
        assert software == {"old": "0.1.0", "upgraded": __version__, "newest": __version__}
        federation.check_release(released, TODAY)


def test_a_released_site_is_told_to_upgrade_for_a_new_key_and_then_answers(tmp_path, released):
    federation, study = (
        Federation(tmp_path, TODAY),
        STUDY_FILE.replace("nullable = true", 'other = "medical"'),
    )
    with federation.running():
        home = federation.add_site(released, "north")
        federation.open(study)
        released("site", "run", "--once", "--wait", 0, "--home", home)
        wait_for(lambda: federation.status()["state"] == "failed")
        assert "needs an upgrade" in federation.status()["answers"][0]["reason"]
        federation.open(study)
        TODAY("site", "run", *TO_THE_END, "--home", home)
        assert federation.answers() == {"north": [("contributed", LATER_VERSION)] * 2}


def other_sampler(sampler, column):
    budget = "epsilon = 2.0\ndelta = 1e-6"
    return f'name = "wards"\nsampler = "{sampler}"\n{budget}\ncolumns = [{{ {column} }}]\n'


AGE = 'name = "age", type = "integer", min = 18, max = 100'
PROMISE = "gaussian = { covariance = [[225.0]], centre = [65.0], radius = 1.0 }"


@pytest.mark.parametrize(
    "text",
    [
        other_sampler("product", 'name = "died", type = "boolean"'),
        other_sampler("gaussian-known", AGE) + PROMISE,
    ],
    ids=["product", "gaussian-known"],
)
def test_two_versions_of_a_sampler_share_a_release_that_a_released_reader_verifies(tmp_path, released, text):
    federation = Federation(tmp_path, TODAY)
    with federation.running():
        old, new = federation.add_site(released, "old"), federation.add_site(TODAY, "newest", "--exact-count")
        federation.open(text)
        with released.started("site", "run", *TO_THE_END, "--home", old) as first:
            TODAY("site", "run", *TO_THE_END, "--home", new)
            finished(first)
        assert federation.answers() == {"old": [("contributed", 1)], "newest": [("contributed", 2)]}
        federation.check_release(released)


def test_a_released_site_is_told_to_upgrade_for_a_new_sampler(tmp_path, released):
    federation = Federation(tmp_path, TODAY)
    with federation.running():
        home = federation.add_site(released, "north")
        federation.open(other_sampler("gaussian-moments", AGE))
        released("site", "run", "--once", "--wait", 0, "--home", home)
        wait_for(lambda: federation.status()["state"] == "failed")
        reason = federation.status()["answers"][0]["reason"]
        assert reason.endswith('needs an upgrade: Aliquot 0.1.0 does not know sampler = "gaussian-moments"')


def test_a_released_coordinator_pools_todays_site(tmp_path, released):
    federation = Federation(tmp_path, released)
    with federation.running():
        home = federation.add_site(TODAY, "north")
        federation.open()
        TODAY("site", "policy", "wards", "--no-auto-approve", "--home", home)
        TODAY("site", "run", "--once", "--calls-every", "1d", "--home", home)
        assert "not stated" in TODAY("site", "approve", "wards", "--note", "Fine", "--home", home).out
        TODAY("site", "run", *TO_THE_END, "--home", home)
        assert federation.answers() == {"north": [("contributed", 0)] * 2}
        TODAY("site", "audit", "--out", tmp_path / "audit.jsonl", "--home", home)
        assert "holds" in released("site", "audit", "--file", tmp_path / "audit.jsonl").out
        federation.check_release(released, TODAY)

        released("server", "revoke", "north", "--home", federation.hub)
        assert "revoked" in aliquot("site", "run", "--once", "--home", home).err


def test_a_coordinator_upgraded_between_rounds_finishes_under_the_first_version(tmp_path, released):
    federation = Federation(tmp_path, released)
    with federation.running():
        home = federation.add_site(TODAY, "north")
        # The first round waits for this one, so that the other cannot run on into the second.
        federation.join(released, "silent")
        federation.open()
        TODAY("site", "run", "--once", "--wait", 0, "--home", home)
        released("study", "close", "wards", "--home", federation.hub)
        wait_for(lambda: federation.status()["round"] == 2)
    federation.coordinator = TODAY
    with federation.running():
        TODAY("site", "run", *TO_THE_END, "--home", home)
        assert federation.answers()["north"] == [("contributed", 1)] * 2
        federation.check_release(released)


def test_a_released_coordinators_release_takes_a_follow_up_that_released_readers_accept(tmp_path, released):
    federation = Federation(tmp_path, released)
    with federation.running():
        home = federation.add_site(released, "north")
        federation.open()
        released("site", "run", *TO_THE_END, "--home", home)
        federation.answers()
    federation.coordinator = TODAY
    (tmp_path / "questions.toml").write_text(QUESTIONS_FILE)

    def curator(*arguments):
        return aliquot("study", *arguments, "--json", "--home", federation.hub).json

    with federation.running():
        analyst = federation.join(aliquot, "analyst", "researcher")
        TODAY("study", "ask", "wards", tmp_path / "questions.toml", "--epsilon", 0.5, "--home", analyst)
        name = curator("accept", "wards", 1)["name"]
        released("site", "run", "--once", "--wait", 0, "--home", home)
        assert "needs an upgrade" in curator("status", name, "--wait")["answers"][0]["reason"]

        assert aliquot("site", "policy", "wards", "--no-auto-approve", "--home", home).code == 0
        curator("accept", "wards", 1)
        TODAY("site", "run", "--once", "--wait", 0, "--home", home)
        shown = " ".join(aliquot("site", "approve", name, "--home", home).out.split())
        assert "Follows the study 'wards'" in shown
        assert "How the odds of [died] change with [age / 10]" in shown
    with federation.running():
        TODAY("site", "run", *TO_THE_END, "--home", home)
        assert curator("status", name, "--wait")["version"] == 2
        federation.check_release(released, TODAY)
    facts = aliquot("verify", tmp_path / "0.zip", "--json").json
    (answer,) = facts["answers"]
    assert (facts["version"], facts["total_epsilon"], answer["asked_after_release"]) == (2, 1.5, True)
    assert read_release(tmp_path / "0.zip").analysis.pooled_by == "0.1.0"
    assert 0 < answer["high"] - answer["low"] < 5
    assert aliquot("site", "status", "--json", "--home", home).json["tables"][0]["epsilon_spent"] == 1.5
