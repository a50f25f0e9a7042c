"""A steward's side of a rehearsal, with the coordinator and each daemon as a process of its own."""

import json

import pytest

from aliquot_server.simulation.processes import free_ports
from support.cli import aliquot, aliquot_process
from support.coordinator import wait_for
from support.released import TODAY
from support.site import Site

pytestmark = [pytest.mark.full, pytest.mark.timeout(600)]

STUDY_FILE = """
name = "stroke"
table = "ward"
epsilon = 1.0
delta = 1e-6
columns = [
  { name = "agee", type = "integer", min = 18, max = 100 },
  { name = "sbp", type = "real", min = 70, max = 250, unit = "mmHg" },
]
"""


def test_a_typo_and_a_wrong_unit_cost_nothing_at_a_nightly_site(tmp_path):
    hub, study, mapping = tmp_path / "hub", tmp_path / "study.toml", tmp_path / "mapping.toml"
    site = Site(tmp_path / "north", tmp_path / "ward.csv")
    site.file.write_text("age,sbp\n" + "".join(f"{20 + row % 70},{14 + row % 9}.5\n" for row in range(600)))

    def curator(*arguments):
        result = aliquot(*arguments, "--home", hub)
        assert result.code == 0, result.err
        return result

    def night(wait=0):
        run = aliquot_process(
            "site", "run", "--once", "--wait", wait, "--calls-every", "1d", "--home", site.home
        )
        assert run.code == 0, run.err
        return [json.loads(line)["event"] for line in run.err.splitlines()]

    curator("server", "init", "--host", "127.0.0.1", "--port", free_ports(3))
    with TODAY.started("server", "run", "--home", hub):
        wait_for(lambda: aliquot("study", "list", "--home", hub).code == 0, 120)
        site.ok("join", curator("server", "invite", "north").out.strip())
        site.add(auto=False, epsilon=1, reply_after=0.5)
        study.write_text(STUDY_FILE)
        curator("study", "propose", study, "--purpose", "An audit of stroke care")
        night()
        assert "agee" not in curator("study", "status", "stroke").out
        site.ok("tell", "stroke", "--missing-columns", "--rough-size", 500)
        night()
        assert "agee" in curator("study", "status", "stroke").out

        study.write_text(STUDY_FILE.replace("agee", "age"))
        curator("study", "propose", study)
        curator("study", "open", "stroke")
        night()
        assert [each["state"] for each in site.status["requests"]] == ["superseded", "pending"]
        assert "Is the unit wrong?" in site.says("check", "stroke")
        mapping.write_text("[columns.sbp]\nfactor = 7.50062\n")
        site.ok("refresh-table", "ward", "--mapping", mapping)
        assert "WARNING" not in site.says("approve", "stroke", "--check", "--yes", "--reference", "IG-2031")
        assert site.spent() == 0

        # Its approval completes the quorum, so the same run draws both rounds.
        events = night(wait=120)
        assert events.count("sent") == 2, (events, curator("study", "status", "stroke").out)
        wait_for(lambda: curator("study", "status", "stroke", "--json").json["state"] == "released")
    assert site.spent() == 1
