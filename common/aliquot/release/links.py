"""Names as they appear in addresses and files, and the token that opens the web site."""

import base64
import re
import secrets
import string
import unicodedata
from dataclasses import dataclass, field
from typing import Self
from urllib.parse import unquote

from aliquot.errors import AliquotError
from aliquot.release.manifest import ARCHIVE, Part

_PLAIN = frozenset((string.ascii_letters + string.digits + "_-").encode())
LINEAGE_PATH = "/lineage.pem"
_TOKEN_PREFIX = "aqt1_"
_SECRET_BYTES = 24
_FINGERPRINT_BYTES = 32
_MAX_TOKEN = 600


def slug_of(name: str) -> str:
    """Percent-encoding with ~ for %, which no proxy or browser decodes into a slash or a dot."""
    return "".join(chr(byte) if byte in _PLAIN else f"~{byte:02X}" for byte in name.encode(errors="replace"))


def name_from_slug(slug: str) -> str:
    return unquote(slug.replace("~", "%"))


def release_path(study: str, version: int | None) -> str:
    """A release's page. Its files are beneath it."""
    return f"/studies/{slug_of(study)}/{f'v{version}' if version else 'latest'}"


def preview_path(study: str) -> str:
    """The curator's page of a study under review."""
    return f"/curator/{slug_of(study)}/preview"


def plain_name(study: str) -> str:
    """Safe in a file name, a header and a Frictionless name."""
    letters = unicodedata.normalize("NFKD", study).encode("ascii", "ignore").decode().lower()
    return re.sub(r"[^a-z0-9_]+", "-", letters)[:60].strip("-") or "study"


def download_name(study: str, version: int, file: str) -> str:
    """Such as stroke-synthetic-v2.csv or stroke-synthetic-v2-effective.parquet."""
    part, _, suffix = file.partition(".")
    which = "" if file == ARCHIVE or part == Part.POOLED else f"-{part}"
    return f"{plain_name(study)}-synthetic-v{version}{which}.{suffix}"


@dataclass(frozen=True)
class Token:
    """Like an invite, it says where the coordinator is and how to recognise its signatures."""

    web_url: str
    fingerprint: str
    secret: bytes = field(default_factory=lambda: secrets.token_bytes(_SECRET_BYTES), repr=False)

    def encode(self) -> str:
        content = self.secret + bytes.fromhex(self.fingerprint) + self.web_url.encode()
        return _TOKEN_PREFIX + base64.urlsafe_b64encode(content).decode().rstrip("=")

    @classmethod
    def decode(cls, text: str) -> Self:
        compact = compact_token(text)
        if not compact.startswith(_TOKEN_PREFIX):
            raise AliquotError(
                f"That is not a token, which starts with {_TOKEN_PREFIX}. Ask the curator for one, or run "
                "`aliquot token`."
            )
        try:
            content = base64.urlsafe_b64decode(compact.removeprefix(_TOKEN_PREFIX) + "==")
            secret, rest = content[:_SECRET_BYTES], content[_SECRET_BYTES:]
            token = cls(rest[_FINGERPRINT_BYTES:].decode(), rest[:_FINGERPRINT_BYTES].hex(), secret)
            if not token.web_url.startswith("http") or token.encode() != compact:
                raise ValueError("not as encoded")
        except ValueError:
            raise AliquotError("The token is cut short or mistyped. Paste the whole of it again.") from None
        return token


def compact_token(text: str) -> str:
    """Mail programs wrap long lines."""
    return "".join(text[: 2 * _MAX_TOKEN].split())
