"""Releases for tests: built without a network, released through a hub, or forged."""

import datetime as dt
import hashlib
import json
import warnings
import zipfile

import numpy as np

from aliquot.release.seal import BLANK_SEAL, seal
from aliquot.release.signature import sign_manifest
from aliquot.rows import ArrayRows, chain
from aliquot.samplers.base import Contribution, Pool, Round
from aliquot.study import Study
from aliquot.wire import certificates
from aliquot.wire.chunks import encode_chunks
from aliquot.wire.receipts import make_receipt, sign_receipt
from aliquot_server.releases import build_release
from aliquot_server.store.contributions import StoredSample
from support.cli import aliquot
from support.studies import simple_study

MARKUP = "<img src=x onerror=alert(1)>"
AWKWARD_LEVELS = ["=1+1", '"quoted", text', MARKUP, "NA", "größer", "{{ 7 * 7 }}", "'=1+1"]


def awkward_study(**changes):
    """Every type, and text that markup, a path, a header, a shell or a spreadsheet might take for code."""
    columns = [
        {"name": "=SUM(A1)", "type": "integer", "min": 0, "max": 9, "unit": MARKUP, "description": MARKUP},
        {"name": MARKUP, "type": "category", "levels": AWKWARD_LEVELS, "nullable": True},
        {"name": "aliquot_weight", "type": "real", "min": -1.5, "max": 1.5, "nullable": True},
        {"name": "seen, on", "type": "date", "min": dt.date(2020, 1, 1), "max": dt.date(2020, 12, 31)},
        {"name": "W" * 100, "type": "boolean"},
    ]
    fields = {"name": "-../é\"'; $(id) </title>%2F~", "description": f"</p>{MARKUP}\n{'x' * 300}"}
    return Study.from_dict(fields | {"epsilon": 5.0, "delta": 1e-6, "columns": columns} | changes)


def awkward_table(rows, seed=0):
    generator = np.random.default_rng(seed)
    values = np.column_stack(
        [
            generator.integers(0, 10, rows),
            np.arange(rows) % len(AWKWARD_LEVELS),
            generator.uniform(-1.5, 1.5, rows),
            generator.integers(18_262, 18_628, rows),
            generator.integers(0, 2, rows),
        ]
    )
    values[::5, 1:3] = np.nan
    return values


def contribution(coordinator, study, name, values, *, number=1, rows_in=100, excluded=False, **receipt):
    key = certificates.new_key()
    certificate = coordinator.issue(key.public_key(), name, certificates.Role.SITE)
    terms = {"rows_in": rows_in, "rows_out": len(values), "may_name": True, "per_patient": False} | receipt
    signed = sign_receipt(make_receipt(study, Round(number), encode_chunks(study, values), **terms), key)
    rows = Contribution(hash(name), Round(number), rows_in, ArrayRows(values))
    pem = certificates.certificate_pem(certificate)
    return StoredSample(0, name, signed.receipt, signed.signature, pem, excluded, rows)


def build(folder, coordinator, study, contributions, effective=None):
    """The path of an archive whose pool is the contributed rows, end to end."""
    rows = chain([each.contribution.rows for each in contributions if not each.excluded])
    worth = rows if effective is None else ArrayRows(effective)
    return build_release(folder, study, 1, contributions, Pool(rows, worth.count, worth), coordinator).archive


def members_of(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def resign(members, key, certificate, authority, **changes):
    """The members, with a manifest that fits them and a signature by whoever holds the key."""
    files = {
        name: {"size": len(content), "sha256": hashlib.sha256(content).hexdigest()}
        for name, content in members.items()
        if name not in ("manifest.json", "signature.json")
    }
    manifest = json.dumps(json.loads(members["manifest.json"]) | {"files": files} | changes).encode()
    signature = sign_manifest(manifest, key, certificate, authority)
    return members | {"manifest.json": manifest, "signature.json": signature}


def pack(path, members, key, compression=zipfile.ZIP_DEFLATED):
    """Seal a dictionary, or pairs, of names and contents."""
    with path.open("w+b") as file, warnings.catch_warnings(action="ignore"):
        with zipfile.ZipFile(file, "w", compression) as archive:
            for name, content in members.items() if isinstance(members, dict) else members:
                archive.writestr(name, content)
            archive.comment = BLANK_SEAL
        seal(file, key)
    return path


def release_rows(hub, rows_by_site, name="heights", **terms):
    """Release a one-column study whose pool is exactly these rows. Gives the study and the played sites."""
    study, sites = simple_study(name), {site: hub.member(site) for site in rows_by_site}
    hub.open(study, sites=list(sites), **terms)
    for site, values in rows_by_site.items():
        sites[site].upload(study, values, rows_in=2 * len(values))
    assert hub.ended(name).state == "released"
    return study, sites


def curate(hub, *arguments):
    """The JSON of an `aliquot release` command."""
    return aliquot("release", arguments[0], "--home", hub.home, "--json", *arguments[1:]).json


def bearer(token):
    return {"Authorization": f"Bearer {token}"}
