"""A study with a typo is proposed, mended and released, with real processes and a released site."""

import pytest

from aliquot.rows import ArrayRows
from aliquot.tables.write import write_table
from aliquot_server.simulation.processes import free_ports
from support.cli import aliquot
from support.coordinator import wait_for
from support.released import TODAY, install_released
from support.studies import mixed_study, mixed_table

pytestmark = [pytest.mark.full, pytest.mark.timeout(600)]

STUDY_FILE = """
name = "wards"
epsilon = 1.0
delta = 1e-6
columns = [
  { name = "age", type = "integer", min = 18, max = 100 },
  { name = "died", type = "boolean" },
]
"""
ONE_CALL = ("site", "run", "--once", "--wait", 0)


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    return install_released(tmp_path_factory.mktemp("released"))


def today(*arguments):
    result = aliquot(*arguments)
    assert result.code == 0, result.err
    return result


def wait_until_up(hub):
    wait_for(lambda: aliquot("study", "list", "--home", hub).code == 0, 120)


def test_a_typo_costs_nothing_and_a_nightly_site_and_a_released_one_give_both_rounds(tmp_path, released):
    hub, study, table = tmp_path / "hub", tmp_path / "study.toml", tmp_path / "wards.csv"
    north, old = tmp_path / "north", tmp_path / "old"
    write_table(mixed_study(), ArrayRows(mixed_table(600)), table)
    today("server", "init", "--host", "127.0.0.1", "--port", free_ports(3), "--home", hub)

    def curator(*arguments):
        return today("study", *arguments, "--json", "--home", hub).json

    def status():
        return curator("status", "wards")

    def spent(software, home):
        return software("site", "status", "--json", "--home", home).json["tables"][0]["epsilon_spent"]

    with TODAY.started("server", "run", "--home", hub):
        wait_until_up(hub)
        for software, home, policy in [(today, north, []), (released, old, ["--auto-approve"])]:
            invite = today("server", "invite", home.name, "--role", "site", "--home", hub).out.strip()
            software("site", "join", invite, "--home", home)
            budget = ["--epsilon", 1, "--delta", 1e-6]
            software("site", "add-table", "wards", table, *budget, *policy, "--home", home)

        study.write_text(STUDY_FILE.replace('"died"', '"deid"'))
        curator("propose", study, "--quorum", 2, "--purpose", "Plan a trial")
        released(*ONE_CALL, "--home", old)
        TODAY(*ONE_CALL, "--calls-every", "1d", "--home", north)
        today("site", "tell", "wards", "--missing-columns", "--rough-size", 500, "--home", north)
        TODAY(*ONE_CALL, "--home", north)
        answers = {each["site"]: each for each in status()["rehearsal"]["answers"]}
        assert (answers["north"]["missing_columns"], answers["north"]["rough_size"]) == (["deid"], 500)
        assert answers["old"]["state"] == "counted in"
        assert "released" not in released("study", "status", "wards", "--home", hub).out

        study.write_text(STUDY_FILE)
        curator("propose", study)
        assert curator("open", "wards")["state"] == "approving"
        TODAY(*ONE_CALL, "--home", north)
        assert "Plan a trial" in today("site", "approve", "wards", "--yes", "--home", north).out
        released(*ONE_CALL, "--home", old)
        assert (spent(today, north), spent(released, old)) == (0, 0)

        with released.started("site", "run", "--home", old):
            while "north" not in status()["paid"]:
                TODAY(*ONE_CALL, "--home", north)
            wait_for(lambda: [each["contributed"] for each in status()["progress"]] == [2, 1], 120)
            assert [each["site"] for each in status()["waits"]] == ["north"]
            TODAY(*ONE_CALL, "--home", north)
            ended = curator("status", "wards", "--wait")
        assert (ended["version"], [each["contributed"] for each in ended["progress"]]) == (1, [2, 2])
        assert (spent(today, north), spent(released, old)) == (1, 1)


def test_a_released_coordinator_is_not_asked_to_open_what_was_meant_as_a_proposal(tmp_path, released):
    hub, study = tmp_path / "hub", tmp_path / "study.toml"
    study.write_text(STUDY_FILE)
    released("server", "init", "--host", "127.0.0.1", "--port", free_ports(3), "--home", hub)
    with released.started("server", "run", "--home", hub):
        wait_until_up(hub)
        result = aliquot("study", "propose", study, "--home", hub)
        assert result.code == 1
        assert "upgrade" in result.err.lower()
        assert today("study", "list", "--json", "--home", hub).json["studies"] == []
        opened = today("study", "open", study, "--json", "--home", hub).json
        assert (opened["state"], opened["quorum"]) == ("open", 1)
