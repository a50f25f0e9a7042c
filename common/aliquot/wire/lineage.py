"""A coordinator's CAs, oldest first. Each certifies the key of the next, which certifies it in turn.

All have one name. TLS then takes a link for the same CA with a new key, which a path length of 0 allows.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

from cryptography import x509

from aliquot.wire.certificates import certificate_pem, fingerprint, is_issued_by


@dataclass(frozen=True)
class Rotation:
    forward: x509.Certificate
    """The new key, certified by the old."""
    back: x509.Certificate
    """The old key, certified by the new for as long as members may still connect under the old CA."""
    authority: x509.Certificate


@dataclass(frozen=True)
class Lineage:
    first: x509.Certificate
    rotations: tuple[Rotation, ...] = ()

    @property
    def authorities(self) -> list[x509.Certificate]:
        return [self.first, *(each.authority for each in self.rotations)]

    def to_pem(self) -> bytes:
        """Empty where there has been no rotation."""
        return b"".join(map(certificate_pem, self._certificates())) if self.rotations else b""

    def _certificates(self) -> Iterator[x509.Certificate]:
        yield self.first
        for each in self.rotations:
            yield from (each.forward, each.back, each.authority)

    @classmethod
    def from_pem(cls, pem: bytes) -> Self:
        """Raises ValueError unless every link holds. Anyone can make a lineage: see `authorities_with`."""
        first, *rest = x509.load_pem_x509_certificates(pem)
        lineage = cls(
            first, tuple(Rotation(*three) for three in zip(rest[::3], rest[1::3], rest[2::3], strict=True))
        )
        for old, each in zip(lineage.authorities, lineage.rotations, strict=False):
            if not (_links(each.forward, old, each.authority) and _links(each.back, each.authority, old)):
                raise ValueError("a link is broken")
        return lineage


def authorities_with(known: str, pem: bytes) -> list[x509.Certificate]:
    """The CAs of a lineage that has the one with the fingerprint `known`. Otherwise none."""
    with suppress(ValueError, x509.InvalidVersion, x509.DuplicateExtension, x509.UnsupportedGeneralNameType):
        authorities = Lineage.from_pem(pem).authorities
        if known in map(fingerprint, authorities):
            return authorities
    return []


def _links(link: x509.Certificate, issuer: x509.Certificate, holder: x509.Certificate) -> bool:
    # A CA certifies members' keys too, but never as those of a CA.
    is_authority = any(isinstance(it.value, x509.BasicConstraints) and it.value.ca for it in link.extensions)
    return (
        is_issued_by(link, issuer)
        and is_issued_by(holder, holder)
        and is_authority
        and (link.subject, link.public_key()) == (holder.subject, holder.public_key())
    )
