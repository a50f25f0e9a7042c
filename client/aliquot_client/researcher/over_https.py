"""Downloads from the web site, with a token or, of a public study, without."""

import http.client
import ssl
import urllib.error
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from urllib.parse import urlencode, urlsplit

from google.protobuf import json_format

from aliquot.errors import AliquotError, CoordinatorError
from aliquot.release.about import MAX_ABOUT_BYTES
from aliquot.release.analysis import MAX_ANALYSIS_BYTES
from aliquot.release.links import LINEAGE_PATH, Token, release_path, slug_of
from aliquot.release.manifest import ABOUT, ANALYSIS, MANIFEST, SIGNATURE, Manifest
from aliquot.release.signature import open_manifest
from aliquot.safe_text import printable
from aliquot.wire.address import chosen_proxy, is_loopback, proxy_headers
from aliquot.wire.v1 import release_pb2
from aliquot_client.researcher.transfer import Transfer, Wanted, open_under

_SILENCE_SECONDS = 120
_BLOCK_BYTES = 1 << 20


@contextmanager
def fetch(wanted: Wanted, url: str, token: Token | None, fingerprint: str | None) -> Iterator[Transfer]:
    site = _Website(url, token)
    manifest = site.read(f"{release_path(wanted.study, wanted.version)}/{MANIFEST}")
    # By number from here on, in case a new version comes out meanwhile.
    folder = release_path(wanted.study, Manifest.from_bytes(manifest).version)
    signature = site.read(f"{folder}/{SIGNATURE}")
    if token and fingerprint is None:
        signed = open_under(token.fingerprint, manifest, signature, site.lineage)
    else:
        signed = open_manifest(manifest, signature, fingerprint)
    if ANALYSIS in signed.manifest.files:
        signed = signed.with_analysis(site.read(f"{folder}/{ANALYSIS}", MAX_ANALYSIS_BYTES))
    if ABOUT in signed.manifest.files:
        signed = signed.with_about(site.read(f"{folder}/{ABOUT}", MAX_ABOUT_BYTES))
    yield Transfer(signed, site.blocks(f"{folder}/{wanted.file}"))


def ask(request: release_pb2.AskRequest, url: str, token: Token | None) -> release_pb2.FollowUp:
    if token is None:
        raise AliquotError(
            "Asking a question needs a token or a home, even of a public study. Ask the curator."
        )
    fields = {"questions": request.questions, "epsilon": request.epsilon}
    form = urlencode(fields | ({"delta": request.delta} if request.HasField("delta") else {})).encode()
    content = next(_Website(url, token).blocks(f"/studies/{slug_of(request.study)}/ask", form=form), b"")
    try:
        return json_format.Parse(content, release_pb2.FollowUp(), ignore_unknown_fields=True)
    except (json_format.ParseError, ValueError):
        raise CoordinatorError(
            "The web site's reply is not a follow-up. Check the address with the curator."
        ) from None


class _Website:
    def __init__(self, url: str, token: Token | None) -> None:
        self._origin, host = origin_of(url)
        self._headers = {"Authorization": f"Bearer {token.encode()}"} if token else {}
        self._proxy = chosen_proxy(host) if self._origin.startswith("https") else None
        # With no handler for redirects, the token goes to this address alone.
        self._opener = urllib.request.OpenerDirector()
        self._opener.add_handler(urllib.request.HTTPHandler())
        self._opener.add_handler(urllib.request.HTTPSHandler())

    def read(self, path: str, most_bytes: int = _BLOCK_BYTES) -> bytes:
        return next(self.blocks(path, most_bytes), b"")

    def lineage(self) -> bytes:
        """An earlier Aliquot has none."""
        with suppress(CoordinatorError):
            return self.read(LINEAGE_PATH)
        return b""

    def blocks(self, path: str, size: int = _BLOCK_BYTES, form: bytes | None = None) -> Iterator[bytes]:
        request = urllib.request.Request(self._origin + path, form, headers=self._headers)
        if self._proxy:
            # Not through ProxyHandler, which would apply no_proxy again, even to ALIQUOT_PROXY.
            request.set_proxy(self._proxy.netloc.rpartition("@")[2], "http")
            for name, value in proxy_headers(self._proxy).items():
                request.add_header(name, value)
        try:
            with self._opener.open(request, timeout=_SILENCE_SECONDS) as response:
                if response.status != 200:
                    raise CoordinatorError(self._refusal(response))
                while block := response.read(size):
                    yield block
                if response.length:
                    raise CoordinatorError("The download was cut off, so nothing was kept. Try again.")
        except (OSError, http.client.HTTPException) as error:
            cause = error.reason if isinstance(error, urllib.error.URLError) else error
            action = "reach" if form else "download from"
            advice = (
                "If the curator uses a private CA, set SSL_CERT_FILE to its certificate."
                if isinstance(cause, ssl.SSLCertVerificationError)
                else "Check that the coordinator is running, or give its address with --url."
            )
            raise CoordinatorError(
                f"Cannot {action} {self._origin}: {printable(str(cause))}. {advice}"
            ) from None

    def _refusal(self, response: http.client.HTTPResponse) -> str:
        if response.status == http.HTTPStatus.METHOD_NOT_ALLOWED:
            return "The coordinator's Aliquot is too old for this command. Ask the curator to upgrade it."
        if response.headers.get_content_type() == "text/plain" and response.status >= 400:
            return printable(response.read(4_000).decode(errors="replace").strip())
        return f"{self._origin} answered with status {response.status}. Check the address with the curator."


def origin_of(url: str) -> tuple[str, str]:
    """The site's address, even from that of one of its pages, and its host."""
    try:
        parts = urlsplit(url)
        if (
            parts.scheme not in ("http", "https")
            or not parts.hostname
            or parts.port == 0
            or "@" in parts.netloc
        ):
            raise ValueError("not a web address")
        parts.hostname.encode("idna")
    except ValueError:
        raise AliquotError("The address must look like https://HOST or https://HOST:PORT.") from None
    if parts.scheme == "http" and not is_loopback(parts.hostname):
        raise AliquotError("Plain HTTP is for this machine alone. Use the site's https:// address.")
    return f"{parts.scheme}://{parts.netloc}", parts.hostname
