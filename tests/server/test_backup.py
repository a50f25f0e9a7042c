import shutil
import stat

import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from aliquot.errors import AliquotError
from aliquot.wire.identity import Identity
from aliquot_server.home import CoordinatorHome
from aliquot_server.store.schema import metadata
from support.cli import aliquot
from support.coordinator import new_coordinator, running_hub, served
from support.studies import constant_rows, simple_study


def test_the_migrations_build_the_declared_schema(tmp_path, database):
    with new_coordinator(tmp_path / "hub", database=database).database.read() as connection:
        assert compare_metadata(MigrationContext.configure(connection), metadata) == []


@pytest.mark.parametrize("restore_to", ["sqlite", "postgres"])
def test_a_restored_coordinator_serves_its_releases_and_finishes_its_studies(
    tmp_path, database, restore_to, postgres
):
    done, unfinished, backup = simple_study("done"), simple_study("unfinished"), tmp_path / "hub.backup"
    with running_hub(tmp_path, database=database) as hub:
        sites = [hub.member(f"site {number}") for number in range(18)]
        for study, answering in ((done, sites), (unfinished, sites[1:])):
            hub.open(study)
            for site in answering:
                site.upload(study, constant_rows(1))
        hub.ended(done.name)
        aliquot("download", done.name, "--out", tmp_path / "before.zip", "--home", hub.home)
        assert aliquot("server", "backup", "--out", backup, "--home", hub.home).code == 0
        assert "already exists" in aliquot("server", "backup", "--out", backup, "--home", hub.home).err
    assert stat.S_IMODE(backup.stat().st_mode) == 0o600
    shutil.rmtree(hub.home)

    target = ["--database", postgres.new_database()] if restore_to == "postgres" else []
    result = aliquot("server", "restore", backup, "--home", tmp_path / "restored", *target)
    assert result.code == 0, result.err
    with served(CoordinatorHome.open(tmp_path / "restored")) as hub:
        aliquot("download", done.name, "--out", tmp_path / "after.zip", "--home", hub.home)
        assert (tmp_path / "after.zip").read_bytes() == (tmp_path / "before.zip").read_bytes()
        hub.member("newcomer")
        sites[0].channel = hub.connect(Identity.load(sites[0].home))
        sites[0].upload(unfinished, constant_rows(2))
        assert hub.ended(unfinished.name).progress[0].contributed == 18


def test_nothing_that_exists_is_overwritten_and_nothing_lost_starts_afresh(tmp_path, postgres_url):
    home, backup = tmp_path / "hub", tmp_path / "hub.backup"
    new_coordinator(home).database.close()
    aliquot("server", "backup", "--out", backup, "--home", home)
    assert "no folder" in aliquot("server", "backup", "--out", tmp_path / "absent/b", "--home", home).err
    assert "already in use" in aliquot("server", "restore", backup, "--home", home).err
    assert "already in use" in aliquot("server", "init", "--home", home).err
    new_coordinator(tmp_path / "first", database=postgres_url)
    assert (
        "not empty"
        in aliquot("server", "init", "--database", postgres_url, "--home", tmp_path / "second").err
    )

    backup.write_bytes(backup.read_bytes()[:20_000])
    assert "damaged" in aliquot("server", "restore", backup, "--home", tmp_path / "third").err
    (home / "coordinator.db").unlink()
    assert "missing or empty" in aliquot("server", "invite", "north", "--home", home).err


def test_a_database_from_a_newer_release_is_left_alone(tmp_path, database):
    with new_coordinator(tmp_path / "hub", database=database).database.write() as connection:
        connection.execute(sa.text("UPDATE alembic_version SET version_num = '9999'"))
    with pytest.raises(AliquotError, match="newer Aliquot"):
        CoordinatorHome.open(tmp_path / "hub")
