"""Joining a patient's rows: REDCap's events and repeating forms, and any table with join = true."""

import pytest
from numpy.testing import assert_array_equal

from aliquot.errors import TableError
from aliquot.tables import Source
from aliquot.tables.check.run import check_table
from support.exports import NAN, as_csv, read, save, settled, study_of

pytestmark = pytest.mark.filterwarnings("error")

RAW = """\
record_id,redcap_event_name,redcap_repeat_instrument,redcap_repeat_instance,age,weight,sbp,died
1,start_arm_1,,,60,80,,
2,start_arm_2,NA,NA,70,90,NA,NA
1,start_arm_1,bp,2,,,132,
1,start_arm_1,bp,10,,,140,
1,start_arm_1,bp,1,,,131,
1,a_year_after_the_d_arm_1,,,60,75,,1
2,start_arm_2,bp,1,,,150,
"""
LABELLED = (
    RAW.replace("record_id,redcap_event_name", "Record ID,Event Name")
    .replace("redcap_repeat_instrument,redcap_repeat_instance", "Repeat Instrument,Repeat Instance")
    .replace("start_arm_1", "Start (Arm 1: Drug)")
    .replace("start_arm_2", "Start (Arm 2: Placebo)")
    .replace("a_year_after_the_d_arm_1", "A year after the dose (Arm 1: Drug)")
)


def integers(*names):
    return study_of(*({"name": name, "type": "integer", "nullable": True} for name in names))


def joined(folder, content, names, **settings):
    study = integers(*names.split())
    return read(settled(save(folder, content), study, **{"patient_id": "record_id"} | settings), study)


@pytest.mark.parametrize("content", [RAW, LABELLED], ids=["raw", "labels"])
@pytest.mark.parametrize(
    ("entry", "values"),
    [
        ({"from": "died"}, [1, NAN]),
        ({"from": "age"}, [60, 70]),
        ({"from": "weight", "event": "start"}, [80, 90]),
        ({"from": "weight", "event": "start_arm_2"}, [NAN, 90]),
        ({"from": "weight", "event": ["a_year_after_the_d_arm_1", "Start (Arm 2: Placebo)"]}, [75, 90]),
        ({"from": "sbp", "instance": 2}, [132, NAN]),
        ({"from": "sbp", "instance": "first"}, [131, 150]),
        ({"from": "sbp", "instance": "last", "event": "start"}, [140, 150]),
        ({"equals": "weight + sbp", "instance": 1, "event": "start"}, [211, 240]),
    ],
)
def test_each_column_comes_from_the_row_that_holds_it(tmp_path, content, entry, values):
    assert_array_equal(joined(tmp_path, content, "x", columns={"x": entry}).ravel(), values)


def test_expressions_see_the_joined_row(tmp_path):
    assert_array_equal(joined(tmp_path, RAW, "age", where="died == 1 and age > 50"), [[60]])
    columns = {
        "before": {"from": "weight", "event": "start"},
        "after": {"from": "weight", "event": "a_year_after_the_d_arm_1"},
        "loss": {"equals": "before - after"},
    }
    assert_array_equal(joined(tmp_path, RAW, "loss", columns=columns), [[5], [NAN]])


def test_check_asks_which_value_is_meant_and_a_draw_takes_one(tmp_path):
    study = integers("age", "weight", "sbp", "died")
    source = settled(save(tmp_path, RAW), patient_id="record_id")
    report = check_table(study, source)
    asked = {note.column: note for note in report.notes if note.kind == "clash"}
    assert (report.rows, list(asked), asked["weight"].lines) == (2, ["weight", "sbp"], [2, 7])
    assert [("event =" in note.message, "instance =" in note.message) for note in asked.values()] == [
        (True, False),
        (False, True),
    ]
    assert "for 'weight', 'sbp'," in source.warnings()[0]
    (_, weight, sbp, _), _ = read(source, study)
    assert weight in (75, 80)
    assert sbp in (131, 132, 140)


