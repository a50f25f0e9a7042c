"""The coordinator's certificate authority."""

import base64
import datetime as dt
import io
import ipaddress
import re
import secrets
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Self

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from aliquot.clock import utc_now
from aliquot.errors import AliquotError
from aliquot.files import make_private_folder, write_private
from aliquot.wire import certificates
from aliquot.wire.certificates import CLOCK_ALLOWANCE, COORDINATOR_ROLE, PrivateKey, Role
from aliquot.wire.lineage import Lineage, Rotation
from aliquot_server import encryption

AUTHORITY_FILES = ("authority/key.pem", "authority/certificate.pem")
KEY_NAME = "the CA's key"
_AUTHORITY_LIFETIME = dt.timedelta(days=30 * 365)
_BEGIN, _END = (b"-----%s ALIQUOT ENCRYPTED KEY-----\n" % word for word in (b"BEGIN", b"END"))
_KEY_PEM = re.compile(rb"-----BEGIN [A-Z ]*KEY-----.+?-----END [A-Z ]*KEY-----", re.DOTALL)
_MEMBER_USAGE = x509.ExtendedKeyUsage([ExtendedKeyUsageOID.CLIENT_AUTH])


@dataclass(frozen=True)
class Authority:
    key: PrivateKey | None
    """None until a key with a passphrase is unlocked. Only issuing a certificate needs it."""
    certificate: x509.Certificate
    encrypted_key: bytes | None = None
    first: x509.Certificate | None = None
    """With `rotations`, its lineage. None where there has been no rotation."""
    rotations: tuple[Rotation, ...] = ()
    next_key: PrivateKey | None = None
    """During a rotation, that of the new CA. It is stored and unlocked with `key`."""
    passphrase: str | None = field(default=None, repr=False, compare=False)
    """Kept so that a running coordinator can take up a rotation."""

    @classmethod
    def create(cls) -> Self:
        key = certificates.new_key()
        name = _subject(f"Aliquot CA {secrets.token_hex(4)}", "authority")
        return cls(key, _self_signed(name, key))

    @classmethod
    def load(cls, home: Path) -> Self:
        """certificate.pem holds the CA in use, and then any lineage."""
        key, certificate = (home / name for name in AUTHORITY_FILES)
        try:
            own, *others = x509.load_pem_x509_certificates(certificate.read_bytes())
            locked, stored = cls(None, own), key.read_bytes()
            if others:
                lineage = Lineage.from_pem(b"".join(map(certificates.certificate_pem, others)))
                locked = replace(locked, first=lineage.first, rotations=lineage.rotations)
            if stored.startswith(_BEGIN):
                return replace(
                    locked, encrypted_key=base64.b64decode(stored.removeprefix(_BEGIN).removesuffix(_END))
                )
            return locked._with_keys(stored)
        except (FileNotFoundError, ValueError, TypeError):
            raise AliquotError(
                f"The CA in {key.parent} is missing or damaged. Use `aliquot server restore` on a backup."
            ) from None

    def _with_keys(self, pem: bytes) -> Self:
        """A key that no certificate asks for is left from an interrupted save."""
        keys = [certificates.load_key(each) for each in _KEY_PEM.findall(pem)]

        def key_of(authority: x509.Certificate) -> PrivateKey:
            for key in keys:
                if key.public_key() == authority.public_key():
                    return key
            raise AliquotError(
                "The CA's key.pem and certificate.pem do not belong together. Copy both from one home, or "
                "use `aliquot server restore` on a backup."
            )

        next_key = key_of(self.rotations[-1].authority) if self.is_rotating else None
        return replace(self, key=key_of(self.certificate), next_key=next_key)

    def save(self, home: Path) -> None:
        """A key is written before the certificate that needs it, and removed after it."""
        key, certificate = (home / name for name in AUTHORITY_FILES)
        make_private_folder(key.parent)
        keys = (
            self._keys_pem
            if self.encrypted_key is None
            else _BEGIN + base64.encodebytes(self.encrypted_key) + _END
        )
        files = [(key, keys), (certificate, self.public_file)]
        for path, content in files if self.is_rotating else files[::-1]:
            write_private(path, content)

    @property
    def public_file(self) -> bytes:
        return self.pem + self.lineage.to_pem()

    @property
    def _keys_pem(self) -> bytes:
        return b"".join(certificates.key_pem(key) for key in (self._unlocked_key, self.next_key) if key)

    @property
    def has_passphrase(self) -> bool:
        return self.encrypted_key is not None

    def unlocked(self, passphrase: str) -> Self:
        if self.encrypted_key is None:
            return self
        pem = io.BytesIO()
        encryption.decrypt(io.BytesIO(self.encrypted_key), pem, passphrase, KEY_NAME)
        return replace(self._with_keys(pem.getvalue()), passphrase=passphrase)

    def with_passphrase(self, passphrase: str | None) -> Self:
        """The same CA, to be saved under this passphrase or under none."""
        pem, encrypted = io.BytesIO(self._keys_pem), io.BytesIO()
        if passphrase is None:
            return replace(self, encrypted_key=None, passphrase=None)
        encryption.encrypt(pem, encrypted, passphrase)
        return replace(self, encrypted_key=encrypted.getvalue(), passphrase=passphrase)

    @property
    def lineage(self) -> Lineage:
        return Lineage(self.first or self.certificate, self.rotations)

    @property
    def is_rotating(self) -> bool:
        return bool(self.rotations) and self.rotations[-1].authority != self.certificate

    @property
    def newest(self) -> "Authority":
        """During a rotation the new CA, and otherwise this one."""
        return Authority(self.next_key, self.rotations[-1].authority) if self.is_rotating else self

    @cached_property
    def announcement(self) -> str:
        """What tells a member to move: the newest CA's fingerprint, once there has been a rotation."""
        return certificates.fingerprint(self.newest.certificate) if self.rotations else ""

    def has_reached(self, fingerprint: str, is_finished: bool) -> bool:
        """Whether it has started the rotation to the CA with that fingerprint, or finished it too."""
        authorities = self.lineage.authorities[: -1 if is_finished and self.is_rotating else None]
        return fingerprint in map(certificates.fingerprint, authorities)

    def with_successor(self) -> Self:
        """With a rotation started. Call `with_passphrase` before saving it."""
        key = certificates.new_key()
        new, end = (
            Authority(key, _self_signed(self.certificate.subject, key)),
            utc_now() + _AUTHORITY_LIFETIME,
        )
        rotation = Rotation(self._link_to(new, end), new._link_to(self, end), new.certificate)
        return replace(self, first=self.lineage.first, rotations=(*self.rotations, rotation), next_key=key)

    def succeeded(self, accepted_until: dt.datetime) -> Self:
        """The new CA alone. Call `with_passphrase` before saving it."""
        new, (*earlier, last) = self.newest, self.rotations
        last = replace(last, back=new._link_to(self, accepted_until))
        return replace(
            self, key=new.key, certificate=new.certificate, rotations=(*earlier, last), next_key=None
        )

    def _link_to(self, other: "Authority", end: dt.datetime) -> x509.Certificate:
        name, key = self.certificate.subject, other._unlocked_key.public_key()
        return self._sign(
            _builder(name, name, key, (utc_now() - CLOCK_ALLOWANCE, end), is_authority=True), []
        )

    def accepted(self) -> dict[x509.Certificate, dt.datetime]:
        """The CAs whose members may connect now, and until when."""
        newest, now = self.newest.certificate, utc_now()
        ends = [*(each.back.not_valid_after_utc for each in self.rotations), newest.not_valid_after_utc]
        return {each: end for each, end in zip(self.lineage.authorities, ends, strict=True) if end > now}

    @property
    def _unlocked_key(self) -> PrivateKey:
        if self.key is None:
            raise AliquotError(
                "The CA's key has a passphrase. Unlock it first, with `CoordinatorHome.unlocked`."
            )
        return self.key

    @property
    def pem(self) -> bytes:
        return certificates.certificate_pem(self.certificate)

    def issue_member(
        self, key: ec.EllipticCurvePublicKey, name: str, role: Role, lifetime: dt.timedelta
    ) -> x509.Certificate:
        """For client authentication alone, so that no member can pose as the coordinator."""
        return self._issue(_subject(name, role), key, lifetime, [_MEMBER_USAGE])

    def issue_server(
        self, hosts: Iterable[str], lifetime: dt.timedelta
    ) -> tuple[PrivateKey, x509.Certificate]:
        """A fresh key and a certificate with the role "coordinator", for TLS or for signing a release."""
        key, names = certificates.new_key(), list(dict.fromkeys(hosts))
        extensions = [
            x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]),
            x509.SubjectAlternativeName(map(_alternative_name, names)),
        ]
        return key, self._issue(
            _subject(names[0][:64], COORDINATOR_ROLE), key.public_key(), lifetime, extensions
        )

    def reissue_member(self, pem: bytes) -> bytes:
        """The same name, key and dates under this CA, for a certificate from another of its lineage."""
        held = x509.load_pem_x509_certificate(pem)
        key = held.public_key()
        if certificates.issuer_key_id(held) == certificates.key_id(self.certificate):
            return pem
        assert isinstance(key, ec.EllipticCurvePublicKey)
        dates = (held.not_valid_before_utc, held.not_valid_after_utc)
        builder = _builder(held.subject, self.certificate.subject, key, dates, is_authority=False)
        return certificates.certificate_pem(self._sign(builder, [_MEMBER_USAGE]))

    def _issue(
        self,
        subject: x509.Name,
        key: ec.EllipticCurvePublicKey,
        lifetime: dt.timedelta,
        extensions: Iterable[x509.ExtensionType],
    ) -> x509.Certificate:
        builder = _builder(subject, self.certificate.subject, key, _from_now(lifetime), is_authority=False)
        return self._sign(builder, extensions)

    def _sign(
        self, builder: x509.CertificateBuilder, extensions: Iterable[x509.ExtensionType]
    ) -> x509.Certificate:
        for extension in [
            x509.AuthorityKeyIdentifier.from_issuer_public_key(self._unlocked_key.public_key()),
            *extensions,
        ]:
            builder = builder.add_extension(extension, critical=False)
        return builder.sign(self._unlocked_key, hashes.SHA256())


