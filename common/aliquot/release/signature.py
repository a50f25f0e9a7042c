"""The coordinator's signature on a manifest, and whose it is."""

import hashlib
import re
from dataclasses import dataclass, field, replace
from functools import cached_property

from cryptography import x509

from aliquot.errors import AliquotError
from aliquot.frozen import Frozen
from aliquot.release.about import ReleaseNotes, open_about
from aliquot.release.analysis import Analysis, open_analysis
from aliquot.release.manifest import Manifest, ReleaseError
from aliquot.safe_text import one_line
from aliquot.wire import certificates
from aliquot.wire.certificates import PrivateKey

_CONTEXT = "aliquot manifest v1"


class _SignatureFile(Frozen):
    signature: str
    certificate: str
    authority: str


@dataclass(frozen=True)
class SignedManifest:
    """A manifest whose signature has been checked."""

    manifest: Manifest
    certificate: x509.Certificate
    authority: x509.Certificate
    analysis_json: bytes = field(default=b"", repr=False, compare=False)
    about: ReleaseNotes | None = field(default=None, repr=False, compare=False)
    """The cohort, terms of use, contact, citation and note. None for a release of an earlier Aliquot."""

    @cached_property
    def analysis(self) -> Analysis:
        """The answers and `marginal_effective_rows`, checked against the manifest."""
        return open_analysis(self.manifest, self.analysis_json)

    def with_analysis(self, content: bytes) -> "SignedManifest":
        """Raises ReleaseError unless `content` is the manifest's analysis.json, where it lists one."""
        open_analysis(self.manifest, content)
        return replace(self, analysis_json=content)

    def with_about(self, content: bytes) -> "SignedManifest":
        """The same for about.json."""
        return replace(self, about=open_about(self.manifest, content))

    @property
    def signer(self) -> str:
        return printable_name(self.certificate)

    @property
    def fingerprint(self) -> str:
        """The CA's. Anyone can make a CA with any name, so this alone says who signed."""
        return certificates.fingerprint(self.authority)


def printable_name(certificate: x509.Certificate) -> str:
    return one_line(certificates.name_of(certificate), 100)


def sign_manifest(
    manifest: bytes, key: PrivateKey, certificate: x509.Certificate, authority: x509.Certificate
) -> bytes:
    """The content of signature.json."""
    file = _SignatureFile(
        signature=certificates.sign(key, _CONTEXT, manifest).hex(),
        certificate=certificates.certificate_pem(certificate).decode(),
        authority=certificates.certificate_pem(authority).decode(),
    )
    return file.model_dump_json(indent=2).encode() + b"\n"


def open_manifest(manifest: bytes, signature: bytes, fingerprint: str | None) -> SignedManifest:
    """Check the signature, and the CA where a fingerprint is given. A release outlives its certificates."""
    try:
        file = _SignatureFile.model_validate_json(signature)
        certificate = x509.load_pem_x509_certificate(file.certificate.encode())
        authority = x509.load_pem_x509_certificate(file.authority.encode())
        is_signed = certificates.is_signed_by(certificate, _CONTEXT, manifest, bytes.fromhex(file.signature))
        role = certificates.role_of(certificate)
        # Names are parsed on first use.
        certificates.name_of(authority)
    except (ValueError, TypeError, x509.InvalidVersion):
        raise ReleaseError("The release's signature is malformed. Download it again.") from None
    found = certificates.fingerprint(authority)
    if fingerprint is not None and found != parse_fingerprint(fingerprint):
        raise ReleaseError(
            f"The release is signed under another CA: its fingerprint is {found}, not the expected "
            f"{parse_fingerprint(fingerprint)}. Do not use it; ask the curator."
        )
    if not (is_signed and certificates.is_issued_by(certificate, authority)):
        raise ReleaseError("The signature does not match the manifest. Do not use this release.")
    if role != certificates.COORDINATOR_ROLE:
        raise ReleaseError("The release is signed by a member and not by the coordinator. Do not use it.")
    return SignedManifest(Manifest.from_bytes(manifest), certificate, authority)


def parse_fingerprint(text: str) -> str:
    """As Aliquot or OpenSSL prints it."""
    digits = re.sub(r"[\s:]", "", text.lower().rpartition("=")[2]).removeprefix("sha256")
    if not re.fullmatch(f"[0-9a-f]{{{2 * hashlib.sha256().digest_size}}}", digits):
        raise AliquotError(
            "A CA's fingerprint is 64 hexadecimal digits (SHA-256). Ask the curator for the whole of it."
        )
    return digits
