"""A budget on the sum of μ², which is never mixed with linear spends."""

import math
import shutil
from fractions import Fraction

import pytest
from scipy.stats import norm

from aliquot.privacy.gaussian import largest_mu
from aliquot.privacy.risk import best_guess, best_guess_gaussian, percent_rounded_up
from aliquot.wire.compatibility import UNDERSTOOD
from aliquot_client.accounting import NOTHING, Budget, Cost
from support.site import PRODUCT, small_study, write_ward

GAUSSIAN = ("--accounting", "gaussian")
STUDY = Cost.of(1, 1e-6, largest_mu(1, 1e-6))


def true_delta(mu, epsilon):
    return norm.cdf(mu / 2 - epsilon / mu) - math.exp(epsilon) * norm.cdf(-mu / 2 - epsilon / mu)


@pytest.mark.parametrize(("epsilon", "studies"), [(3, 9), (5, 22)])
def test_a_budget_holds_as_many_studies_as_its_curve_allows_and_no_more(epsilon, studies):
    budget = Budget(epsilon, 1e-5, "gaussian")
    full = sum([STUDY] * studies, NOTHING)
    assert budget.holds(full)
    assert not budget.holds(full + STUDY)
    assert true_delta(full.mu, epsilon) <= 1e-5 < true_delta((full + STUDY).mu, epsilon)
    assert true_delta(full.mu, float(budget.used(full).epsilon)) <= 1e-5
    rest = Cost.of(0, 0, largest_mu(float(budget.left(full).epsilon), 1e-5))
    assert budget.holds(full + rest)


def test_no_rounding_lets_a_study_in():
    budget = Budget(1, 1e-6, "gaussian")
    assert budget.holds(STUDY)
    assert not budget.holds(STUDY + Cost(mu_squared=Fraction(1, 10**40)))
    assert not budget.holds(NOTHING + Cost.of(0.001, 0))


def test_the_attackers_bound_is_that_of_the_best_test_between_two_normals():
    assert best_guess_gaussian(STUDY.mu) == pytest.approx(norm.sf(STUDY.mu / 2, loc=STUDY.mu))
    assert percent_rounded_up(best_guess_gaussian(STUDY.mu)) == "54.8%"
    assert percent_rounded_up(best_guess(1, 1e-6)) == "73.2%"


@pytest.mark.full
def test_the_daemon_serves_nine_interleaved_studies_and_refuses_the_tenth(site, fake):
    site.add(*GAUSSIAN)
    studies = [small_study(f"s{n}", rounds=2, rows=5, columns=PRODUCT["columns"]) for n in range(10)]
    for study in studies:
        fake.offer(study)
    for study in studies[:2]:
        fake.offer(study, 2)
    site.once()
    assert (len(fake.uploads), fake.reasons) == (11, ["BUDGET"])
    table = site.table()
    assert table["mu_spent"] == pytest.approx(3 * STUDY.mu)
    assert 2.9 < table["epsilon_spent"] <= 3
    assert table["attacker_success"] == pytest.approx(norm.cdf(1.5 * STUDY.mu))


@pytest.mark.full
def test_approval_shows_shares_and_the_exact_bound(site, fake):
    site.add(*GAUSSIAN, auto=False)
    site.answer(fake)
    words = site.says("approve", "stroke")
    assert "100% now; 89.1% afterwards" in words
    site.once()
    site.answer(fake, "second")
    assert "at most 54.8% of the time, and at most 56.7% with" in site.says("approve", "second")


@pytest.mark.parametrize("where", ["table", "cap"])
def test_a_study_that_is_not_gaussian_private_is_refused_unread(site, fake, where):
    site.add(*GAUSSIAN * (where == "table"))
    if where == "cap":
        site.ok("cap", "--epsilon", 9, "--delta", 1e-5, *GAUSSIAN)
    site.file.unlink()
    fake.understood = UNDERSTOOD
    site.answer(fake, **PRODUCT)
    assert (fake.reasons, site.table()["paused"]) == (["ACCOUNTING"], None)
    assert "not Gaussian private" in site.request()["note"]


@pytest.mark.full
def test_tables_that_share_have_one_kind_fixed_at_the_first_spend(site, fake, tmp_path):
    site.add()
    site.add(name="again")
    site.ok("policy", "ward", *GAUSSIAN)
    assert site.table("again")["accounting"] == "gaussian"
    site.ok("cap", "--epsilon", 9, "--delta", 1e-5)
    site.answer(fake)
    for command in (["policy", "again"], ["cap"]):
        assert "spent under gaussian" in site.refused(*command, "--accounting", "linear")
    site.ok("cap", "--remove")
    assert "spent under gaussian" in site.refused("cap", "--epsilon=9", "--delta=0", "--accounting=linear")
    site.add(name="clinic", file=write_ward(tmp_path / "clinic.csv", seed=1))
    assert "one kind" in site.refused("policy", "clinic", "--same-patients-as", "ward")
    assert "one kind" in site.refused("refresh-table", "clinic", site.file)
    for name in ("ward", "again"):
        site.ok("remove-table", name)
    add = ["add-table", "new", site.file, "--epsilon=3", "--delta=1e-5"]
    assert "one kind" in site.refused(*add, "--accounting", "linear")
    assert site(*add, "--json").json["accounting"] == "gaussian"


@pytest.mark.full
def test_a_gaussian_cap_cannot_follow_linear_spends(site, fake):
    site.add()
    site.answer(fake)
    assert "spent under linear" in site.refused("cap", "--epsilon", 9, "--delta", 1e-5, *GAUSSIAN)


@pytest.mark.full
def test_recovered_spends_count_by_mu_or_use_the_budget_up_until_assigned(site, fake, tmp_path):
    site.add(*GAUSSIAN)
    shutil.copytree(site.home, tmp_path / "backup")
    site.add(name="clinic", file=write_ward(tmp_path / "clinic.csv", rows=2_000, seed=1))
    site.answer(fake)
    site.answer(fake, "flags", table="clinic", **PRODUCT)
    fake.receipts[0].study = b"hidden"
    shutil.rmtree(site.home)
    shutil.copytree(tmp_path / "backup", site.home)
    site.ok("recover")
    site.answer(fake, "second")
    assert (fake.reasons, site.table()["epsilon_left"]) == (["BUDGET"], 0)
    assert "all of it, as a recovered spend" in site.says("status")
    site.ok("assign", "flags", "clinic")
    site.once()
    assert site.table()["mu_spent"] == pytest.approx(math.sqrt(2) * STUDY.mu)
