import datetime as dt
import json
import tomllib

import pandas as pd
import pyreadstat
import pytest

from support.cli import aliquot
from support.drafts import checked, drafted
from support.exports import save


def schema(folder, *fields, **keys):
    return save(folder, json.dumps({"fields": fields, **keys}), "schema.json")


@pytest.mark.parametrize(
    ("marks", "cell", "most"),
    [
        ({"decimalChar": ",", "groupChar": "."}, "3.250", "7.000,0"),
        ({"groupChar": "."}, "3.250", "7.000"),
        ({"groupChar": ","}, "3,250", "7,000"),
        ({"groupChar": "\u00a0", "decimalChar": ","}, "3\u00a0250,0", 7000),
    ],
)
def test_a_schemas_marks_go_into_the_mapping(tmp_path, marks, cell, most):
    field = {"name": "grams", "type": "number", "constraints": {"minimum": 0, "maximum": most}} | marks
    columns, result = drafted(schema(tmp_path, field))
    assert columns["grams"].max == 7000
    assert checked(result, save(tmp_path, f"n;grams\n1;{cell}\n2;980\n"))["grams"]["max"] == 3250


def test_a_schemas_date_format_reads_bounds_and_cells(tmp_path):
    bounds = {"minimum": "02/01/2020", "maximum": "02/12/2020"}
    field = {"name": "seen", "type": "date", "format": "%d/%m/%Y", "constraints": bounds}
    odd = {"name": "week", "type": "date", "format": "%G-%V"}
    columns, result = drafted(schema(tmp_path, field, odd))
    assert columns["seen"].min == dt.date(2020, 1, 2)
    assert "a mapping cannot state this field's date_format '%G-%V'" in result["study"]
    assert checked(result, save(tmp_path, "seen,week\n03/04/2020,\n"))["seen"]["max"] == "2020-04-03"


def test_values_that_pandas_took_from_rows_are_withheld(tmp_path):
    frame = pd.DataFrame({"dx": pd.Categorical(["kuru", "sepsis"])})
    path = save(tmp_path, frame.to_json(orient="table"), "frame.json")
    assert "kuru" not in json.dumps(drafted(path)[1])
    assert drafted(path, "--trust-metadata")[0]["dx"].levels == ("kuru", "sepsis")


@pytest.mark.parametrize("suffix", [pytest.param("dta", marks=pytest.mark.full), "sav"])
def test_a_statistics_file_is_drafted_from_its_metadata(tmp_path, suffix):
    frame = pd.DataFrame(
        {
            "usubjid": ["p1", "p2", "p3"],
            "remark": ["kuru", "a", "b"],
            "sex": [1, 2, 2],
            "score": [1, 2, 2],
            "sbp": [121.5, 999, 140],
            "seen": [dt.date(2020, 3, day) for day in (1, 2, 3)],
        }
    )
    labels = {"sex": {1: "Female", 2: "Male"}, "score": {1: "2", 2: "1"}, "sbp": {999: "Not measured"}}
    path = tmp_path / f"trial.{suffix}"
    write = getattr(pyreadstat, f"write_{suffix}")
    write(frame, str(path), column_labels={"sbp": "Systolic pressure"}, variable_value_labels=labels)
    columns, result = drafted(path)
    assert [column.type for column in columns.values()] == ["category", "category", "real", "date"]
    assert (columns["sbp"].description, columns["sbp"].max) == ("Systolic pressure", None)
    assert tomllib.loads(result["mapping"])["patient_id"] == "usubjid"
    assert "kuru" not in json.dumps(result)
    found = checked(result, path)
    assert (found["sex"]["levels"], found["score"]["levels"]) == ({"Female": 1, "Male": 2}, {"2": 1, "1": 2})
    assert (found["sbp"]["max"], found["seen"]["max"]) == (140, "2020-03-03")


def test_labels_that_were_made_from_cells_are_withheld(tmp_path):
    frame = pd.DataFrame(
        {
            "dx": pd.Categorical(["sepsis", "kuru"]),
            "surname": pd.Categorical(["Roe", "Doe"], ["Roe", "Doe"]),
            "arm": pd.Categorical(["Placebo", "Heparin"], ["Placebo", "Heparin"]),
        }
    )
    frame.to_stata(tmp_path / "a.dta", write_index=False)
    columns, result = drafted(tmp_path / "a.dta")
    assert not any(cell in json.dumps(result) for cell in ("kuru", "Roe"))
    assert (result["unfinished"], columns["arm"].levels) == (["dx", "surname"], ("Placebo", "Heparin"))
    assert drafted(tmp_path / "a.dta", "--trust-metadata")[0]["dx"].levels == ("kuru", "sepsis")


@pytest.mark.parametrize(
    "content",
    [
        "Roe,female,Paris\nDoe,male,Rome\n",
        "Roe,sepsis\nDoe,stroke\n",
        "Roe,sepsis\n",
        "Roe,hip_fracture,ward b\nDoe,heart_failure,ward c\n",
        "Roe\nDoe\n",
        "Roe 63\nDoe 45\n",
        "Roe,refused\nDoe,45\nPoe,50\n",
        "P001,Roe,NA,NA\nP002,Doe,4,5\n",
        "variable,Roe,Doe\nage,63,45\nsex,1,2\n",
        'age,"sex\n63,Roe\n45,Doe"\n50,Poe\n',
        "<patient name='Roe' age='63'/>\n",
        b"\x07\x01age\x02Roe\x03\nsex\n",
        '{"Roe": 63}\n{"Doe": 45}\n',
    ],
)
def test_a_first_line_that_may_be_a_row_is_refused(tmp_path, content):
    result = aliquot("study", "draft", save(tmp_path, content))
    assert (result.code, result.out) == (1, "")


@pytest.mark.parametrize(
    "content",
    [
        "sex,diagnosis\nfemale,sepsis\nmale,stroke\n",
        "Alter,Gewicht,Ort\n63,70,Bonn\n45,80,Ulm\n",
        "female,Na,q1,q2\n1,140,3,4\n0,135,2,2\n",
        'Age,"Weight\n(kg)"\n63,70\n',
        "rx,crp\nA,5\nB,7\n",
        "age,sex\n",
        "ID,SEXA,SEXB\nID1,Male,Male\nID2,Female,Female\n",
    ],
)
def test_an_ordinary_header_is_taken(tmp_path, content):
    assert len(drafted(save(tmp_path, content))[0]) >= 2


def test_only_keys_that_most_lines_have_are_taken(tmp_path):
    path = save(tmp_path, '{"age": 63, "dx": {"kuru": 1}}\n{"age": 45}\n{"age": 50}\n', "a.jsonl")
    assert list(drafted(path)[0]) == ["age"]
