"""What the first release stored must open in every later one. Never regenerate the fixture.

It is a backup with one released study and one in its second round, and a site's membership. Its private
keys are left out, and derived here.
"""

import gzip
import hashlib
import json
import sqlite3
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import httpx
from cryptography.hazmat.primitives.asymmetric import ec

from aliquot.wire.certificates import Role, key_pem
from aliquot.wire.identity import Identity
from aliquot_server import backup
from aliquot_server.simulation.processes import free_ports
from support.cli import aliquot
from support.coordinator import PlayedMember, served
from support.releases import bearer, curate
from support.studies import mixed_study, mixed_table

FIXTURE = Path(__file__).parents[1] / "fixtures" / "coordinator-1"
AUTHORITY_KEY, SITE_KEY = (ec.derive_private_key(number, ec.SECP256R1()) for number in (1_001, 1_002))


def test_the_first_releases_database_settings_and_membership_still_work(tmp_path, database):
    stored, site_home = tmp_path / "hub.backup", tmp_path / "north"
    stored.write_bytes(gzip.decompress((FIXTURE / "backup.gz").read_bytes()))
    with closing(sqlite3.connect(stored)) as connection, connection:
        connection.execute(
            "INSERT INTO backup_files VALUES ('authority/key.pem', ?)", [key_pem(AUTHORITY_KEY)]
        )
        connection.execute("UPDATE studies SET deadline = '2999-01-01 00:00:00.000000'")
    (site_home / "identity").mkdir(parents=True)
    (site_home / "identity" / "key.pem").write_bytes(key_pem(SITE_KEY))
    (site_home / "identity" / "membership.json").write_bytes((FIXTURE / "membership.json").read_bytes())
    expected = json.loads((FIXTURE / "expected.json").read_text())

    coordinator = backup.restore(stored, tmp_path / "hub", database).listening_on(None, free_ports(3))
    coordinator.config.save(coordinator.home)
    with served(coordinator) as hub:
        assert aliquot("download", "finished", "--out", tmp_path / "old.zip", "--home", hub.home).code == 0
        assert hashlib.sha256((tmp_path / "old.zip").read_bytes()).hexdigest() == expected["release_sha256"]
        facts = aliquot("verify", tmp_path / "old.zip", "--json").json
        assert (facts["marginal_effective_rows"], facts["answers"]) == (facts["effective_rows"], [])
        page, token = (
            f"{coordinator.config.public_web_url}/studies/finished",
            curate(hub, "token", "guest")["token"],
        )
        assert (
            "Aliquot 0.1.0 pooled these rows" in httpx.get(page, headers=bearer(token), trust_env=False).text
        )
        assert aliquot("download", "finished", "--out", tmp_path / "old.csv", "--token", token).code == 0
        assert (
            aliquot("study", "revise", "finished", "--exclude", "south", "--home", hub.home, "--json").json[
                "version"
            ]
            == 2
        )

        identity = Identity.load(site_home)
        assert (identity.name, identity.role) == ("north", Role.SITE)
        # The stored certificate will have expired one day; any certificate for the stored key must be good.
        certificate = coordinator.issue(SITE_KEY.public_key(), "north", Role.SITE)
        identity = replace(identity, address=coordinator.config.local_address, certificate=certificate)
        study = mixed_study(name="unfinished")
        assert study.digest == expected["unfinished_digest"]
        PlayedMember(site_home, identity, hub.connect(identity)).answer(study, mixed_table(300), 2)
        status = hub.ended(study.name)
        assert (status.state, [each.contributed for each in status.progress]) == ("released", [2, 2])
