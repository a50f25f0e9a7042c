"""Tables with the same patients share a budget, and a recovered spend is never lost between them."""

import contextlib
import shutil
import sqlite3

import pytest

from aliquot.tables import ReadOptions, Source
from aliquot_client import origins
from support.site import write_ward


def sharing(site):
    return {table["name"]: table["shares_budget_with"] for table in site.status["tables"]}


@pytest.mark.parametrize("how", ["same path", "dots", "link", "hard link", "moved link", "declared"])
@pytest.mark.full
def test_the_same_file_under_another_name_shares_the_budget(site, fake, tmp_path, how):
    other, options, first = tmp_path / "other.csv", [], site.file
    if how == "moved link":
        (first := tmp_path / "latest.csv").symlink_to(site.file)
    site.add(epsilon=1.5, file=first)
    site.answer(fake)
    if how == "same path":
        other = write_ward(site.file, seed=1)
    elif how == "dots":
        other = site.home / ".." / site.file.name
    elif how == "link":
        other.symlink_to(site.file)
    elif how == "hard link":
        other.hardlink_to(site.file)
    elif how == "moved link":
        first.unlink()
        first.symlink_to(write_ward(other, seed=1))
    else:
        other, options = write_ward(other, seed=1), ["--same-patients-as", "ward"]
    assert "same data as ward" in site.add(*options, name="again", file=other, epsilon=1.5).out
    site.answer(fake, "second", table="again")
    assert (site.spent("again"), fake.reasons, len(fake.uploads)) == (1, ["BUDGET"], 1)


@pytest.mark.parametrize(
    ("edit", "finding"),
    [
        (lambda lines: lines[::-1], "the same rows as ward"),
        (lambda lines: lines[1:], "ids in common with ward"),
    ],
)
@pytest.mark.full
def test_cells_only_warn(unjoined, tmp_path, edit, finding):
    site = unjoined
    header, *lines = site.file.read_text().splitlines()
    lines = [f"PATIENT{line}" for line in lines]
    site.file.write_text("\n".join([header, *lines]))
    (other := tmp_path / "other.csv").write_text("\n".join([header, *edit(lines)]))
    site.add("--patient-id", "mrn")
    assert finding in site.add("--patient-id", "mrn", name="again", file=other).err
    assert sharing(site) == {"ward": [], "again": []}
    assert not any(b"PATIENT" in path.read_bytes() for path in site.home.iterdir())


@pytest.fixture
def add_query(unjoined, tmp_path):
    with contextlib.closing(sqlite3.connect(tmp_path / "ehr.db")) as connection:
        connection.executescript("CREATE TABLE t (age); INSERT INTO t VALUES (30), (50), (70)")

    def add(name, *options, url=f"sqlite:///{tmp_path}/ehr.db"):
        return unjoined.add("--query", f"SELECT age, '{name}' AS ward FROM t", *options, name=name, file=url)

    return add


def test_queries_on_one_database_share_unless_declared_separate(unjoined, add_query, tmp_path):
    add_query("a")
    add_query("b", url=tmp_path / "ehr.db")
    add_query("c", "--separate-patients")
    assert sharing(unjoined) == {"a": ["b"], "b": ["a"], "c": []}
    add_query("d")
    shutil.copy(tmp_path / "ehr.db", tmp_path / "next.db")
    for name in "ca":
        unjoined.ok("refresh-table", name, tmp_path / "next.db")
    assert sharing(unjoined) == {"a": ["b", "d"], "b": ["a", "d"], "c": ["d"], "d": ["a", "b", "c"]}
    unjoined.ok("policy", "c", "--same-patients-as", "a")
    assert sharing(unjoined)["c"] == ["a", "d"]


@pytest.mark.full
def test_a_declaration_does_not_outlive_its_table(unjoined, add_query):
    add_query("a")
    add_query("b", "--separate-patients")
    unjoined.ok("remove-table", "b")
    add_query("b")
    assert sharing(unjoined)["b"] == ["a"]


