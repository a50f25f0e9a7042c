"""Encryption under a passphrase, for the CA's key and for backups. docs/curator.md gives the format.

scrypt makes the key, and AES-256-GCM seals each block. A block's nonce holds its number and whether it is the
last, so that no block can be moved or dropped unnoticed.
"""

import hashlib
import hmac
import itertools
import secrets
import unicodedata
from collections.abc import Iterator
from typing import IO

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.scrypt import Scrypt

from aliquot.errors import AliquotError

MARK = b"aliquot-encrypted-1\n"
# Fixed by the format. The cost takes 128 MiB, and is OWASP's advice for scrypt.
_SCRYPT_COST, _SCRYPT_BLOCK = 2**17, 8
_BLOCK_BYTES, _KEY_BYTES, _TAG_BYTES = 1 << 20, 32, 16
_SALT_BYTES = _CHECK_BYTES = _CHECKSUM_BYTES = 16


def encrypt(source: IO[bytes], target: IO[bytes], passphrase: str) -> None:
    salt = secrets.token_bytes(_SALT_BYTES)
    cipher, check = _derive(passphrase, salt)
    header = MARK + salt + check
    target.write(header + _checksum(header))
    for nonce, block in _blocks(source, _BLOCK_BYTES):
        target.write(cipher.encrypt(nonce, block, header))


def decrypt(source: IO[bytes], target: IO[bytes], passphrase: str, name: object) -> None:
    """`name` is for messages. After an error, `target` may hold a part."""
    damaged = AliquotError(
        f"Cannot decrypt {name}: it is damaged or cut short. Restore a backup that is whole."
    )
    header = source.read(len(MARK) + _SALT_BYTES + _CHECK_BYTES)
    # Without the checksum, a damaged header would pass for a wrong passphrase.
    if not header.startswith(MARK) or source.read(_CHECKSUM_BYTES) != _checksum(header):
        raise damaged
    cipher, check = _derive(passphrase, header[len(MARK) : -_CHECK_BYTES])
    if not hmac.compare_digest(check, header[-_CHECK_BYTES:]):
        raise AliquotError(f"That is not the passphrase of {name}. Check it and try again.")
    try:
        for nonce, block in _blocks(source, _BLOCK_BYTES + _TAG_BYTES):
            target.write(cipher.decrypt(nonce, block, header))
    except InvalidTag:
        raise damaged from None


def _derive(passphrase: str, salt: bytes) -> tuple[AESGCM, bytes]:
    # Keyboards differ in how they spell an accented letter.
    secret = unicodedata.normalize("NFKC", passphrase).encode(errors="surrogateescape")
    derived = Scrypt(salt, _KEY_BYTES + _CHECK_BYTES, _SCRYPT_COST, _SCRYPT_BLOCK, 1).derive(secret)
    return AESGCM(derived[:_KEY_BYTES]), derived[_KEY_BYTES:]


def _checksum(header: bytes) -> bytes:
    return hashlib.sha256(header).digest()[:_CHECKSUM_BYTES]


def _blocks(source: IO[bytes], size: int) -> Iterator[tuple[bytes, bytes]]:
    """Each block with its nonce. There is at least one."""
    block = source.read(size)
    for number in itertools.count():
        following = source.read(size)
        yield number.to_bytes(11) + bytes([not following]), block
        if not following:
            return
        block = following
