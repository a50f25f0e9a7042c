"""Opt-outs, samples that are held back, and the warnings that a privacy board asks for."""

import pytest

from aliquot_client.daemon import reply_delay
from aliquot_client.daemon.signals_and_retries import Stop
from support.site import write_ward


@pytest.fixture
def opted_out(site, tmp_path):
    (path := tmp_path / "opted-out.txt").write_text("1\n2\n")
    site.add("--patient-id", "mrn", "--opt-outs", path, "--exact-count")
    return path


@pytest.fixture
def drawn(site, fake, opted_out, monkeypatch):
    """The digest of a sample that is drawn and has not left."""

    def stop(_):
        raise Stop

    with monkeypatch.context() as interrupted:
        interrupted.setattr(reply_delay, "sleep_until", stop)
        site.answer(fake)
    return site.request()["samples"][0]["receipt"]["sample_digest"]


CHANGES = {
    "list": lambda site, ids: ids.write_text("1\n2\n3\n"),
    "list gone": lambda site, ids: ids.unlink(),
    "file": lambda site, ids: write_ward(site.file, seed=1),
    "refresh": lambda site, ids: site.ok("refresh-table", "ward", write_ward(ids.with_name("new.csv"))),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
@pytest.mark.full
def test_a_change_holds_the_sample_until_the_steward_sends_it(site, fake, opted_out, drawn, change):
    change(site, opted_out)
    assert "aliquot site send-held" in site.says("status")
    site.once()
    assert (fake.uploads, fake.reasons) == ([], ["AWAITING_APPROVAL"])
    site.ok("send-held", "stroke")
    site.once()
    assert ([each.sample_digest for each in fake.uploaded], site.spent()) == ([drawn], 1)


def test_a_discarded_sample_is_never_drawn_again_or_refunded(site, fake, opted_out, drawn):
    assert "no sample that is held back" in site.refused("discard-held", "stroke")
    opted_out.write_text("1\n2\n3\n")
    site.once()
    opted_out.write_text("1\n2\n")
    site.once()
    assert "stays spent" in site.says("discard-held", "stroke")
    assert "no sample that is held back" in site.refused("send-held", "stroke")
    site.answer(fake)
    assert (fake.uploads, fake.reasons[-1]) == ([], "POLICY")
    assert (site.spent(), site.request()["state"]) == (1, "discarded")


@pytest.mark.full
def test_what_changes_nothing_holds_nothing_and_a_replay_shows_no_change(site, fake, opted_out, drawn):
    opted_out.write_text(opted_out.read_text())
    site.ok("refresh-table", "ward")
    site.ok("policy", "ward", "--epsilon", 4)
    site.once()
    opted_out.write_text("9\n")
    site.answer(fake)
    assert [(each.sample_digest, each.rows_in) for each in fake.uploaded] == [(drawn, 58)] * 2


@pytest.mark.full
def test_the_list_applies_at_every_read_and_pauses_the_table_if_it_is_gone(site, fake, opted_out):
    site.ok("refresh-table", "ward", "--fresh")
    opted_out.write_text("1\n2\n3\n")
    site.answer(fake)
    opted_out.unlink()
    site.answer(fake, "second")
    assert ([each.rows_in for each in fake.uploaded], fake.replies, site.spent()) == ([57], [], 1)
    assert opted_out.name in site.table()["paused"]


@pytest.mark.parametrize(
    ("warning", "cause", "cure"),
    [
        ("shows that patients have opted out", ["--exact-count"], ["--private-count-only"]),
        ("promises a patient little", ["--epsilon", 10], ["--epsilon", 5]),
        ("above one over the number of patients", ["--delta", 0.02], ["--delta", 0.016]),
    ],
)
@pytest.mark.full
def test_warnings(site, opted_out, warning, cause, cure):
    site.ok("policy", "ward", *cause)
    assert warning in site.says("status")
    assert warning not in site.says("policy", "ward", *cure)


@pytest.mark.full
def test_several_rows_for_a_patient_are_pointed_out(unjoined):
    assert "--keep-by" in unjoined.add("--patient-id", "mrn").out
    assert "--keep-by" in unjoined.says("status")
    assert "--keep-by" not in unjoined.says("refresh-table", "ward", "--keep-by", "age")


@pytest.mark.full
def test_a_second_name_for_the_patients_is_warned_to_take_their_opt_outs(site, opted_out):
    site.add("--patient-id", "mrn", name="again")
    assert "no opt-out list, though ward" in site.says("status")
    site.ok("refresh-table", "again", "--opt-outs", opted_out)
    assert "no opt-out list" not in site.says("status")
