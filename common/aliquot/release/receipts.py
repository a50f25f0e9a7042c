"""The lines of receipts.jsonl and carriers.jsonl: one a sample, under the site's name or a neutral label.

A released reader refuses a line with a new key, so a receipt's later fields are spelt out in samples.jsonl.
"""

import base64
from collections.abc import Iterable
from typing import Annotated, Literal, Self

from cryptography import x509
from pydantic import Field

from aliquot.column import Name
from aliquot.errors import SampleError
from aliquot.frozen import Frozen
from aliquot.release.follow_ups import FollowUp
from aliquot.release.manifest import Count, Digest, ReleaseError
from aliquot.study import Study
from aliquot.wire import certificates
from aliquot.wire.compatibility import version_of
from aliquot.wire.receipts import CountKind, DataModel, count_kind, data_model, open_receipt, parse_receipt
from aliquot.wire.v1 import sample_pb2


class Proof(Frozen):
    """What lets anyone check that the named site signed the receipt."""

    signature: str
    """In base64."""
    certificate: str


class SampleLine(Frozen):
    """A line of samples.jsonl."""

    site: Name
    round: int
    sampler_version: int
    count_kind: CountKind | None
    data_model: DataModel | None = None

    def to_bytes(self) -> bytes:
        """Only a study with a cohort has a data model."""
        return self.model_dump_json(exclude_defaults=True).encode() + b"\n"


class ReceiptLine(Frozen):
    """The fields between `site` and `receipt` repeat the receipt's own, for people to read."""

    site: Name
    round: Annotated[int, Field(ge=1)]
    rows_in: Count
    rows_out: Count
    epsilon: float
    delta: float
    unit: Literal["row", "patient"]
    sample_digest: Digest
    receipt: str
    """The serialised Receipt, in base64."""
    proof: Proof | None
    """None for a site that may not be named, since a signature would identify it."""

    def sample_line(self) -> SampleLine:
        receipt = parse_receipt(base64.b64decode(self.receipt))
        return SampleLine(
            site=self.site,
            round=self.round,
            sampler_version=version_of(receipt),
            count_kind=count_kind(receipt),
            data_model=data_model(receipt),
        )

    @classmethod
    def unnamed(cls, label: str, receipt: bytes) -> Self:
        return cls._of(label, receipt, None)

    @classmethod
    def named(cls, name: str, receipt: bytes, signature: bytes, certificate: bytes) -> Self:
        proof = Proof(signature=base64.b64encode(signature).decode(), certificate=certificate.decode())
        return cls._of(name, receipt, proof)

    @classmethod
    def _of(cls, site: str, content: bytes, proof: Proof | None) -> Self:
        receipt = parse_receipt(content)
        return cls(
            site=site,
            round=receipt.round,
            rows_in=receipt.rows_in,
            rows_out=receipt.rows_out,
            epsilon=receipt.epsilon,
            delta=receipt.delta,
            unit="patient" if receipt.unit == sample_pb2.PRIVACY_UNIT_PATIENT else "row",
            sample_digest=receipt.sample_digest,
            receipt=base64.b64encode(content).decode(),
            proof=proof,
        )


def open_line(
    content: bytes,
    study: Study,
    study_digest: str,
    authority: x509.Certificate,
    follow_ups: Iterable[FollowUp] = (),
) -> ReceiptLine:
    """A line whose receipt answers this study or a follow-up, and bears its named site's signature."""
    try:
        line = ReceiptLine.model_validate_json(content)
        signed = base64.b64decode(line.receipt, validate=True)
        receipt = parse_receipt(signed)
        if line != ReceiptLine._of(line.site, signed, line.proof):
            raise ValueError("the readable fields are not the receipt's")
        is_genuine = line.proof is None or _is_signed_by_site(line.site, signed, line.proof, authority)
    except (ValueError, TypeError, SampleError, x509.InvalidVersion):
        raise ReleaseError(
            "A receipt in the release is malformed. Do not use it; tell the curator."
        ) from None
    asked = [
        (study_digest, study.epsilon, study.delta),
        *((it.digest, it.epsilon, it.delta) for it in follow_ups),
    ]
    if (
        receipt.sampler != study.sampler
        or (receipt.study_digest, receipt.epsilon, receipt.delta) not in asked
    ):
        raise ReleaseError(f"The receipt of {line.site!r} is for another study. Do not use this release.")
    if not is_genuine:
        raise ReleaseError(f"The receipt of {line.site!r} is not signed by it. Do not use this release.")
    return line


def _is_signed_by_site(name: str, receipt: bytes, proof: Proof, authority: x509.Certificate) -> bool:
    certificate = x509.load_pem_x509_certificate(proof.certificate.encode())
    signature = base64.b64decode(proof.signature, validate=True)
    try:
        open_receipt(sample_pb2.SignedReceipt(receipt=receipt, signature=signature), certificate)
    except SampleError:
        return False
    holder = (certificates.name_of(certificate), certificates.role_of(certificate))
    return holder == (name, certificates.Role.SITE) and certificates.is_issued_by(certificate, authority)
