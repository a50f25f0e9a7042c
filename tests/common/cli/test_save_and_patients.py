"""`check --save`, and what the commands say about patients and long reads."""

import re
import tomllib

import pytest

from aliquot.cli import reading
from support.cli import aliquot
from support.exports import save

STUDY = """
name = "s"
epsilon = 5.0
delta = 1e-6
columns = [{ name = "sex", type = "category", levels = ["female", "male"] }]
"""
LOCAL = """\
# Agreed with the ward.
missing = ["unbekannt"]  # from the old system

[columns.sex]
from = "Geschlecht"  # not Gender
# 9 is never used
values = { 1 = "male", 2 = "female" }
"""
TABLE = "mrn,Geschlecht,seen\n1,1,2020-01-01\n1,2,2020-01-02\n2,2,2020-01-03\n"


@pytest.fixture
def check(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(tmp_path, STUDY, "study.toml")

    def run(table, *flags):
        return aliquot("check", "study.toml", save(tmp_path, table), "--save", "saved.toml", *flags)

    return run


def saved(folder):
    text = (folder / "saved.toml").read_text()
    return text, tomllib.loads(text)


@pytest.mark.parametrize("start", ["saved.toml", "local.toml"])
def test_saving_again_keeps_the_stewards_keys_and_settles_the_rest_afresh(tmp_path, check, start):
    save(tmp_path, LOCAL, start)
    assert check(TABLE, "--mapping", start, "--patient-id", "mrn", "--keep-by", "seen").code == 0
    report = check("Export\n" + TABLE.replace(",", ";"), "--json").json
    assert report["columns"][0]["levels"] == {"female": 1, "male": 1}
    text, keys = saved(tmp_path)
    assert set(LOCAL.splitlines()) <= set(text.splitlines())
    assert (keys["delimiter"], keys["header_row"], keys["keep_by"]) == (";", 2, "seen")
    assert check("Export\n" + TABLE.replace(",", ";")).code == 0
    assert saved(tmp_path)[0] == text


def test_an_edited_value_is_the_stewards_and_a_replaced_one_stays_as_a_comment(tmp_path, check):
    save(tmp_path, 'patient_id = "seen"  # for now\n' + LOCAL, "saved.toml")
    check(TABLE)
    save(tmp_path, saved(tmp_path)[0].replace("footer_rows = 0", "footer_rows = 1"), "saved.toml")
    more = save(tmp_path, '[columns.sex]\nvalues = { 2 = "male", 3 = "female" }', "more.toml")
    assert check(TABLE, "--patient-id", "mrn", "--mapping", more, "--json").json["rows"] == 1
    text, keys = saved(tmp_path)
    assert (keys["footer_rows"], keys["patient_id"]) == (1, "mrn")
    assert keys["columns"]["sex"]["values"] == {"1": "male", "2": "male", "3": "female"}
    assert 'was "seen" # for now' in text
    assert 'was { 1 = "male", 2 = "female" }' in text


def test_a_file_saved_by_the_first_release_takes_a_new_export(tmp_path, check):
    old = 'version = 1\nformat = "csv"\ndelimiter = ";"\nheader_row = 2\ndate_order = "unknown"\n'
    save(tmp_path, old + LOCAL, "saved.toml")
    assert check(TABLE).code == 0
    keys = saved(tmp_path)[1]
    assert (keys["delimiter"], keys["header_row"], "date_order" in keys) == (",", 1, False)
    assert keys["columns"]["sex"]["from"] == "Geschlecht"


def test_what_nothing_settled_is_not_saved_and_does_not_replace_what_was(tmp_path, check):
    save(tmp_path, LOCAL, "saved.toml")
    assert "not stored" in check(TABLE, "--patient-id", "mrn").out
    assert not {"date_order", "decimal", "join"} & saved(tmp_path)[1].keys()
    check(TABLE.replace("2020-01-0", "14/01/202"), "--keep-by", "seen")
    assert saved(tmp_path)[1]["date_order"] == "dmy"
    check(TABLE)
    assert saved(tmp_path)[1]["date_order"] == "dmy"


def test_a_failed_check_leaves_the_file_alone(tmp_path, check):
    save(tmp_path, LOCAL, "saved.toml")
    assert "still hold: missing, columns" in check("a,b\n1,2\n").err
    assert saved(tmp_path)[0] == LOCAL


@pytest.mark.parametrize("command", [["check"], ["sample", "--out", "out.csv"]])
def test_several_rows_are_warned_of_until_keep_by_is_given(tmp_path, check, command):
    table = save(tmp_path, "mrn,sex,n\n" + "".join(f"{row // 2},male,{row}\n" for row in range(200)))
    results = [
        aliquot(*command, "study.toml", table, "--patient-id", "mrn", *flags)
        for flags in ([], ["--keep-by", "n"])
    ]
    assert [(result.code, "--keep-by" in result.out + result.err) for result in results] == [
        (0, True),
        (0, False),
    ]


@pytest.mark.parametrize(("keys", "flags"), [("", ["--private-count"]), ("where = \"sex == 'male'\"", [])])
def test_with_a_private_count_sample_prints_nothing_exact(tmp_path, check, monkeypatch, keys, flags):
    monkeypatch.setattr(reading, "QUIET_SECONDS", 0)
    monkeypatch.setattr("aliquot.cli.reading._at_terminal", lambda: True)
    save(tmp_path, STUDY.replace("5.0", "0.05") + keys, "study.toml")
    table = save(tmp_path, "mrn,sex\n" + "".join(f"{row // 2},male\n" for row in range(4_000)))
    command = ["sample", "study.toml", table, "--out", "out.csv", "--patient-id", "mrn", "--json", *flags]
    results = [aliquot(*command) for _ in range(2)]
    assert all(result.json["private_count"] for result in results)
    assert {result.json["rows_in"] for result in results} != {2_000}
    assert "Reading the table" in results[0].err
    assert not re.search("[24],?000", results[0].err)


def test_progress_shows_only_at_a_terminal(tmp_path, capsys, monkeypatch):
    from aliquot.tables import ReadOptions, settle

    monkeypatch.setattr(reading, "QUIET_SECONDS", 0)
    shown = []
    for is_terminal in (False, True):
        monkeypatch.setattr("sys.stderr.isatty", lambda answer=is_terminal: answer)
        with reading.progress():
            settle(str(save(tmp_path, TABLE)), ReadOptions())
        shown.append(capsys.readouterr().err)
    settle(str(tmp_path / "table.csv"), ReadOptions())
    assert shown[0] == capsys.readouterr().err == ""
    assert "3 rows" in shown[1]
