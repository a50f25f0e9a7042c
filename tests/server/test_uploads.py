import queue
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from aliquot.rows import gather
from aliquot.wire import certificates
from aliquot.wire.receipts import open_receipt, parse_receipt, sign_receipt
from aliquot.wire.v1 import site_pb2
from aliquot_server.store import contributions, studies
from support.coordinator import refused
from support.studies import constant_rows, simple_study

STUDY = simple_study()


@pytest.fixture
def north(hub):
    """A site in an open round, which a silent second site keeps open."""
    north, _ = hub.member("north"), hub.member("silent")
    hub.open(STUDY)
    return north


def held(hub):
    with hub.coordinator.database.read() as connection:
        study_id = studies.named(connection, STUDY.name).id
    return [
        gather(each.contribution.rows, 1)
        for each in contributions.load(hub.coordinator.database, study_id, STUDY)
    ]


def resigned(site, messages, **changes):
    receipt = parse_receipt(messages[0].receipt.receipt)
    for field, value in changes.items():
        setattr(receipt, field, value)
    signed = sign_receipt(receipt.SerializeToString(), site.identity.key)
    return [site_pb2.UploadRequest(receipt=signed), *messages[1:]]


def test_a_sample_of_many_chunks_is_stored_once_however_often_it_is_sent(hub, north):
    values = np.random.default_rng(0).normal(size=(600_000, 1))
    messages = north.package(STUDY, values)
    assert len(messages) > 5
    with ThreadPoolExecutor(3) as pool:
        duplicates = [response.duplicate for response in pool.map(north.send, [messages] * 3)]
    assert sorted(duplicates) == [False, True, True]
    (stored,) = held(hub)
    assert np.array_equal(stored, values)
    assert north.offers() == []


def test_a_second_different_sample_is_refused_and_the_first_stays(hub, north):
    north.upload(STUDY, constant_rows(1))
    with refused("ALREADY_EXISTS", "already sent a different sample"):
        north.upload(STUDY, constant_rows(2))
    north.reply(STUDY, site_pb2.REASON_REJECTED)
    assert [rows.tolist() for rows in held(hub)] == [constant_rows(1).tolist()]
    assert hub.status(STUDY.name).progress[0].contributed == 1


def test_bad_uploads_are_refused_with_their_cause_and_leave_nothing(hub, north):
    good, other = north.package(STUDY, constant_rows(1)), north.package(STUDY, constant_rows(2))
    stranger = sign_receipt(good[0].receipt.receipt, certificates.new_key())
    padded = sign_receipt(good[0].receipt.receipt + b"\xfa\x01\x03abc", north.identity.key)
    for messages, message in [
        (north.package(STUDY, constant_rows(1_001)), "break the study's schema: column 'height'"),
        (north.package(STUDY, constant_rows(np.nan)), "not nullable"),
        ([], "start with its receipt"),
        (good[::-1], "start with its receipt"),
        (good[:1], "fewer rows"),
        (good + good[1:], "more rows"),
        (good[:1] + good, "one receipt"),
        (good[:1] + other[1:], "do not match the digest"),
        ([good[0], site_pb2.UploadRequest(chunk=b"\xff")], "cannot be decoded"),
        ([site_pb2.UploadRequest(receipt=stranger), good[1]], "signature is not the site's"),
        ([site_pb2.UploadRequest(receipt=padded), good[1]], "does not know"),
        (resigned(north, good, epsilon=0.5), "not the study's"),
        (resigned(north, good, hints_digest="0" * 64), "other hints"),
        (resigned(north, good, rows_in=4), "this site's limit is 4"),
        (resigned(north, good, rows_in=2**60), "must have from 1 to"),
        (resigned(north, good, rows_in=10**8, rows_out=10**8), "limit is 1,000,000"),
    ]:
        with refused("INVALID_ARGUMENT", message):
            north.send(messages)
    for changes in ({"round": 2}, {"round": 2**32 - 1}, {"study_digest": "0" * 64}, {"study_digest": "\0"}):
        with refused("NOT_FOUND", "No such study and round"):
            north.send(resigned(north, good, **changes))
    assert held(hub) == []
    assert not north.send(good).duplicate


def test_a_site_revoked_in_mid_upload_stores_nothing(hub, north):
    receipt, chunk = north.package(STUDY, constant_rows(1))
    parts = queue.Queue()
    parts.put(receipt)
    call = north.site.Upload.future(iter(parts.get, None), timeout=30)
    north.offers()
    hub.coordinator.revoke("north")
    parts.put(chunk)
    parts.put(None)
    with refused("UNAUTHENTICATED", "revoked"):
        call.result()
    assert held(hub) == []


def test_a_site_gets_back_its_own_receipts_and_no_others(hub, north):
    messages = north.package(STUDY, constant_rows(1))
    north.send(messages)
    (listed,) = north.site.ListReceipts(site_pb2.ListReceiptsRequest())
    assert listed.receipt == messages[0].receipt
    assert open_receipt(listed.receipt, north.identity.certificate).study_digest == STUDY.digest
    assert list(hub.member("east").site.ListReceipts(site_pb2.ListReceiptsRequest())) == []
