"""Checking an upload as it arrives. Nothing reaches the database until all of it has passed."""

from collections.abc import Iterator
from typing import IO

from cryptography import x509

from aliquot import limits
from aliquot.errors import SampleError
from aliquot.wire.certificates import certificate_pem
from aliquot.wire.chunks import SampleDigest, decode_chunk, rows_per_chunk
from aliquot.wire.compatibility import version_of
from aliquot.wire.receipts import hints_digest, open_receipt
from aliquot.wire.v1 import sample_pb2
from aliquot_server.store import offers
from aliquot_server.store.contributions import CheckedSample
from aliquot_server.store.database import Connection
from aliquot_server.store.studies import sampler_of
from aliquot_server.studies import outliers

# Room for a sender that cuts smaller chunks than ours, though not for a flood of tiny ones.
_SPARE_CHUNKS = 1_000
_UNITS = (sample_pb2.PRIVACY_UNIT_ROW, sample_pb2.PRIVACY_UNIT_PATIENT)


class UploadValidator:
    def __init__(
        self,
        connection: Connection,
        member_id: int,
        signed: sample_pb2.SignedReceipt,
        certificate: x509.Certificate,
        spool: IO[bytes],
    ) -> None:
        self.receipt = open_receipt(signed, certificate)
        self._request = offers.request_for(
            connection, member_id, self.receipt.study_digest, self.receipt.round, version_of(self.receipt)
        )
        self._sampler = sampler_of(self._request.definition)
        self._check_receipt(signed.receipt)
        self._member_id, self._signed, self._certificate, self._spool = member_id, signed, certificate, spool
        self._digest, self._rows = SampleDigest(), 0
        self._lengths: list[int] = []
        self._summary: str | None = None

    def _check_receipt(self, content: bytes) -> None:
        receipt, study = self.receipt, self._request.study
        receipt.DiscardUnknownFields()
        # Receipts are published as they are, so they must have no room for anything else.
        is_known = receipt.unit in _UNITS and receipt.count_kind in sample_pb2.CountKind.values()
        is_known &= receipt.data_model in (sample_pb2.DataModel.values() if study.cohort else [0])
        if receipt.SerializeToString(deterministic=True) != content or not is_known:
            raise SampleError("The receipt has fields that this coordinator does not know. Upgrade it.")
        if (receipt.sampler, receipt.epsilon, receipt.delta) != (study.sampler, study.epsilon, study.delta):
            raise SampleError("The receipt's sampler, epsilon or delta is not the study's.")
        if version_of(receipt) != self._request.round.version:
            raise SampleError(
                f"The study was not offered under version {version_of(receipt)} of its sampler."
            )
        if receipt.hints_digest != hints_digest(self._request.round):
            raise SampleError(
                "The sample was drawn with other hints than this round's, so it cannot be pooled."
            )
        if not 1 <= receipt.rows_in <= limits.MAX_TABLE_ROWS:
            raise SampleError(f"A site's table must have from 1 to {limits.MAX_TABLE_ROWS:,} rows.")
        most = self._sampler.most_rows_in_round(study, receipt.rows_in, receipt.round)
        if receipt.rows_out > most:
            raise SampleError(f"The sample has {receipt.rows_out:,} rows and this site's limit is {most:,}.")

    def add(self, chunk: bytes) -> None:
        study = self._request.study
        values = decode_chunk(study, chunk)
        self._rows += len(values)
        if self._rows > self.receipt.rows_out:
            raise SampleError("The sample has more rows than its receipt states.")
        if len(self._lengths) > self.receipt.rows_out // rows_per_chunk(study) + _SPARE_CHUNKS:
            raise SampleError("The sample comes in too many chunks. Send larger ones.")
        if not self._lengths and not self._sampler.carries_answers(study, self.receipt.round):
            self._summary = outliers.summarise(study, values)
        self._digest.add(chunk)
        self._spool.write(chunk)
        self._lengths.append(len(chunk))

    def finish(self) -> CheckedSample:
        if self._rows < self.receipt.rows_out:
            raise SampleError("The sample has fewer rows than its receipt states. Send all of it again.")
        if self._digest.hex() != self.receipt.sample_digest:
            raise SampleError("The rows do not match the digest in their receipt. Send them again.")
        return CheckedSample(
            self._request,
            self._member_id,
            self._signed,
            certificate_pem(self._certificate),
            len(self._lengths),
            self._chunks(),
            self._summary,
        )

    def _chunks(self) -> Iterator[bytes]:
        self._spool.seek(0)
        for length in self._lengths:
            yield self._spool.read(length)
