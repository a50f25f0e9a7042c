import pytest

import aliquot
from aliquot.samplers import Round, sampler_named
from aliquot.study import SAMPLER_NAMES, Study
from aliquot.wire.compatibility import RELEASED, UNDERSTOOD, own_software, reason_for, version_of
from aliquot.wire.receipts import count_kind, make_receipt, parse_receipt
from aliquot.wire.v1 import site_pb2

STUDY = Study(name="ward", epsilon=1, delta=1e-6, columns=[{"name": "ill", "type": "boolean"}])
LAST_RELEASED_REASON, LAST_RELEASED_FIELD = 9, 11


def receipt_of(round=Round(), **facts):  # noqa: B008
    sizes = {"rows_in": 50, "rows_out": 0, "may_name": True, "per_patient": True}
    return parse_receipt(make_receipt(STUDY, round, [], **sizes, **facts))


def test_the_poll_states_this_software_and_the_versions_that_its_samplers_have():
    software = own_software()
    assert aliquot.__version__.startswith(f"{software.major}.{software.minor}.{software.patch}")
    stated = {each.sampler: tuple(each.versions) for each in software.samplers}
    for name in SAMPLER_NAMES:
        assert stated.get(name, (1,)) == sampler_named(name).versions, "Update SAMPLER_VERSIONS."


@pytest.mark.parametrize("reason", site_pb2.Reason.values())
def test_a_released_coordinator_is_sent_only_reasons_that_it_knows(reason):
    assert reason_for(UNDERSTOOD, reason) == reason
    assert reason_for(RELEASED, reason) <= LAST_RELEASED_REASON
    assert reason_for(RELEASED, reason) == reason or reason > LAST_RELEASED_REASON


@pytest.mark.parametrize("private", [False, True])
def test_a_receipt_says_what_its_count_is_only_to_a_coordinator_that_understands(private):
    plain = receipt_of(private_count=private)
    assert max(field.number for field, _ in plain.ListFields()) <= LAST_RELEASED_FIELD
    assert (count_kind(plain), version_of(plain)) == (None, 1)
    full = receipt_of(Round(version=2), private_count=private, understood=UNDERSTOOD)
    assert (count_kind(full), version_of(full)) == ("private" if private else "exact", 2)
