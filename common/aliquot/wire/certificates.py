"""P-256 keys, certificates and signatures. gRPC rejects Ed25519 certificates."""

import datetime as dt
from enum import StrEnum

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import NameOID

PrivateKey = ec.EllipticCurvePrivateKey
# Certificates start this much early, so that a slow clock still accepts them.
CLOCK_ALLOWANCE = dt.timedelta(hours=1)
# The role in the server's own certificates, which no member can be given.
COORDINATOR_ROLE = "coordinator"


class Role(StrEnum):
    SITE = "site"
    CURATOR = "curator"
    RESEARCHER = "researcher"


def new_key() -> PrivateKey:
    return ec.generate_private_key(ec.SECP256R1())


def key_pem(key: PrivateKey) -> bytes:
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def load_key(pem: bytes) -> PrivateKey:
    key = serialization.load_pem_private_key(pem, password=None)
    if not isinstance(key, PrivateKey):
        raise ValueError("not an elliptic-curve key")
    return key


def certificate_pem(certificate: x509.Certificate) -> bytes:
    return certificate.public_bytes(serialization.Encoding.PEM)


def certificate_request(key: PrivateKey) -> bytes:
    request = x509.CertificateSigningRequestBuilder().subject_name(x509.Name([])).sign(key, hashes.SHA256())
    return request.public_bytes(serialization.Encoding.PEM)


def fingerprint(certificate: x509.Certificate) -> str:
    """SHA-256, in hexadecimal."""
    return certificate.fingerprint(hashes.SHA256()).hex()


def name_of(certificate: x509.Certificate) -> str:
    return _subject_part(certificate, NameOID.COMMON_NAME)


def role_of(certificate: x509.Certificate) -> str:
    """A member's `Role`, or "coordinator"."""
    return _subject_part(certificate, NameOID.ORGANIZATIONAL_UNIT_NAME)


def _subject_part(certificate: x509.Certificate, oid: x509.ObjectIdentifier) -> str:
    return "".join(str(part.value) for part in certificate.subject.get_attributes_for_oid(oid))


def is_issued_by(certificate: x509.Certificate, authority: x509.Certificate) -> bool:
    try:
        certificate.verify_directly_issued_by(authority)
    except (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm):
        return False
    return True


def key_id(authority: x509.Certificate) -> str:
    return authority.extensions.get_extension_for_class(x509.SubjectKeyIdentifier).value.digest.hex()


def issuer_key_id(certificate: x509.Certificate) -> str:
    """The `key_id` of its CA. That proves nothing, so ask it only of a certificate that has been verified."""
    named = certificate.extensions.get_extension_for_class(x509.AuthorityKeyIdentifier).value
    return (named.key_identifier or b"").hex()


def renewal_time(certificate: x509.Certificate) -> dt.datetime:
    """A third of the way through its life, which leaves two thirds for being switched off."""
    issued = certificate.not_valid_before_utc + CLOCK_ALLOWANCE
    return issued + (certificate.not_valid_after_utc - issued) / 3


def sign(key: PrivateKey, context: str, message: bytes) -> bytes:
    """Deterministic, so that a retry sends the same bytes. `context` keeps kinds of message apart."""
    return key.sign(context.encode() + b"\0" + message, ec.ECDSA(hashes.SHA256(), deterministic_signing=True))


def is_signed_by(certificate: x509.Certificate, context: str, message: bytes, signature: bytes) -> bool:
    try:
        key = certificate.public_key()
        if not isinstance(key, ec.EllipticCurvePublicKey):
            return False
        key.verify(signature, context.encode() + b"\0" + message, ec.ECDSA(hashes.SHA256()))
    except (ValueError, InvalidSignature, UnsupportedAlgorithm):
        return False
    return True
