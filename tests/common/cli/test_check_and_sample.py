import numpy as np
import pytest

from aliquot.samplers.base import Draw
from aliquot.samplers.table import TableSampler
from support.cli import aliquot, aliquot_process
from support.exports import HEADER, ROWS, STUDY_TEXT, as_csv, read, respelled, save


@pytest.fixture
def study(tmp_path):
    return save(tmp_path, STUDY_TEXT, "study.toml")


def notes_of(result):
    return {(note["column"], note["kind"]): note for note in result.json["notes"]}


def test_check_summarises_values_whatever_their_spelling(tmp_path, study):
    clean = aliquot("check", study, save(tmp_path, as_csv()), "--json").json
    assert [column["name"] for column in clean["columns"]] == HEADER
    counts = {"read": 3, "missing": 1, "unknown": 0, "clamped": 0}
    assert clean["columns"][0] == {
        "name": "age",
        "type": "integer",
        **counts,
        "min": 45,
        "max": 80,
        "mean": 62.66666667,
    }
    assert clean["columns"][3]["min"] == "2019-01-30"
    assert clean["columns"][5]["levels"] == {"Zürich": 1, "A, B": 1, "None": 1}
    rows = respelled("birth_weight", ["3070,5", "981,25", "NA", "2500"])
    other = "Title\n\n" + as_csv([rows[0], *rows[:0:-1]], delimiter=";").upper()
    assert (
        aliquot("check", study, save(tmp_path, other.encode("utf-16")), "--json").json["columns"]
        == clean["columns"]
    )


def test_check_points_at_lines(tmp_path, study):
    rows = as_csv([HEADER, ROWS[0]]) + '\n200,male,1,2020-01-01,1,"two\nlines"\n-1,\x1b[2J,<0.5\n'
    path = save(tmp_path, "Title\n" + rows)
    notes = notes_of(aliquot("check", study, path, "--json"))
    assert (notes["ward", "unknown"]["lines"], notes["ward", "unknown"]["cells"]) == ([5], ["two\nlines"])
    assert notes[None, "short"]["lines"] == notes["died", "missing"]["lines"] == [7]
    assert "censored" in notes["birth_weight", "unknown"]["message"]
    text = aliquot("check", study, path).out
    assert "read as 110. See line 5 '200'" in text
    assert "\x1b" not in text


@pytest.mark.parametrize(
    ("values", "kind", "words"),
    [
        (np.linspace(2.1, 4.5, 20), "units", "kilograms, not g, put factor = 1000"),
        (np.linspace(5000, 9000, 20), "units", "75% of the values lie above"),
        ([3000, 3100, 9999, 9999, 2900, 2800, 2700], "missing_code", "missing = [9999]"),
        (np.linspace(900, 6100, 20), None, None),
    ],
)
def test_check_flags_other_units_and_codes_for_missing(tmp_path, study, values, kind, words):
    rows = ([*ROWS[0][:2], f"{value:.2f}", *ROWS[0][3:]] for value in values)
    notes = notes_of(aliquot("check", study, save(tmp_path, as_csv([HEADER, *rows])), "--json"))
    flags = {key: note for (_, key), note in notes.items() if key in ("units", "missing_code")}
    assert list(flags) == ([kind] if kind else [])
    assert not kind or words in flags[kind]["message"]


def test_check_counts_patients(tmp_path, study):
    rows = [["id", *HEADER], *([id, *row] for id, row in zip(["1", "1", "", "2"], ROWS, strict=True))]
    flags = ["--patient-id", "id", "--keep-by", "admitted", "--json"]
    result = aliquot("check", study, save(tmp_path, as_csv(rows)), *flags)
    assert result.json["rows"] == 2
    assert result.json["columns"][1]["levels"] == {"female": 2, "male": 0}
    assert notes_of(result)["id", "no_patient_id"]["lines"] == [4]
    assert notes_of(result)["id", "repeated_patient"]["count"] == 1