ONE_DATABASE = [
    [
        "postgresql://db.example/ehr",
        "postgres://other:secret@DB.example.:5432/ehr?sslmode=require",
        "postgresql+psycopg:///?host=db.example&dbname=ehr",
        "postgresql://ehr@db.example",
    ],
    ["postgresql://localhost/ehr", "postgresql://127.0.0.1/ehr", "postgresql:///ehr?host=/run/postgresql"],
    ["postgresql://db.example/registry"],
    ["postgresql://db.example:5433/ehr"],
    ["mysql+pymysql://db.example/ehr", "mariadb://reader@db.example:3306/ehr?charset=utf8"],
    [
        "mssql+pyodbc://db.example/ehr?driver=x",
        "mssql+pyodbc:///?odbc_connect=SERVER%3Dtcp:db.example,1433%3BDatabase%3DEHR%3BPWD%3Dsecret",
    ],
    ["mssql+pyodbc:///?odbc_connect=SERVER%3Ddb.example%3BDatabase%3Dregistry"],
]


def test_spellings_of_one_database_have_one_key(monkeypatch):
    """From the address alone: nothing is dialled."""
    for name in ("PGHOST", "PGPORT", "PGDATABASE", "PGUSER"):
        monkeypatch.delenv(name, raising=False)
    keys = [
        {
            key
            for url in urls
            for key in origins.keys_of(Source(location=url, settings=ReadOptions(format="sql")))
        }
        for urls in ONE_DATABASE
    ]
    assert [len(each) for each in keys] == [1] * len(keys)
    assert len(set.union(*keys)) == len(keys)


def test_a_spend_recovered_under_an_unknown_name_counts_everywhere_until_assigned(site, fake, tmp_path):
    site.add()
    site.add(name="clinic", file=write_ward(tmp_path / "clinic.csv", seed=1))
    shutil.copytree(site.home, tmp_path / "backup")
    site.add(name="again")
    site.answer(fake, table="again", epsilon=3.0, rounds=2)
    shutil.rmtree(site.home)
    shutil.copytree(tmp_path / "backup", site.home)
    assert "on every table" in site.says("recover")
    assert (site.spent(), site.spent("clinic")) == (3, 3)
    site.answer(fake, "second", epsilon=3.0)
    assert (fake.reasons, len(fake.uploads)) == (["BUDGET"], 1)

    # Other patients under the lost name do not take the spend away.
    site.add(name="again", file=write_ward(tmp_path / "other.csv", seed=2))
    assert "aliquot site assign" in site.says("status")
    assert "never had a table 'wart'" in site.refused("assign", "stroke", "wart")
    site.ok("assign", "stroke", "ward")
    assert (site.spent(), site.spent("clinic"), site.spent("again")) == (3, 0, 0)
    site.answer(fake, table="again", epsilon=3.0, rounds=2, round=2)
    assert (fake.reasons[-1], len(fake.uploads)) == ("BUDGET", 1)
    site.edit("UPDATE spends SET assigned_to = 'clinic'")
    assert "disagree with its audit log" in site.refused("status")


@pytest.mark.full
def test_a_rebuilt_ledger_gives_each_table_its_own_spends_and_keeps_the_cap(site, fake, tmp_path):
    clinic = write_ward(tmp_path / "clinic.csv", seed=1)
    site.add()
    site.ok("cap", "--epsilon", 4, "--delta", 1e-5)
    site.answer(fake)
    assert "no recovered spend to assign" in site.refused("assign", "stroke", "ward")
    (site.home / "ledger.db").unlink()
    site.ok("recover")
    site.add(name="clinic", file=clinic)
    assert site.spent("clinic") == 1
    site.add()
    assert (site.spent(), site.spent("clinic"), site.status["cap"]["epsilon_left"]) == (1, 0, 3)


def test_the_cap_binds_tables_that_share_nothing(site, fake, tmp_path):
    site.add()
    site.add(name="clinic", file=write_ward(tmp_path / "clinic.csv", seed=1))
    site.answer(fake)
    assert "Give both --epsilon and --delta" in site.refused("cap", "--epsilon", 1.5)
    assert "Left epsilon 0.5" in site.says("cap", "--epsilon", 1.5, "--delta", 1e-5)
    site.answer(fake, "second", table="clinic")
    assert (fake.reasons, site.spent("clinic")) == (["BUDGET"], 0)
    assert "overspend the site's cap" in site.request("second")["note"]
    assert "no cap" in site.says("cap", "--remove")
    site.once()
    assert site.spent("clinic") == 1