def requested_key(pem: bytes) -> ec.EllipticCurvePublicKey:
    """The key of a certificate request that proves possession. Nothing else in the request is used."""
    try:
        request = x509.load_pem_x509_csr(pem)
        key = request.public_key()
        if (
            isinstance(key, ec.EllipticCurvePublicKey)
            and key.curve.name == "secp256r1"
            and request.is_signature_valid
        ):
            return key
    except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
        pass
    raise AliquotError(
        "The certificate request is not a signed PEM request for a P-256 key. Use `aliquot join`."
    )


def _subject(name: str, role: str) -> x509.Name:
    return x509.Name(
        [
            x509.NameAttribute(NameOID.ORGANIZATIONAL_UNIT_NAME, str(role)),
            x509.NameAttribute(NameOID.COMMON_NAME, name),
        ]
    )


def _alternative_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)


def _self_signed(name: x509.Name, key: PrivateKey) -> x509.Certificate:
    builder = _builder(name, name, key.public_key(), _from_now(_AUTHORITY_LIFETIME), is_authority=True)
    return builder.sign(key, hashes.SHA256())


def _from_now(lifetime: dt.timedelta) -> tuple[dt.datetime, dt.datetime]:
    now = utc_now()
    return now - CLOCK_ALLOWANCE, now + lifetime


def _builder(
    subject: x509.Name,
    issuer: x509.Name,
    key: ec.EllipticCurvePublicKey,
    dates: tuple[dt.datetime, dt.datetime],
    *,
    is_authority: bool,
) -> x509.CertificateBuilder:
    usage = x509.KeyUsage(
        digital_signature=not is_authority,
        key_cert_sign=is_authority,
        crl_sign=is_authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    return (
        x509.CertificateBuilder(issuer, subject, key, x509.random_serial_number())
        .not_valid_before(dates[0])
        .not_valid_after(dates[1])
        .add_extension(x509.BasicConstraints(is_authority, 0 if is_authority else None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key), critical=False)
    )
