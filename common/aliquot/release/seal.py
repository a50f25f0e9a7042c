"""A signature over every byte of an archive, headers included, kept at its end as the zip's comment.

The seal carries its own public key, so that a changed file is refused before any of it is parsed.
"""

import hashlib
import os
import re
from typing import IO

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.utils import decode_dss_signature, encode_dss_signature

from aliquot.release.manifest import ReleaseError
from aliquot.wire import certificates

_CONTEXT = "aliquot archive v1"
_PREFIX = b"aliquot-seal-1:"
_PATTERN = re.compile(re.escape(_PREFIX) + rb"(0[23][0-9a-f]{64}):([0-9a-f]{64})([0-9a-f]{64})")
_P256_ORDER = 0xFFFFFFFF00000000FFFFFFFFFFFFFFFFBCE6FAADA7179E84F3B9CAC2FC632551
_BLOCK_BYTES = 1 << 20

BLANK_SEAL = bytes(len(_PREFIX) + 66 + 1 + 128)
"""The comment to write an archive with, for `seal` to fill in."""


def seal(archive: IO[bytes], key: certificates.PrivateKey) -> None:
    r, s = decode_dss_signature(certificates.sign(key, _CONTEXT, _digest_before_seal(archive)))
    point = key.public_key().public_bytes(
        serialization.Encoding.X962, serialization.PublicFormat.CompressedPoint
    )
    # Anyone can turn (r, s) into a valid (r, -s), so only the smaller is accepted.
    archive.write(_PREFIX + f"{point.hex()}:{r:064x}{min(s, _P256_ORDER - s):064x}".encode())


def check_seal(archive: IO[bytes]) -> ec.EllipticCurvePublicKey:
    """The key that sealed these very bytes. The caller must check whose it is."""
    archive.seek(max(0, archive.seek(0, os.SEEK_END) - len(BLANK_SEAL)))
    ending = archive.read()
    found = _PATTERN.fullmatch(ending)
    if found is None:
        raise ReleaseError(
            "The file does not end in a release's seal: it is not a release's zip, or it was changed, cut "
            "short or packed again. Download the .zip again, or upgrade if a newer Aliquot wrote it."
        )
    r, s = int(found[2], 16), int(found[3], 16)
    message = _CONTEXT.encode() + b"\0" + _digest_before_seal(archive)
    try:
        key = ec.EllipticCurvePublicKey.from_encoded_point(ec.SECP256R1(), bytes.fromhex(found[1].decode()))
        key.verify(encode_dss_signature(r, s), message, ec.ECDSA(hashes.SHA256()))
        if s <= _P256_ORDER // 2:
            return key
    except (ValueError, InvalidSignature):
        pass
    raise ReleaseError("The file has been changed since it was signed. Do not use it; download it again.")


def _digest_before_seal(archive: IO[bytes]) -> bytes:
    """Leaves the file at the start of the seal."""
    length, digest = archive.seek(0, os.SEEK_END) - len(BLANK_SEAL), hashlib.sha256()
    archive.seek(0)
    for start in range(0, length, _BLOCK_BYTES):
        digest.update(archive.read(min(_BLOCK_BYTES, length - start)))
    return digest.digest()
