"""What a site keeps of the coordinator's word on a release."""

from aliquot_client.ledger import audit, fed_releases, integrity
from aliquot_client.ledger.fed_releases import MAX_AUDITED, Widening
from support.site import small_study

STUDY = small_study()
LONG_AGO = "2020-01-01T00:00:00+00:00"


def test_a_coordinator_can_neither_fill_the_log_nor_hide_a_wider_access_behind_that(site, fake):
    site.add()
    site.answer(fake)
    grants = [Widening(number, LONG_AGO, "listed", "listed") for number in range(2 * MAX_AUDITED)]
    with integrity.open_checked(site.home) as ledger:
        (digest,) = {row["study_digest"] for row in ledger.run("SELECT study_digest FROM samples")}
        for each in (digest, digest, "0" * 64):
            fed_releases.note(
                ledger, each, "public", [1], [*grants, Widening(0, LONG_AGO, "listed", "public")]
            )
        logged = audit.entries(ledger, "access_widened")
    assert [entry.details["after"] for entry in logged] == ["listed"] * MAX_AUDITED + ["public"]
    assert "it went from listed to public" in site.says("status")
    assert not any("widened" in notice for notice in site.status["notices"])


def test_a_steward_sees_the_terms_of_use_and_is_asked_again_if_they_change_before_the_spend(site, fake):
    site.add(auto=False)
    fake.offer(STUDY, access="invited", cohort="Adults", terms_of_use="Research\nonly")
    site.once()
    assert all(text in site.says("status") for text in ('"Adults"', '"Research only"'))
    site.ok("approve", "stroke")
    fake.offer(STUDY, access="invited", cohort="Adults", terms_of_use="Any use")
    site.once()
    assert (site.request()["state"], site.spent()) == ("pending", 0)
