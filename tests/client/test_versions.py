"""A study's rounds are drawn under one version of its sampler, and a coordinator hears only what it knows."""

import json
import shutil

import pytest

import aliquot
from aliquot.samplers.table import TableSampler, parameters
from aliquot.wire.compatibility import UNDERSTOOD
from aliquot.wire.receipts import parse_receipt
from support.site import small_study, write_ward

STUDY = small_study(rounds=2, rows=5)


@pytest.fixture
def drawn_under(monkeypatch):
    """The version of each draw, on a site that has a second one."""
    versions, real = [], TableSampler.draw

    def draw(self, study, rows, randomness, round, *rest):
        versions.append(round.version)
        return real(self, study, rows, randomness, round, *rest)

    monkeypatch.setitem(parameters.VERSIONS, 2, parameters.VERSIONS[1])
    monkeypatch.setattr(TableSampler, "versions", (1, 2))
    monkeypatch.setattr(TableSampler, "draw", draw)
    return versions


@pytest.mark.parametrize("lost", ["nothing", "ledger", "home"])
@pytest.mark.full
def test_the_version_that_was_paid_for_holds_for_every_round(site, fake, drawn_under, tmp_path, lost):
    fake.understood = UNDERSTOOD
    site.add()
    shutil.copytree(site.home, tmp_path / "backup")
    fake.offer(STUDY, version=2)
    site.once()
    if lost == "ledger":
        (site.home / "ledger.db").unlink()
        site.ok("recover", "--offline")
        site.add()
    elif lost == "home":
        shutil.rmtree(site.home)
        shutil.copytree(tmp_path / "backup", site.home)
        site.ok("recover")
    fake.offer(STUDY, 2)
    site.once()
    assert (fake.reasons, drawn_under) == (["SAMPLER_VERSION"], [2])
    assert "paid for under version 2" in site.request()["note"]
    fake.gives_any_version = True
    site.once()
    assert (drawn_under, site.spent()) == ([2, 2], 1)


@pytest.mark.parametrize(
    ("understood", "reasons"),
    [(UNDERSTOOD, ["SAMPLER_VERSION", "NEEDS_UPGRADE"]), (None, ["INVALID_HINTS", "INVALID_STUDY"])],
)
def test_a_new_reason_goes_once_and_only_to_a_coordinator_that_knows_it(site, fake, understood, reasons):
    fake.understood = understood
    site.add()
    fake.offer(STUDY, version=99)
    fake.offer(json.dumps(json.loads(STUDY.to_bytes()) | {"next_years_key": 1}).encode())
    site.once()
    site.once()
    assert (fake.reasons, site.spent()) == (reasons, 0)


@pytest.mark.parametrize("understood", [UNDERSTOOD, None])
def test_a_receipt_has_new_fields_only_for_a_coordinator_that_knows_them(site, fake, understood):
    fake.understood = understood
    site.add()
    fake.offer(STUDY)
    site.once()
    fields = [field.number for field, _ in parse_receipt(fake.uploads[0][0].receipt.receipt).ListFields()]
    assert (max(fields) > 11) == (understood is not None)
    assert aliquot.__version__.startswith(f"{fake.software.major}.{fake.software.minor}.")


@pytest.mark.parametrize(("version", "reasons", "spent"), [(1, ["TOO_FEW_ROWS"], 0), (2, [], 1)])
def test_a_table_too_small_for_the_offered_version_pays_nothing(site, fake, version, reasons, spent):
    fake.understood = UNDERSTOOD
    site.add(file=write_ward(site.file, rows=30))
    fake.offer(small_study(sampler="product", columns=[{"name": "died", "type": "boolean"}]), version=version)
    site.once()
    assert (fake.reasons, site.spent(), len(fake.uploads)) == (reasons, spent, spent)