def test_a_clash_takes_the_columns_of_one_row_and_favours_no_value(tmp_path):
    rows = ([patient, value, value] for patient in range(1, 1_001) for value in (0, 0, 0, 1))
    values = joined(tmp_path, as_csv([["record_id", "a", "b"], *rows]), "a b", join=True)
    assert_array_equal(values[:, 0], values[:, 1])
    assert values.mean() == pytest.approx(0.25, abs=0.05)


def test_keep_by_settles_a_clash_column_by_column(tmp_path):
    content = "record_id,day,a,b\n1,3,30,\n1,1,10,1\n1,2,20,2\n"
    assert_array_equal(joined(tmp_path, content, "a b", join=True, keep_by="day", keep="highest"), [[30, 2]])


def test_an_empty_cell_that_means_no_gives_way_to_a_yes(tmp_path):
    content = 'record_id,died\n1,""\n1, \n1,Y\n1,\n2,\n2,""\n'
    columns = {"died": {"values": {"": "0", "Y": "1"}}}
    assert_array_equal(joined(tmp_path, content, "died", join=True, columns=columns), [[1], [0]])


def test_an_event_that_no_row_has_is_refused(tmp_path):
    with pytest.raises(TableError, match=r"'strat'.* has 'start_arm_1'"):
        joined(tmp_path, RAW, "age", columns={"age": {"event": "strat"}})


def test_any_column_can_hold_the_events(tmp_path):
    columns = {"redcap_event_name": {"from": "Visit"}, "a": {"event": "week 2"}}
    assert_array_equal(
        joined(tmp_path, "record_id,Visit,a\n1,Week 1,5\n1,Week 2,6\n", "a", columns=columns), [[6]]
    )


@pytest.mark.parametrize(
    "header",
    [
        "record_id,redcap_event_name,dose,drug___1,drug___2,drugs_complete,died,end_complete",
        "Record ID,Event Name,Dose,Drug (choice=A),Drug (choice=B),Complete?,Died,Complete?",
    ],
)
def test_the_zeros_of_a_form_that_nobody_opened_are_no_answers(tmp_path, header):
    rows = [
        *("1,a,,1,0,2,,0", "1,b,,0,0,0,1,2"),
        *("2,a,,0,0,0,,0", "2,b,,0,0,0,0,2"),
        *("3,a,,0,0,2,,0", "4,a,5,0,0,0,,0"),
    ]
    names = header.split(",")
    columns = {"a": {"from": names[3]}, "b": {"from": names[4]}}
    source = settled(save(tmp_path, "\n".join([header, *rows])), patient_id="record_id", columns=columns)
    assert_array_equal(read(source, integers("a", "b")), [[1, 0], [NAN, NAN], [0, 0], [0, 0]])
    assert source.warnings() == []
    if "drugs_complete" in names:
        assert_array_equal(
            read(source, integers("drugs_complete", "end_complete")), [[2, 2], [0, 2], [2, 0], [0, 0]]
        )


def test_without_the_forms_status_a_tick_outweighs_a_row_with_none(tmp_path):
    content = "record_id,redcap_event_name,d___1,d___2\n1,a,0,0\n1,b,1,0\n1,c,0,0\n2,a,0,0\n"
    assert_array_equal(joined(tmp_path, content, "d___1 d___2"), [[1, 0], [0, 0]])


def test_only_a_redcap_export_with_an_id_is_joined_unasked(tmp_path):
    assert not settled(save(tmp_path, "mrn,event_name,x\n1,fall,2\n"), patient_id="mrn").settings.join
    path = save(tmp_path, RAW)
    assert "--patient-id 'record_id'" in settled(path).warnings()[0]
    assert "redcap_rows" in [note.kind for note in check_table(integers("age"), settled(path)).notes]
    apart = settled(path, patient_id="record_id", join=False)
    released = Source(
        location=apart.location, settings=apart.settings.replace(join=None), header=apart.header
    )
    assert_array_equal(read(released, integers("age", "sbp")), read(apart, integers("age", "sbp")))
    assert "refresh-table` to join" in released.warnings()[0]
