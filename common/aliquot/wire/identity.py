"""A member's key and certificate, and the coordinator that issued it, kept in HOME/identity."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal, Self

from cryptography import x509

from aliquot.clock import utc_now
from aliquot.errors import AliquotError
from aliquot.files import make_private_folder, write_private
from aliquot.frozen import Frozen
from aliquot.wire import certificates
from aliquot.wire.address import Address
from aliquot.wire.certificates import PrivateKey, Role


class _Membership(Frozen):
    """One file, so that a renewal or a new enrolment replaces it all at once."""

    format: Literal[1]
    address: Address
    proxy: str | None
    authority: str
    """The CA, and then any earlier ones, which Aliquot 0.1.0 passes over."""
    certificate: str


def _key_file(home: Path) -> Path:
    return home / "identity" / "key.pem"


def _membership_file(home: Path) -> Path:
    return home / "identity" / "membership.json"


def has_joined(home: Path) -> bool:
    return _membership_file(home).exists()


def own_key(home: Path) -> PrivateKey:
    """The home's key, made on first use. It outlives certificates, so a site knows its old signatures."""
    path = _key_file(home)
    if not path.exists():
        make_private_folder(home)
        make_private_folder(path.parent)
        write_private(path, certificates.key_pem(certificates.new_key()))
    try:
        return certificates.load_key(path.read_bytes())
    except (ValueError, TypeError):
        raise AliquotError(
            f"The key {path} is damaged. Delete it and join again with a new invite."
        ) from None


@dataclass(frozen=True)
class Identity:
    address: Address
    authority: x509.Certificate
    certificate: x509.Certificate
    key: PrivateKey
    proxy: str | None = None
    earlier_authorities: tuple[x509.Certificate, ...] = ()
    """Good for old receipts, and never for a connection."""

    @property
    def name(self) -> str:
        return certificates.name_of(self.certificate)

    @property
    def role(self) -> Role:
        return Role(certificates.role_of(self.certificate))

    @property
    def has_expired(self) -> bool:
        return utc_now() >= self.certificate.not_valid_after_utc

    @property
    def is_due_for_renewal(self) -> bool:
        return utc_now() >= certificates.renewal_time(self.certificate)

    def is_behind(self, newest_authority: str) -> bool:
        """Whether the coordinator has announced a CA that this member has yet to move to."""
        known = map(certificates.fingerprint, (self.authority, *self.earlier_authorities))
        return bool(newest_authority) and newest_authority not in known

    @classmethod
    def load(cls, home: Path) -> Self:
        if not has_joined(home):
            raise AliquotError(
                f"{home} has not joined a coordinator. Give the right --home, or ask the curator for an "
                "invite and run `aliquot join INVITE`."
            )
        try:
            membership = _Membership.model_validate_json(_membership_file(home).read_bytes())
            authority, *earlier = x509.load_pem_x509_certificates(membership.authority.encode())
            identity = cls(
                membership.address,
                authority,
                x509.load_pem_x509_certificate(membership.certificate.encode()),
                certificates.load_key(_key_file(home).read_bytes()),
                membership.proxy,
                tuple(earlier),
            )
            if identity.certificate.public_key() != identity.key.public_key():
                raise ValueError("the certificate is for another key")
        except (ValueError, TypeError, FileNotFoundError):
            raise AliquotError(
                f"The keys in {home / 'identity'} are damaged, or from a newer Aliquot. Upgrade, or "
                "delete that one folder and join again with a new invite; the rest of the home is kept."
            ) from None
        return identity

    def save(self, home: Path) -> None:
        """Store the membership. The key must be the home's `own_key`."""
        authorities = (self.authority, *self.earlier_authorities)
        membership = _Membership(
            format=1,
            address=self.address,
            proxy=self.proxy,
            authority=b"".join(map(certificates.certificate_pem, authorities)).decode(),
            certificate=certificates.certificate_pem(self.certificate).decode(),
        )
        write_private(_membership_file(home), membership.model_dump_json(indent=2).encode())
