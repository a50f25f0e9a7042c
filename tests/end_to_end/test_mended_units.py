"""A site mends its units between rounds, with real processes, a released site and a released reader."""

import pytest

from aliquot.release.reading import read_release
from aliquot.rows import ArrayRows
from aliquot.tables.write import write_table
from aliquot_server.simulation.processes import free_ports
from support.cli import aliquot
from support.coordinator import wait_for
from support.mail import webhook
from support.pressures import STUDY, in_kilopascals, patients
from support.released import TODAY, install_released

pytestmark = [pytest.mark.full, pytest.mark.timeout(900)]

STUDY_FILE = """
name = "stroke"
epsilon = 1.0
delta = 1e-6
columns = [
  { name = "pressure", type = "integer", min = 60, max = 260 },
  { name = "died", type = "boolean" },
]
"""
ONE_CALL = ("site", "run", "--once", "--wait", 0)


def today(*arguments):
    result = aliquot(*arguments)
    assert result.code == 0, result.err
    return result


def test_the_bad_round_is_left_out_and_its_site_fetches_the_release_and_hears_of_its_access(tmp_path):
    (tmp_path / "released").mkdir()
    released, hub, study = install_released(tmp_path / "released"), tmp_path / "hub", tmp_path / "study.toml"
    south, old, archive = tmp_path / "south", tmp_path / "old", tmp_path / "release.zip"
    study.write_text(STUDY_FILE)
    write_table(STUDY, ArrayRows(in_kilopascals(patients(1500))), south.with_suffix(".csv"))
    write_table(STUDY, ArrayRows(patients(3000, 1)), old.with_suffix(".csv"))
    today("server", "init", "--host", "127.0.0.1", "--port", free_ports(3), "--home", hub)

    def curator(command, *arguments):
        return today("study", command, "stroke", *arguments, "--json", "--home", hub).json

    with TODAY.started("server", "run", "--home", hub), webhook() as hook:
        wait_for(lambda: aliquot("study", "list", "--home", hub).code == 0, 300)
        for software, home in [(today, south), (released, old)]:
            invite = today("server", "invite", home.name, "--role", "site", "--home", hub).out.strip()
            software("site", "join", invite, "--home", home)
            policy = ["--epsilon", 1, "--delta", 1e-6, "--auto-approve", "--may-name", "--home", home]
            software("site", "add-table", "stroke", home.with_suffix(".csv"), *policy)
        today("study", "open", study, "--review", "--terms", "For research only.", "--home", hub)
        TODAY(*ONE_CALL, "--home", south)
        write_table(STUDY, ArrayRows(patients(1500)), south.with_suffix(".csv"))
        today("site", "refresh-table", "stroke", "--home", south)
        # New terms must not stop a site that has paid.
        curator("describe", "--terms", "For research and teaching.")
        with released.started("site", "run", "--home", old):
            wait_for(lambda: curator("status")["round"] == 2, 300)
            TODAY(*ONE_CALL, "--home", south)
            assert curator("status", "--wait")["phase"] == "review"
        assert [(flag["site"], flag["rounds"]) for flag in curator("status")["flags"]] == [("south", [1])]
        curator("revise", "--exclude", "south", "--round", 1, "--note", "One round had the wrong units.")
        curator("close")
        curator("status", "--wait")

        released("download", "stroke", "--out", archive, "--home", old)
        assert released("verify", archive, "--json").json["unmatched_samples"] == 0
        release = read_release(archive)
        assert (release.table["pressure"].to_numpy() <= 70).mean() < 0.01
        assert (release.about.terms, release.about.note[:9]) == ("For research and teaching.", "One round")

        today("site", "notify", "add", hook.url, "--home", south)
        today("release", "access", "stroke", "public", "--home", hub)
        TODAY(*ONE_CALL, "--home", south)
        url = today("release", "list", "--json", "--home", hub).json["url"]
        released("download", "stroke", "--out", tmp_path / "rows.csv", "--url", url)
        assert [text.splitlines()[0] for text in hook.texts()] == [
            'A study was released: "stroke"',
            'More people may now download a release: "stroke"',
        ]
    status = today("site", "status", "--json", "--home", south).json
    assert (status["tables"][0]["epsilon_spent"], status["requests"][0]["release"]["versions"]) == (1, [1])
    assert any("from invited to public" in notice for notice in status["notices"])
    assert "access_widened" in today("site", "audit", "--home", south).out
