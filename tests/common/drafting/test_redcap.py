import tomllib

import pytest

from support.cli import aliquot
from support.drafts import checked, drafted
from support.exports import as_csv, save

HEADER = (
    "field_name;form_name;field_type;field_label;select_choices_or_calculations;"
    "text_validation_type_or_show_slider_number;text_validation_min;text_validation_max;identifier;"
    "branching_logic;required_field"
)
ID = "study_no;entry;text;Study number;;integer;1;9999;y;;"
FIELDS = [
    "age;entry;text;Age <i>(years)</i>;;integer;18;110;;;y",
    "sex;entry;radio;Gender;1, Female | 2, Male;;;;;;y",
    "drugs;entry;checkbox;Drugs;1, Aspirin | 2, Statin;;;;;;",
    "died;day90;yesno;Dead at day 90?;;;;;;;y",
]


def dictionary(folder, *lines):
    return save(folder, as_csv(line.split(";") for line in [HEADER, ID, *lines]), "dictionary.csv")


def test_events_become_one_row_for_each_patient(tmp_path):
    columns, result = drafted(dictionary(tmp_path, *FIELDS), "--columns", "sex,died")
    assert columns["died"].nullable
    assert tomllib.loads(result["mapping"])["patient_id"] == "study_no"
    rows = "1,entry_arm_1,1,\n1,day90_arm_1,,1\n2,entry_arm_1,2,\n2,day90_arm_1,,0\n3,entry_arm_1,2,\n"
    found = checked(result, save(tmp_path, "study_no,redcap_event_name,sex,died\n" + rows))
    assert found["sex"]["levels"] == {"Female": 1, "Male": 2}
    assert found["died"]["levels"] == {"false": 1, "true": 1}


def test_an_export_of_labels_reads_as_a_raw_one_does(tmp_path):
    _, result = drafted(dictionary(tmp_path, *FIELDS))
    raw = "study_no,age,sex,drugs___1,drugs___2,died\n1,50,1,1,0,0\n2,60,2,1,1,1\n"
    labels = (
        "Study number,Age (years),Gender,Drugs (choice=Aspirin),Drugs (choice=Statin),Dead at day 90?\n"
        "1,50,Female,Checked,Unchecked,No\n2,60,Male,Checked,Checked,Yes\n"
    )
    found = [checked(result, save(tmp_path, text)) for text in (raw, labels)]
    for name in found[0]:
        assert found[1][name]["read"] == 2
        assert found[0][name].get("levels") == found[1][name].get("levels")


def test_fields_that_share_a_label_are_told_apart_by_their_order(tmp_path):
    fields = [f"{name};entry;yesno;Fever;;;;;;;" for name in ("before", "after")]
    _, result = drafted(dictionary(tmp_path, *fields))
    found = checked(result, save(tmp_path, "Study number,Fever,Fever\n1,Yes,No\n"))
    assert [found[name]["levels"]["true"] for name in ("before", "after")] == [1, 0]
    with pytest.raises(AssertionError, match="There is no column 'before'"):
        checked(result, save(tmp_path, "Study number,Fever\n1,Yes\n"))


def test_a_label_that_is_another_fields_name_is_no_alias(tmp_path):
    _, result = drafted(dictionary(tmp_path, "a;entry;yesno;Own;;;;;;;", "b;entry;yesno;A;;;;;;;"))
    assert list(tomllib.loads(result["mapping"])["columns"]) == ["a", "study_no"]


def test_the_first_field_of_a_single_form_is_no_id(tmp_path):
    path = save(tmp_path, as_csv(line.split(";") for line in [HEADER, "crp;labs;text;CRP;;number;0;;;;"]))
    columns, result = drafted(path)
    assert (list(columns), "patient_id" in result["mapping"]) == (["crp"], False)