def test_check_stores_what_it_settled_with_the_mapping(tmp_path, study):
    def export(*dates):
        return save(tmp_path, as_csv(respelled("admitted", dates)).replace("age,", "Alter,"))

    mapping = save(tmp_path, '[columns.age]\nfrom = "Alter"\nmissing = [45]\n', "mapping.toml")
    path = export("14/03/2020", "02/11/2021", "30/01/2019", "03/04/2020")
    assert aliquot("check", study, path, "--mapping", mapping, "--save", tmp_path / "stored.toml").code == 0
    export(*["03/04/2020"] * 4)
    assert "--date-order" in aliquot("check", study, path, "--mapping", mapping).err
    columns = aliquot("check", study, path, "--mapping", tmp_path / "stored.toml", "--json").json["columns"]
    assert (columns[0]["missing"], columns[3]["max"]) == (2, "2020-04-03")


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--set", "header_row"], "KEY=VALUE"),
        (["--set", "header_row=zero"], "header_row"),
        (["--set", "header-row=9"], "Line 9"),
        (["--decimal", "dot"], "'point', 'comma'"),
        (["--sheet", "A"], "not a workbook"),
        (["--query", "SELECT 1"], "not a database"),
        (["--mapping", "absent.toml"], "Cannot read the mapping"),
    ],
)
def test_bad_flags(tmp_path, study, flags, words):
    result = aliquot("check", study, save(tmp_path, as_csv()), *flags)
    assert result.code == 1
    assert words in result.err


def test_sample_writes_rows_and_says_nothing_about_bad_cells(tmp_path, study):
    path = save(tmp_path, as_csv([HEADER, *ROWS * 500, ["MARKER"] * 6]))
    result = aliquot_process("sample", study, path, "--out", tmp_path / "out.csv", "--json")
    assert (result.json["rows_in"], result.json["declined"]) == (2_001, False)
    assert len(read(tmp_path / "out.csv")) == result.json["rows"] > 0
    assert "No ledger" in result.err
    assert "MARKER" not in result.out + result.err + (tmp_path / "out.csv").read_text()


def test_sample_reports_declining(tmp_path, study, monkeypatch):
    monkeypatch.setattr(TableSampler, "draw", lambda self, study, *_: Draw.decline(study))
    result = aliquot(
        "sample", study, save(tmp_path, as_csv([HEADER, *ROWS * 500])), "--out", tmp_path / "o.csv"
    )
    assert "declined" in result.out
    assert "No ledger" in result.out
    assert (tmp_path / "o.csv").read_text() == as_csv([HEADER])


def test_sample_refuses_before_it_spends(tmp_path, study):
    path = save(tmp_path, as_csv([HEADER]))
    for out, words in [
        ("table.csv", "would destroy"),
        ("out.txt", ".parquet"),
        ("out.csv", "nothing was spent"),
    ]:
        assert words in aliquot("sample", study, path, "--out", tmp_path / out).err
    assert sorted(tmp_path.iterdir()) == [study, path]
    assert path.read_text() == as_csv([HEADER])


def test_save_replaces_a_mapping_and_no_other_file(tmp_path, study):
    table, other = save(tmp_path, as_csv()), save(tmp_path, STUDY_TEXT, "other.toml")
    assert "is not a mapping" in aliquot("check", study, table, "--save", other).err
    assert other.read_text() == STUDY_TEXT
    assert aliquot("check", study, table, "--save", save(tmp_path, "header_row = 1", "old.toml")).code == 0


def federation(tmp_path, sites):
    study = tmp_path / "flags.toml"
    study.write_text(
        'name = "flags"\nepsilon = 5.0\ndelta = 1e-6\n[[columns]]\nname = "ill"\ntype = "boolean"\n'
    )
    table = tmp_path / "sites.csv"
    table.write_text("ill,site\n" + "".join(f"{int(site == 'a')},{site}\n" for site in sites))
    return "sample", study, table, "--out", tmp_path / "out.csv", "--site-column"


def test_sample_tries_a_federation_and_says_that_the_site_is_public(tmp_path):
    command = federation(tmp_path, "a" * 100 + "b" * 200 + "c" * 100)
    result = aliquot(*command, "site", "--json")
    assert (result.json["sites"], result.json["rows_in"], result.json["rows"]) == (3, 400, 400)
    assert "Each row's site is taken as public" in result.err
    assert (tmp_path / "out.csv").read_text().lower().count("true") == pytest.approx(100, abs=25)
    alone = aliquot(*command[:-1], "--json").json
    assert (
        result.json["effective_rows"]
        <= result.json["marginal_effective_rows"]
        < alone["marginal_effective_rows"]
    )


@pytest.mark.parametrize(
    ("sites", "column", "words"),
    [(range(1_001), "site", "1,001 sites"), ("ab", "ward", "ward"), ("", "site", "too few")],
)
def test_sample_refuses_a_site_column_that_cannot_serve(tmp_path, sites, column, words):
    result = aliquot(*federation(tmp_path, sites), column)
    assert result.code != 0
    assert words in result.err
