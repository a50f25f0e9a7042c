"""A release as a file or an Arrow table. Nothing is handed over until its signature is checked."""

import json
import os
import tempfile
from contextlib import AbstractContextManager
from numbers import Integral
from os import PathLike
from pathlib import Path

import pyarrow as pa

from aliquot.column import check_name
from aliquot.errors import AliquotError
from aliquot.release.links import Token
from aliquot.release.manifest import ARCHIVE, TABLE_SUFFIXES, Part, ReleaseError
from aliquot.release.reading import read_parquet
from aliquot.release.signature import SignedManifest
from aliquot.release.verification import verify_release
from aliquot.tables.write import check_destination, replacing
from aliquot.wire.identity import has_joined
from aliquot_client.researcher import over_grpc, over_https
from aliquot_client.researcher.transfer import Transfer, Wanted

Location = str | PathLike[str]
_MAX_VERSION = 2**31 - 1


def download(
    study: str,
    home: Location | None = None,
    *,
    part: str = "pooled",
    version: int | None = None,
    token: str | None = None,
    url: str | None = None,
    fingerprint: str | None = None,
) -> pa.Table:
    """A study's release, by default its latest version's pooled rows.

    The schema's metadata holds `study`, `version`, `rows`, `effective_rows`, `marginal_effective_rows`
    and, as JSON, `answers` and `about`, which has the terms of use and the citation.

    Args:
        study: The study's name.
        home: A member's home; by default ALIQUOT_HOME, or else ~/.aliquot.
        part: "pooled", "effective" or "contributed".
        version: The release's version; by default the latest.
        token: A download token, in place of a home; by default ALIQUOT_TOKEN.
        url: The address of the coordinator's web site. For a public study it is all that is needed.
        fingerprint: That of the coordinator's certificate authority. A release signed by another is refused.
    """
    with tempfile.TemporaryDirectory(prefix="aliquot-") as folder:
        path = Path(folder) / "rows.parquet"
        signed = save(
            study, path, home, part=part, version=version, token=token, url=url, fingerprint=fingerprint
        )
        table = read_parquet(path)
    facts = signed.manifest.model_dump(include={"study", "version", "rows", "effective_rows"})
    facts |= {key: json.dumps(value) for key, value in signed.analysis.as_json().items()}
    facts["about"] = signed.about.model_dump_json() if signed.about else "null"
    return table.replace_schema_metadata({key: str(value) for key, value in facts.items()})


def save(
    study: str,
    path: Location,
    home: Location | None = None,
    *,
    part: str = "pooled",
    version: int | None = None,
    token: str | None = None,
    url: str | None = None,
    fingerprint: str | None = None,
) -> SignedManifest:
    """Stream a release to a file, which appears whole or not at all. Returns the signed manifest.

    Its `analysis` holds the `answers` and `marginal_effective_rows`, and its `about` the terms of use.

    Args:
        study: The study's name.
        path: Where to write: .csv, .parquet, or .zip for every part.
        home: A member's home; by default ALIQUOT_HOME, or else ~/.aliquot.
        part: "pooled", "effective" or "contributed".
        version: The release's version; by default the latest.
        token: A download token, in place of a home; by default ALIQUOT_TOKEN.
        url: The address of the coordinator's web site. For a public study it is all that is needed.
        fingerprint: That of the coordinator's certificate authority. A release signed by another is refused.
    """
    path, chosen = Path(path), Part.parse(part)
    check_destination(path, (*TABLE_SUFFIXES, ".zip"))
    suffix = path.suffix.lower()
    wanted = _wanted(study, version, ARCHIVE if suffix == ".zip" else f"{chosen}{suffix}")
    with replacing(path) as draft, _fetch(wanted, home, token, url, fingerprint) as transfer:
        wanted.check(transfer.signed.manifest)
        transfer.copy(wanted.file, draft)
        draft.flush()
        if wanted.file == ARCHIVE and verify_release(draft.name).signed != transfer.signed:
            raise ReleaseError("The archive is not the release that was announced. Tell the curator.")
    return transfer.signed


def _wanted(study: str, version: int | None, file: str) -> Wanted:
    if version is not None and not (isinstance(version, Integral) and 1 <= version <= _MAX_VERSION):
        raise AliquotError("A version is a whole number from 1. Leave it out for the latest.")
    return Wanted(checked_name(study), version, file)


def checked_name(study: str) -> str:
    if not isinstance(study, str):
        raise AliquotError("Give the study by its name, such as 'stroke'.")
    try:
        return check_name(study)
    except ValueError as error:
        raise AliquotError(f"A study's name {error}.") from None


def _fetch(
    wanted: Wanted, home: Location | None, token: str | None, url: str | None, fingerprint: str | None
) -> AbstractContextManager[Transfer]:
    folder = Path(home or os.environ.get("ALIQUOT_HOME") or "~/.aliquot").expanduser()
    if route := web_route(folder, token, url):
        return over_https.fetch(wanted, *route, fingerprint)
    return over_grpc.fetch(wanted, folder, fingerprint)


def web_route(home: Path, token: str | None, url: str | None) -> tuple[str, Token | None] | None:
    """The web site's address and the token for it. None where the home's certificate is to be used."""
    credential = _ambient_token(home, url) if token is None else Token.decode(token)
    if credential is not None:
        return url or credential.web_url, credential
    return (url, None) if url else None


def _ambient_token(home: Path, url: str | None) -> Token | None:
    """ALIQUOT_TOKEN yields to a home that has joined, and goes to no site but its own."""
    text = os.environ.get("ALIQUOT_TOKEN")
    if not text or (not url and has_joined(home)):
        return None
    token = Token.decode(text)
    return token if not url or over_https.origin_of(url) == over_https.origin_of(token.web_url) else None
