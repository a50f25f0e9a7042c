"""Comparing the receipts that the coordinator holds with the ledger."""

import hashlib
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice

from cryptography import x509

from aliquot.errors import AliquotError
from aliquot.study import Study
from aliquot.wire import certificates
from aliquot.wire.compatibility import version_of
from aliquot.wire.identity import Identity
from aliquot.wire.receipts import count_kind, open_receipt
from aliquot.wire.v1 import site_pb2
from aliquot_client.accounting import gaussian_mu
from aliquot_client.connection import CoordinatorConnection
from aliquot_client.ledger.outbox import SampleFacts
from aliquot_client.ledger.spends import EVERY_TABLE

_MAX_RECEIPTS = 20_000


@dataclass
class Unknown:
    """Receipts that the ledger lacks. One whose signature does not verify is in neither list."""

    signed_here: list[SampleFacts] = field(default_factory=list)
    signed_by_another_key: list[SampleFacts] = field(default_factory=list)
    """Under this site's name. The coordinator issues certificates, so it could have made these up."""


def unknown_receipts(link: CoordinatorConnection, held: Collection[str]) -> Unknown:
    unknown, seen = Unknown(), set(held)
    for item in islice(link.receipts(), _MAX_RECEIPTS):
        if item.receipt.receipt.hex() in seen:
            continue
        if drawn := _signed_by(link.identity.certificate, item):
            unknown.signed_here.append(drawn)
            seen.add(drawn.receipt)
        elif (other := _namesake(link.identity, item.certificate)) and (drawn := _signed_by(other, item)):
            unknown.signed_by_another_key.append(drawn)
    return unknown


def _signed_by(certificate: x509.Certificate, item: site_pb2.ListReceiptsResponse) -> SampleFacts | None:
    try:
        receipt = open_receipt(item.receipt, certificate)
        if receipt.epsilon <= 0 or receipt.delta < 0:
            return None
        # The signature proves the spend. If the coordinator hides which table it was, every table pays.
        name, table = receipt.study_digest[:12], EVERY_TABLE
        mu = _mu_without_study(receipt.sampler, receipt.epsilon, receipt.delta)
        if hashlib.sha256(item.study).hexdigest() == receipt.study_digest:
            with suppress(AliquotError):
                study = Study.from_bytes(item.study)
                name, table, mu = study.name, study.table_name, gaussian_mu(study)
        if not (receipt.study_digest.isascii() and receipt.study_digest.isalnum()):
            return None
        return SampleFacts(
            study_digest=receipt.study_digest,
            round=receipt.round,
            study_name=name,
            table_name=table,
            epsilon=receipt.epsilon,
            delta=receipt.delta,
            receipt=item.receipt.receipt.hex(),
            sampler_version=version_of(receipt),
            mu=mu,
            accounting=None,
            private_count=receipt.rows_in if count_kind(receipt) == "private" else None,
        )
    except (AliquotError, ValueError):
        return None


def _mu_without_study(sampler: str, epsilon: float, delta: float) -> float | None:
    """Every `table` study is Gaussian private, so hiding one cannot use up a Gaussian budget."""
    from aliquot.privacy.gaussian import largest_mu

    return largest_mu(epsilon, delta) if sampler == "table" and 0 < delta < 1 else None


def _namesake(identity: Identity, pem: bytes) -> x509.Certificate | None:
    with suppress(ValueError, x509.InvalidVersion):
        certificate = x509.load_pem_x509_certificate(pem)
        authorities = (identity.authority, *identity.earlier_authorities)
        is_issued = any(certificates.is_issued_by(certificate, each) for each in authorities)
        if is_issued and certificates.name_of(certificate) == identity.name:
            return certificate
    return None
