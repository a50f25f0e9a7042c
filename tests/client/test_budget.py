"""A table's budget lasts for life, whatever it is called."""

import math

import pytest

from aliquot_client.accounting import Cost, attacker_success
from support.site import Site, small_study, write_ward


def test_three_tenths_fit_exactly_and_the_least_more_does_not(site, fake):
    site.add(epsilon=0.3)
    for number in range(3):
        fake.offer(small_study(f"tenth {number}", epsilon=0.1))
    fake.offer(small_study("more", epsilon=0.001))
    site.once()
    assert len(fake.uploads) == 3
    assert fake.reasons == ["BUDGET"]
    assert (site.spent(), site.table()["epsilon_left"]) == (0.3, 0)
    assert "would overspend the budget" in site.request("more")["note"]
    assert "would overspend" in site.refused("approve", "more")


def test_no_rounding_lets_a_study_in():
    assert not (Cost.of(1.0, 0) + Cost.of(1e-17, 0)).fits(Cost.of(1.0, 0))
    assert not Cost.of(math.nextafter(0.3, 1), 0).fits(Cost.of(0.3, 0))


def test_delta_runs_out_too(site, fake):
    site.add(delta=1.5e-6)
    site.answer(fake)
    site.answer(fake, "second")
    assert (fake.reasons, site.table()["delta_spent"]) == (["BUDGET"], 1e-6)


def test_the_attackers_bound_is_met_by_randomised_response():
    epsilon, delta = 1.0, 0.01
    truthful = delta + (1 - delta) * math.exp(epsilon) / (1 + math.exp(epsilon))
    assert attacker_success(Cost.of(epsilon, delta)) == pytest.approx(truthful)
    assert attacker_success(Cost.of(5000, 0)) == 1


def test_other_data_has_its_own_budget(site, fake, tmp_path):
    site.add()
    site.answer(fake)
    added = site.add(name="clinic", file=write_ward(tmp_path / "clinic.csv", seed=1))
    assert "policy clinic --same-patients-as ward" in added.err
    assert (site.spent("clinic"), site.table("clinic")["shares_budget_with"]) == (0, [])


@pytest.mark.parametrize(("name", "new_data"), [("ward", False), ("ward", True), ("renamed", False)])
def test_removing_and_adding_again_refunds_nothing(site, fake, tmp_path, name, new_data):
    site.add()
    site.answer(fake)
    assert "It has spent epsilon 1" in site.says("remove-table", "ward")
    site.answer(fake, "second")
    assert (site.status["tables"], fake.reasons) == ([], ["NO_SUCH_TABLE"])
    site.add(name=name, file=write_ward(tmp_path / "new.csv", seed=1) if new_data else None)
    assert site.spent(name) == 1


def test_a_refresh_keeps_spends_policy_and_reading_options(site, fake, tmp_path):
    site.add("--patient-id", "mrn", "--max-study-epsilon", 1, "--exact-count")
    site.answer(fake)
    newer = write_ward(tmp_path / "newer.csv", rows=200, seed=1)
    newer.write_text(newer.read_text().replace(",", ";"))
    table = site("refresh-table", "ward", newer, "--json").json
    assert (table["epsilon_spent"], table["unit"], table["policy"]["max_study_epsilon"]) == (1, "patient", 1)
    site.answer(fake, "second")
    assert site.request("second")["samples"][0]["receipt"]["rows_in"] == 100
    site.add(name="old export", file=site.file)
    assert site.spent("old export") == 2


def test_adding_a_name_twice_is_refused(unjoined: Site):
    unjoined.add()
    error = unjoined.refused("add-table", "ward", unjoined.file, "--epsilon", 9, "--delta", 0)
    assert "refresh-table" in error
    assert unjoined.table()["epsilon"] == 3


@pytest.mark.parametrize(
    ("options", "said"),
    [
        (["--epsilon", "nan"], "--epsilon must be"),
        (["--epsilon", "0"], "--epsilon must be greater than 0"),
        (["--epsilon", "1e9"], "--epsilon must be less than"),
        (["--delta", "1"], "--delta must be less than"),
        (["--allow-samplers", "tabel"], "--allow-samplers must be 'table'"),
        (["--allow-columns", ""], "--allow-columns names nothing"),
        (["--reply-after", "0"], "--reply-after must be"),
        (["--accounting", "renyi"], "--accounting must be 'linear' or 'gaussian'"),
        (["--accounting", "gaussian"], "Gaussian accounting needs"),
        (["--exact-count", "--private-count-only"], "cannot have both"),
        (["--approval-days", "0"], "--approval-days must be"),
        (["--patient-id", "nhs"], "nhs"),
        (["--same-patients-as", "clinic"], "never had a table 'clinic'"),
    ],
)
def test_bad_options_add_nothing(unjoined, options, said):
    assert said in unjoined.refused("add-table", "ward", unjoined.file, "--epsilon=1", "--delta=0", *options)
    unjoined.add()
