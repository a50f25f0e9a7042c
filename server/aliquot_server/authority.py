"""The coordinator's certificate authority."""

import base64
import datetime as dt
import io
import ipaddress
import secrets
from collections.abc import Iterable
from dataclasses import dataclass, replace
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
from aliquot_server import encryption

AUTHORITY_FILES = ("authority/key.pem", "authority/certificate.pem")
KEY_NAME = "the CA's key"
_AUTHORITY_LIFETIME = dt.timedelta(days=30 * 365)
_BEGIN, _END = (b"-----%s ALIQUOT ENCRYPTED KEY-----\n" % word for word in (b"BEGIN", b"END"))


@dataclass(frozen=True)
class Authority:
    key: PrivateKey | None
    """None until a key with a passphrase is unlocked. Only issuing a certificate needs it."""
    certificate: x509.Certificate
    encrypted_key: bytes | None = None

    @classmethod
    def create(cls) -> Self:
        key = certificates.new_key()
        name = _subject(f"Aliquot CA {secrets.token_hex(4)}", "authority")
        builder = _builder(name, name, key.public_key(), _AUTHORITY_LIFETIME, is_authority=True)
        return cls(key, builder.sign(key, hashes.SHA256()))

    @classmethod
    def load(cls, home: Path) -> Self:
        key, certificate = (home / name for name in AUTHORITY_FILES)
        try:
            stored, own = key.read_bytes(), x509.load_pem_x509_certificate(certificate.read_bytes())
            if stored.startswith(_BEGIN):
                return cls(None, own, base64.b64decode(stored.removeprefix(_BEGIN).removesuffix(_END)))
            return cls(certificates.load_key(stored), own)
        except (FileNotFoundError, ValueError, TypeError):
            raise AliquotError(
                f"The CA in {key.parent} is missing or damaged. Use `aliquot server restore` on a backup."
            ) from None

    def save(self, home: Path) -> None:
        key, certificate = (home / name for name in AUTHORITY_FILES)
        make_private_folder(key.parent)
        if self.encrypted_key is None:
            write_private(key, certificates.key_pem(self._unlocked_key))
        else:
            write_private(key, _BEGIN + base64.encodebytes(self.encrypted_key) + _END)
        write_private(certificate, self.pem)

    @property
    def has_passphrase(self) -> bool:
        return self.encrypted_key is not None

    def unlocked(self, passphrase: str) -> Self:
        if self.encrypted_key is None:
            return self
        pem = io.BytesIO()
        encryption.decrypt(io.BytesIO(self.encrypted_key), pem, passphrase, KEY_NAME)
        return replace(self, key=certificates.load_key(pem.getvalue()))

    def with_passphrase(self, passphrase: str | None) -> Self:
        """The same CA, to be saved under this passphrase or under none."""
        pem, encrypted = io.BytesIO(certificates.key_pem(self._unlocked_key)), io.BytesIO()
        if passphrase is None:
            return replace(self, encrypted_key=None)
        encryption.encrypt(pem, encrypted, passphrase)
        return replace(self, encrypted_key=encrypted.getvalue())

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

    @property
    def announcement(self) -> str:
        return ""

    def issue_member(
        self, key: ec.EllipticCurvePublicKey, name: str, role: Role, lifetime: dt.timedelta
    ) -> x509.Certificate:
        """For client authentication alone, so that no member can pose as the coordinator."""
        usage = x509.ExtendedKeyUsage([ExtendedKeyUsageOID.CLIENT_AUTH])
        return self._issue(_subject(name, role), key, lifetime, [usage])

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

    def _issue(
        self,
        subject: x509.Name,
        key: ec.EllipticCurvePublicKey,
        lifetime: dt.timedelta,
        extensions: Iterable[x509.ExtensionType],
    ) -> x509.Certificate:
        builder = _builder(subject, self.certificate.subject, key, lifetime, is_authority=False)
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


def _builder(
    subject: x509.Name,
    issuer: x509.Name,
    key: ec.EllipticCurvePublicKey,
    lifetime: dt.timedelta,
    *,
    is_authority: bool,
) -> x509.CertificateBuilder:
    now = utc_now()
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
        .not_valid_before(now - CLOCK_ALLOWANCE)
        .not_valid_after(now + lifetime)
        .add_extension(x509.BasicConstraints(is_authority, 0 if is_authority else None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key), critical=False)
    )
