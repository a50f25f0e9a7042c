"""The receipt of public numbers that goes with a sample, and its signature."""

import hashlib
from collections.abc import Iterable, Iterator
from typing import Literal

from cryptography import x509
from google.protobuf.message import DecodeError

from aliquot.errors import SampleError
from aliquot.samplers.base import FIRST_VERSION, Round
from aliquot.study import Study
from aliquot.wire import certificates
from aliquot.wire.chunks import SampleDigest
from aliquot.wire.compatibility import RELEASED, understands_field
from aliquot.wire.v1 import sample_pb2, site_pb2

_CONTEXT = "aliquot receipt v1"
_MAX_RECEIPT_BYTES = 512
CountKind = Literal["exact", "private"]
_COUNT_KINDS: dict[int, CountKind] = {
    sample_pb2.COUNT_KIND_EXACT: "exact",
    sample_pb2.COUNT_KIND_PRIVATE: "private",
}
DataModel = Literal["omop", "fhir"]
_DATA_MODELS: dict[int, DataModel] = {sample_pb2.DATA_MODEL_OMOP: "omop", sample_pb2.DATA_MODEL_FHIR: "fhir"}


def hints_digest(round: Round) -> str:
    return hashlib.sha256(round.hints).hexdigest()


def make_receipt(
    study: Study,
    round: Round,
    chunks: Iterable[bytes],
    *,
    rows_in: int,
    rows_out: int,
    may_name: bool,
    per_patient: bool,
    private_count: bool = False,
    understood: site_pb2.Understood = RELEASED,
    data_model: str | None = None,
) -> bytes:
    """`understood` is from the coordinator's last poll. It would reject a field that it does not list."""
    receipt = sample_pb2.Receipt(
        study_digest=study.digest,
        round=round.number,
        sampler=study.sampler,
        epsilon=study.epsilon,
        delta=study.delta,
        rows_in=rows_in,
        rows_out=rows_out,
        sample_digest=SampleDigest(chunks).hex(),
        hints_digest=hints_digest(round),
        may_name=may_name,
        unit=sample_pb2.PRIVACY_UNIT_PATIENT if per_patient else sample_pb2.PRIVACY_UNIT_ROW,
    )
    # Only a coordinator that knows this field offers a later version.
    if round.version != FIRST_VERSION:
        receipt.sampler_version = round.version
    if understands_field(understood, sample_pb2.Receipt.COUNT_KIND_FIELD_NUMBER):
        receipt.count_kind = sample_pb2.COUNT_KIND_PRIVATE if private_count else sample_pb2.COUNT_KIND_EXACT
    if data_model and understands_field(understood, sample_pb2.Receipt.DATA_MODEL_FIELD_NUMBER):
        receipt.data_model = sample_pb2.DataModel.Value(f"DATA_MODEL_{data_model.upper()}")
    return receipt.SerializeToString(deterministic=True)


def parse_receipt(content: bytes) -> sample_pb2.Receipt:
    if len(content) > _MAX_RECEIPT_BYTES:
        raise SampleError(f"A receipt is larger than the limit of {_MAX_RECEIPT_BYTES} bytes.")
    try:
        return sample_pb2.Receipt.FromString(content)
    except DecodeError:
        raise SampleError("A receipt cannot be decoded. Send it with `aliquot site run`.") from None


def count_kind(receipt: sample_pb2.Receipt) -> CountKind | None:
    """None where the receipt does not say."""
    return _COUNT_KINDS.get(receipt.count_kind)


def data_model(receipt: sample_pb2.Receipt) -> DataModel | None:
    """None where the study has no cohort."""
    return _DATA_MODELS.get(receipt.data_model)


def receipts_digest(receipts: Iterable[bytes]) -> bytes:
    """Of a site's receipts, in any order."""
    return hashlib.sha256(b"".join(sorted(hashlib.sha256(each).digest() for each in receipts))).digest()


def sign_receipt(receipt: bytes, key: certificates.PrivateKey) -> sample_pb2.SignedReceipt:
    return sample_pb2.SignedReceipt(receipt=receipt, signature=certificates.sign(key, _CONTEXT, receipt))


def open_receipt(signed: sample_pb2.SignedReceipt, certificate: x509.Certificate) -> sample_pb2.Receipt:
    """The receipt, if the holder of the certificate's key signed it."""
    if not certificates.is_signed_by(certificate, _CONTEXT, signed.receipt, signed.signature):
        raise SampleError("The receipt's signature is not the site's. Sign it with the site's own key.")
    return parse_receipt(signed.receipt)


def upload_requests(
    signed: sample_pb2.SignedReceipt, chunks: Iterable[bytes]
) -> Iterator[site_pb2.UploadRequest]:
    yield site_pb2.UploadRequest(receipt=signed)
    for chunk in chunks:
        yield site_pb2.UploadRequest(chunk=chunk)