@pytest.mark.parametrize(
    ("choices", "codes", "labels"),
    [
        ("1, 0 | 2, 1 | 3, 2", "1 2 2", "0 1 1"),
        ("1, 3 | 2, 2 | 3, 1", "1 2 2", "3 2 2"),
        ("1, 0.0 | 2, 1.0 | 3, 2.0", "1 2 2", "0.0 1.0 1.0"),
        ("a, B | b, A", "a b b", "B A A"),
        ("1, No | 2, Yes", "1 2 2", "No Yes Yes"),
    ],
)
def test_codes_that_would_mislead_travel_with_the_study(tmp_path, choices, codes, labels):
    _, result = drafted(dictionary(tmp_path, f"score;entry;radio;Its score;{choices};;;;;;"))
    assert "another choice's label" in result["notes"][0]

    def counts(header, cells, *flags, **how):
        rows = "".join(f"{number},{cell}\n" for number, cell in enumerate(cells.split()))
        found = checked(result, save(tmp_path, f"{header}\n{rows}"), *flags, **how)
        return list(found["score"]["levels"].values())[:2]

    assert counts("study_no,score", codes, mapping=False) == counts("study_no,score", codes) == [1, 2]
    assert counts("Study number,Its score", labels) == [1, 2]
    assert counts("study_no,score", labels, "--set", "labels=true") == [1, 2]


def test_plain_codes_stay_out_of_the_study_so_that_older_sites_take_it(tmp_path):
    columns, result = drafted(
        dictionary(tmp_path, *FIELDS, "n;entry;radio;N;0, 0 | 1, 1 | 2, 2 or more;;;;;;")
    )
    assert not any(column.codes for column in columns.values())
    assert (columns["n"].levels, result["notes"]) == (("0", "1", "2 or more"), [])


def test_a_field_that_is_asked_for_is_never_left_out(tmp_path):
    path = dictionary(tmp_path, *FIELDS, "bmi;entry;text;BMI;;;;;;;", "dob;entry;text;Born;;date_ymd;;;y;;")
    columns, result = drafted(path, "--columns", "bmi,drugs,dob,drugs___1")
    assert list(columns) == ["bmi", "drugs___1", "drugs___2", "dob"]
    assert (columns["bmi"].description, columns["dob"].type) == ("BMI", "date")
    assert (result["unfinished"], result["left_out"]) == (["bmi", "dob"], {})
    assert "marked as an identifier" in result["study"]


def test_decimal_commas(tmp_path):
    columns, result = drafted(
        dictionary(tmp_path, "kg;entry;text;Kg;;number_3dp_comma_decimal;0,500;7,000;;;")
    )
    assert (columns["kg"].min, columns["kg"].max) == (0.5, 7)
    assert checked(result, save(tmp_path, 'study_no,kg\n1,"3,250"\n'))["kg"]["max"] == 3.25


def test_rows_of_data_under_a_dictionary_stay_out(tmp_path):
    result = aliquot("study", "draft", dictionary(tmp_path, *FIELDS, "Roe;Ann;sepsis;1950;;;;;;;"))
    assert "from line 7" in result.err
    assert not any(cell in result.out + result.err for cell in ("Roe", "Ann", "sepsis"))


@pytest.mark.parametrize(
    ("logic", "meaning"),
    [
        ('[sex] = "1" AND [age]>=50', "sex == 'Female' and age >= 50"),
        ("[drugs(2)] = '1' or ([died] = 0)", "drugs___2 or (not died)"),
        ("[sex] <> 2", "(missing(sex) or sex != 'Male')"),
        ("[sex] > 1", "sex in ('Male')"),
        ("[age] <> ''", "not missing(age)"),
        ("[age] > 2 * [age]", "age > 2 * age"),
        ("[entry_arm_1][sex] = 1", None),
        ("[sex] = 9", None),
        ("[absent] = 1", None),
        ("[x] = 1", None),
        ("[study_no] > 5", None),
        ("((([age] > 1", None),
    ],
)
def test_branching_logic_becomes_only_if(tmp_path, logic, meaning):
    columns, _ = drafted(dictionary(tmp_path, *FIELDS, f"x;entry;yesno;X;;;;;;{logic};"))
    assert columns["x"].only_if == meaning


@pytest.mark.parametrize(
    ("formula", "meaning"),
    [
        ("round([age]*100/([age])^(2),1)", "round(age * 100 / (age) ** (2), 1)"),
        ("if([sex] = 2, [age], '')", "(age if sex == 'Male' else None)"),
        ("datediff([a], [b], 'd')", "(abs(b - a))"),
        ("sum([age], 1)", None),
        ("[sex] + 1", None),
    ],
)
def test_calculations_become_equals(tmp_path, formula, meaning):
    dates = [f"{name};entry;text;{name};;date_ymd;;;;;" for name in "ab"]
    columns, _ = drafted(dictionary(tmp_path, *FIELDS, *dates, f"x;entry;calc;X;{formula};;;;;;"))
    assert columns["x"].equals == meaning
