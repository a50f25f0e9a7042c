import datetime as dt
import json
import tomllib

import pytest

from aliquot import Study
from aliquot.errors import StudyError
from aliquot.samplers import sampler_for
from support.cli import aliquot
from support.drafts import drafted
from support.exports import as_csv, save

WEB_HEADER = (
    "Variable / Field Name;Field Type;Field Label;Choices, Calculations, OR Slider Labels;"
    "Text Validation Type OR Show Slider Number;Text Validation Min;Text Validation Max;Identifier?;"
    "Branching Logic (Show field only if...);Required Field?"
)
API_HEADER = (
    "field_name;field_type;field_label;select_choices_or_calculations;"
    "text_validation_type_or_show_slider_number;text_validation_min;text_validation_max;identifier;"
    "branching_logic;required_field"
)
REDCAP = [
    "record_id;text;Record ID;;;;;;;",
    "dob;text;Date of birth;;date_ymd;;;y;;",
    "intro;descriptive;Welcome;;;;;;;",
    'age;text;<b>Age</b>\n"now"\x1b;;integer;18;110;;;y',
    "weight;text;Weight;;number_1dp;30;250.5;;[age] > 20;y",
    "sex;radio;Sex;1, Male | 2, Female | 3, Other, or not said;;;;;;y",
    "drugs;checkbox;Drugs;1, Aspirin | -9, None;;;;;;",
    "died;yesno;Died;;;;;;;",
    "seen;text;Seen;;datetime_dmy;1/1/2020 0:00;today;;;",
    "pain;slider;Pain;None | Worst;;;;;;",
    "story;notes;Notes;;;;;;;",
]


def redcap(folder, header=WEB_HEADER):
    return save(
        folder, as_csv(line.split(";") for line in [header, *REDCAP]).encode("utf-8-sig"), "redcap.csv"
    )


@pytest.mark.parametrize("header", [WEB_HEADER, API_HEADER])
def test_redcap(tmp_path, header):
    columns, result = drafted(redcap(tmp_path, header))
    assert list(columns) == ["age", "weight", "sex", "drugs___1", "drugs____9", "died", "seen", "pain"]
    assert list(result["left_out"]) == ["record_id", "dob", "story"]
    age, weight, seen = columns["age"], columns["weight"], columns["seen"]
    assert (age.type, age.min, age.max, age.nullable, age.description) == (
        "integer",
        18,
        110,
        False,
        'Age "now"',
    )
    assert (weight.max, weight.decimals, weight.nullable) == (250.5, 1, True)
    assert columns["sex"].levels == ("Male", "Female", "Other, or not said")
    assert (seen.min, seen.max, result["unfinished"]) == (dt.date(2020, 1, 1), None, ["seen"])
    assert columns["pain"].max == 100


def test_a_draft_and_its_mapping_read_a_raw_export(tmp_path):
    study, mapping = tmp_path / "stroke.toml", tmp_path / "codes.toml"
    arguments = ["study", "draft", redcap(tmp_path), "--columns", "sex, age", "--out", study]
    assert aliquot(*arguments, "--mapping-out", mapping).code == 0
    assert Study.load(study).name == "stroke"
    export = save(tmp_path, "record_id,age,sex\n1,50,2\n2,60,2\n")
    assert (
        aliquot("check", study, export, "--mapping", mapping, "--json").json["columns"][0]["levels"]["Female"]
        == 2
    )
    assert "exists already" in aliquot(*arguments).err


def test_frictionless(tmp_path):
    fields = [
        {"name": "id", "type": "integer"},
        {"name": "age", "type": "integer", "constraints": {"required": True, "minimum": 0, "maximum": 110}},
        {"name": "crp", "type": "number", "constraints": {"minimum": 5, "maximum": 1}},
        {"name": "sex", "type": "string", "constraints": {"enum": ["f", "m"]}},
        {"name": "grade", "type": "integer", "categories": [{"value": n, "label": "low"} for n in (1, 2)]},
        {"name": "seen", "type": "date", "constraints": {"minimum": "2020-01-01", "maximum": "2021-01-01"}},
        {"name": "died", "type": "boolean", "trueValues": ["D"]},
        {"name": "note\n[x]", "type": "string"},
    ]
    schema = {"fields": fields, "primaryKey": "id", "missingValues": ["", "-99"]}
    for document in (schema, {"resources": [{"schema": schema}]}):
        columns, result = drafted(save(tmp_path, json.dumps(document), "schema.json"))
        assert [column.type for column in columns.values()] == [
            "integer",
            "real",
            "category",
            "category",
            "date",
            "boolean",
        ]
        assert (columns["age"].min, columns["age"].nullable, columns["sex"].levels) == (0, False, ("f", "m"))
        assert columns["grade"].levels == ("low (1)", "low (2)")
        assert result["unfinished"] == ["crp"]
        assert tomllib.loads(result["mapping"])["missing"] == ["-99"]


def test_a_table_gives_its_names_and_nothing_else(tmp_path):
    one = aliquot("study", "draft", save(tmp_path, "Title\nage,sex\n63,female\n")).out
    other = aliquot("study", "draft", save(tmp_path, "age;sex\nold;7\n")).out
    assert one == other == aliquot("study", "draft", "--columns", "age,sex").out
    with pytest.raises(StudyError, match="age"):
        sampler_for(Study.from_dict(tomllib.loads(one)))


@pytest.mark.parametrize(
    ("name", "content", "flags", "words"),
    [
        ("a.csv", "Smith,female,63\nJones,male,45\n", [], "patient's row"),
        ("a.csv", "Smith,female,2020-01-31\nJones,male,2020-02-01\n", [], "patient's row"),
        ("a.csv", "a,b\n", ["--columns", "c"], "no field 'c'"),
        ("a.csv", ",".join(f"x{n}" for n in range(201)), [], "Choose some with --columns"),
        ("a.json", "{", [], "not valid JSON"),
        ("a.json", '[{"age": 63}]', [], "not a Table Schema"),
        ("a.json", '{"fields": [1]}', [], "not a Table Schema"),
        ("a.json", '{"fields": [{"name": "a", "type": "string"}]}', [], "No field can be"),
    ],
)
def test_refusals(tmp_path, name, content, flags, words):
    result = aliquot("study", "draft", save(tmp_path, content, name), *flags)
    assert result.code == 1
    assert words in result.err


def test_a_patients_row_under_a_sparse_header_never_becomes_names(tmp_path):
    path = save(tmp_path, ",sex,,remark\nAnn Roe,female,Paris,drowsy\nBob Doe,male,Rome,5\n")
    refused = aliquot("study", "draft", path)
    assert (refused.out, "may be a patient's row" in refused.err) == ("", True)
    assert list(drafted(path, "--set", "header_row=1")[0]) == ["sex", "remark"]
