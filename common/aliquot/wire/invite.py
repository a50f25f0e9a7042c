"""An invite: one string that says where the coordinator is, how to recognise it, and who may join."""

import base64
import datetime as dt
import hashlib
from typing import Annotated, Self

from cryptography import x509
from pydantic import Field

from aliquot.column import Name
from aliquot.errors import AliquotError
from aliquot.frozen import Frozen
from aliquot.wire.address import Address, Host, Port
from aliquot.wire.certificates import Role

_PREFIX = "aliquot1_"
_MAX_LENGTH = 4_096
_CHECKSUM_BYTES = 4


class Invite(Frozen):
    host: Host
    port: Port
    enrol_port: Port
    authority_pem: str
    """The CA's whole certificate, so that even the first connection is verified."""
    token: Annotated[str, Field(max_length=100, pattern=r"^[A-Za-z0-9_-]+$", repr=False)]
    name: Name
    role: Role
    expires: Annotated[int, Field(ge=0, lt=2**37)]
    """In seconds since 1970."""
    enrol_host: Host | None = None
    """Left out of the text unless it is set, since Aliquot 0.1.0 refuses a key that it does not know."""

    @property
    def address(self) -> Address:
        return Address(host=self.host, port=self.port)

    @property
    def enrol_address(self) -> Address:
        return Address(host=self.enrol_host or self.host, port=self.enrol_port)

    @property
    def authority(self) -> x509.Certificate:
        return x509.load_pem_x509_certificate(self.authority_pem.encode())

    @property
    def expires_at(self) -> dt.datetime:
        return dt.datetime.fromtimestamp(self.expires, dt.UTC)

    def encode(self) -> str:
        body = self.model_dump_json(exclude_none=True).encode()
        return _PREFIX + base64.urlsafe_b64encode(body + _checksum(body)).decode().rstrip("=")

    @classmethod
    def decode(cls, text: str) -> Self:
        # Mail programs wrap long lines.
        compact = "".join(text[: 2 * _MAX_LENGTH].split())
        if not compact.startswith(_PREFIX):
            raise AliquotError(
                f"That is not an invite, which starts with {_PREFIX}. Ask the curator for one."
            )
        try:
            content = base64.urlsafe_b64decode(compact.removeprefix(_PREFIX) + "==")
            body, checksum = content[:-_CHECKSUM_BYTES], content[-_CHECKSUM_BYTES:]
            if len(compact) > _MAX_LENGTH or checksum != _checksum(body):
                raise ValueError("wrong length or checksum")
            invite = cls.model_validate_json(body)
            x509.load_pem_x509_certificate(invite.authority_pem.encode())
        except (ValueError, x509.InvalidVersion):
            raise AliquotError("The invite is cut short or mistyped. Paste the whole of it again.") from None
        return invite


def _checksum(body: bytes) -> bytes:
    return hashlib.sha256(body).digest()[:_CHECKSUM_BYTES]
