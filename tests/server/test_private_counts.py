"""What the coordinator says of a count that has noise, and of a site that is too old for a study."""

import html
import json
import re

import httpx
import pytest

from aliquot.wire.compatibility import UNDERSTOOD, own_software
from aliquot.wire.v1 import site_pb2
from support.cli import aliquot
from support.coordinator import running_hub, wait_for
from support.releases import bearer, curate, members_of
from support.studies import MIXED_COLUMNS, mixed_study, mixed_table

STUDY = mixed_study(columns=[MIXED_COLUMNS[0], MIXED_COLUMNS[-1]])
TABLE = mixed_table(400)[:, [0, -1]]
PRIVATE = {"private_count": True, "understood": UNDERSTOOD}


@pytest.fixture
def hub(tmp_path):
    with running_hub(tmp_path) as hub:
        yield hub


def page(hub, path):
    headers = bearer(curate(hub, "token", "curator")["token"])
    url = hub.coordinator.config.public_web_url + path
    text = httpx.get(url, headers=headers, trust_env=False, follow_redirects=True).text
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", text)).split())


def status_text(hub, study):
    return " ".join(aliquot("study", "status", study.name, "--home", hub.home).out.split())


def second_round(hub):
    wait_for(lambda: hub.status(STUDY.name).round == 2)


@pytest.mark.parametrize("all_private", [True, False])
def test_a_private_count_may_differ_between_rounds_and_is_never_called_exact(hub, tmp_path, all_private):
    north, south = hub.member("north"), hub.member("south")
    of_south = PRIVATE if all_private else {}
    hub.open(STUDY)
    north.upload(STUDY, TABLE, rows_in=417, **PRIVATE)
    south.upload(STUDY, TABLE, rows_in=555, **of_south)
    second_round(hub)
    north.upload(STUDY, TABLE, 2, rows_in=403, **PRIVATE)
    south.upload(STUDY, TABLE, 2, rows_in=555, **of_south)
    assert hub.ended(STUDY.name).state == "released"

    release = page(hub, f"/studies/{STUDY.name}")
    for text in (status_text(hub, STUDY), page(hub, f"/curator/{STUDY.name}"), release):
        assert "about 403" in text
        assert ("about 555" in text) == all_private
    assert "holding about 958" in release
    assert "The size of each table is public" not in release
    assert ("is in the table at all" in release) == all_private

    aliquot("download", STUDY.name, "--out", tmp_path / "all.zip", "--home", hub.home)
    members = members_of(tmp_path / "all.zip")
    kinds = [json.loads(line)["count_kind"] for line in members["samples.jsonl"].splitlines()]
    assert kinds == ["private"] * 2 + ["private" if all_private else None] * 2
    assert "at most 54.8%" in release
    assert "at most 54.8%" in " ".join(members["README.txt"].decode().split())


def test_a_site_that_declines_the_first_round_is_awaited_in_the_second_and_counts_for_the_quorum(hub):
    north, blank, tiny = map(hub.member, ("north", "blank", "tiny"))
    hub.open(STUDY, quorum=2)
    north.upload(STUDY, TABLE, **PRIVATE)
    blank.upload(STUDY, TABLE[:0], rows_in=400, **PRIVATE)
    tiny.upload(STUDY, TABLE[:0], rows_in=1, **PRIVATE)
    second_round(hub)
    assert "tiny declined about 1 0 paid for, but no rows" in status_text(hub, STUDY)
    assert hub.status(STUDY.name).progress[1].waiting == 3
    tiny.reply(STUDY, site_pb2.REASON_TOO_FEW_ROWS, 2)
    for site in (north, blank):
        site.upload(STUDY, TABLE, 2, **PRIVATE)
    assert hub.ended(STUDY.name).state == "released"


def test_a_flag_follows_a_sites_last_round_whichever_count_is_larger(hub):
    sites = [hub.member(name) for name in ("odd", "north", "south", "east")]
    hub.open(STUDY)
    for site in sites:
        site.upload(STUDY, TABLE, rows_in=400, **PRIVATE)
    second_round(hub)
    sites[0].upload(STUDY, TABLE * [0, 1] + [18, 0], 2, rows_in=410, **PRIVATE)
    assert [flag.site for flag in hub.status(STUDY.name).flags] == ["odd"]


def test_a_released_site_is_said_to_need_an_upgrade_for_a_study_with_a_new_key(hub):
    old, new, _ = map(hub.member, ("old", "new", "silent"))
    old.offers()
    new.site.Poll(site_pb2.PollRequest(software=own_software()))
    study, advice = (
        STUDY.replace(where="age > 50"),
        "the site needs an upgrade: Aliquot 0.1.0 does not know where",
    )
    assert [each.reason for each in hub.open(study).answers] == ["", advice, ""]
    for site in (old, new):
        site.reply(study, site_pb2.REASON_INVALID_STUDY)
    for text in (status_text(hub, study), page(hub, f"/curator/{study.name}")):
        assert f"old refused {advice}" in text
        assert "new refused the site found the study invalid" in text
