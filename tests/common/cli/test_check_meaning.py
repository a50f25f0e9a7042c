"""What `check` refuses and what it says, where a cell or a name could be taken for something else."""

import re
import tomllib

import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from pyarrow import parquet

from aliquot.errors import TableError
from aliquot.samplers import sampler_for
from aliquot.tables import Source
from aliquot.tables.check.advice import gap_warnings
from aliquot.tables.check.mapping_keys import study_warnings
from aliquot.tables.check.run import check_table
from aliquot.tables.detect.settle import settle_from_start
from support.exports import NAN, read, save, settled, study_of

DAY = {"name": "x", "type": "date", "min": "1920-01-01", "max": "2024-12-31", "nullable": True}
FLAG = {"name": "x", "type": "boolean", "nullable": True}
COUNT = {"name": "x", "type": "integer", "min": 0, "max": 9}


def category(*levels, **keys):
    return {"name": "x", "type": "category", "levels": levels, **keys}


@pytest.fixture
def check(tmp_path):
    def run(column, cells, mapping="", study=None, **settings):
        study = study or study_of(column)
        path = save(tmp_path, "id,x\n" + "".join(f"{row},{cell}\n" for row, cell in enumerate(cells)))
        report = check_table(study, settled(path, study, columns={"x": tomllib.loads(mapping)}, **settings))
        return report.columns[0], {note.kind: note for note in report.notes if note.column}

    return run


def as_released(source):
    """Without the settings that a source stored by 0.1.0 lacks."""
    settings = source.settings.replace(date_origin=None, leading_zeros=None)
    return Source.model_validate_json(source.model_copy(update={"settings": settings}).model_dump_json())


def test_day_numbers_need_an_origin(check):
    cells = ["-365", "7305", "", "18263"]
    for told in ({}, {"date_origin": "unknown"}):
        with pytest.raises(TableError, match=r"'-365' in column 'x' on line 2 .* date_origin=excel"):
            check(DAY, cells, **told)
    column, _ = check(DAY, cells, date_origin="sas")
    assert (column["min"], column["max"]) == ("1959-01-01", "2010-01-01")
    assert check(DAY, cells, 'date_origin = "none"')[0]["unknown"] == 3


def test_day_numbers_are_refused_in_a_file_read_once(tmp_path):
    parquet.write_table(pa.table({"x": [7305.0, 18263.0]}), tmp_path / "t.parquet")
    with pytest.raises(TableError, match="day number"):
        read(tmp_path / "t.parquet", study_of(DAY))
    assert_array_equal(read(pa.table({"x": [18263, 43831]}), study_of(DAY)), [[NAN], [18262]])


def test_with_every_setting_given_no_row_is_refused(tmp_path):
    study, path = study_of(DAY), save(tmp_path, "id,x\n1,2020-01-01\n2,2020-01-02\n")
    settings = settled(path, study).settings
    save(tmp_path, "id,x\n1,2020-01-01\n2,12345\n")
    assert_array_equal(read(settle_from_start(str(path), settings, study), study), [[18262], [NAN]])
    with pytest.raises(TableError, match="does not apply"):
        settle_from_start(str(path), settings.replace(columns={"x": {"offset": 1}}), study)


def test_numbers_that_only_excel_gives_are_read_with_a_note(check):
    column, notes = check(DAY, ["43831", "2020-01-03", "9999", "2011"])
    assert (column["min"], column["unknown"]) == ("2020-01-01", 2)
    assert notes["day_numbers"].cells == ["43831"]
    assert "partial" in notes["unknown"].message
    assert "--date-order" not in notes["unknown"].message


def test_a_source_stored_earlier_reads_as_it_did(tmp_path):
    study = study_of(DAY, category("1", "2") | {"name": "arm"})
    source = as_released(settled(save(tmp_path, "x,arm\n25569,01\n25570,02\n")))
    assert_array_equal(read(source, study), [[0, 0], [1, 1]])


def test_a_stored_source_is_warned_of_what_would_be_refused(tmp_path):
    source = as_released(settled(save(tmp_path, "id,x\n1,3653\n"), columns={"x": {"offset": 21916}}))
    assert source.warnings() == []
    offset, numbers = study_warnings(source.settings, study_of(DAY))
    assert "has offset" in offset
    assert "Excel's day number" in numbers
    assert study_warnings(source.settings, study_of(COUNT)) == []
    settings = source.settings.replace(columns={"x": {"offset": 1, "date_order": "dmy"}})
    assert "has offset and date_order" in source.model_copy(update={"settings": settings}).warnings()[0]


def test_one_of_several_columns_of_a_name_can_be_chosen(tmp_path):
    path, study = save(tmp_path, "pain,id,pain\n1,a,2\n"), study_of(COUNT)
    assert read(settled(path, study, columns={"x": {"from": "pain [2 of 2]"}}), study) == [[2]]
    with pytest.raises(TableError, match="no column"):
        settled(path, study, columns={"x": {"from": "pain [2 of 3]"}})


def test_a_pattern_settles_the_order_and_a_separator_the_decimal_mark(check):
    assert check(DAY, ["03/04/2020"], 'date_format = "%m/%d/%Y"')[0]["min"] == "2020-03-04"
    assert check(DAY, ["03/04/2020"], date_format="%d/%m/%Y")[0]["min"] == "2020-04-03"
    assert check({"name": "x", "type": "real"}, ['"1,250"'], 'thousands = ","')[0]["min"] == 1250


def test_dates_with_any_time_show_their_order(check):
    column, _ = check(DAY, ['"3/14/2020, 1:15 PM"', "3/15/2020 13.15.00", '"3/4/2020, 1:15 PM"'])
    assert column["min"] == "2020-03-04"


def test_placeholder_dates_are_pointed_out(check):
    cells = ["2001-02-03", "9999-12-31 23:59:59", "9999-12-31", "1753-01-01", "1970-01-01"]
    advice = re.search(r"missing = \[.*\]", check(DAY, cells)[1]["missing_code"].message)[0]
    assert advice == 'missing = ["9999-12-31", "1753-01-01"]'
    column, notes = check(DAY, cells, advice)
    assert (column["read"], column["missing"], column["clamped"]) == (2, 3, 0)
    assert "missing_code" not in notes


def test_words_taken_for_missing_are_shown(check):
    cells = ["yes", "", "nil", "nil", "N/A"]
    note = check(FLAG, cells)[1]["missing"]
    assert "'nil' (2), 'N/A' (1), blank (1)" in note.message
    assert (note.count, note.lines, note.cells) == (4, [4, 5, 6], ["nil", "nil", "N/A"])
    advice = re.search(r"values = \{.*\}", note.message)[0]
    assert check(FLAG, cells, advice)[0]["levels"] == {"false": 2, "true": 1}


def test_each_loose_prefix_and_other_match_is_listed(check):
    column = category("MI", "2", "rest", other="rest", codes={"MI": ["I21*", "STEMI"]})
    summary, notes = check(
        column, ["MI", "STEMI", "mi", "mi", "2.0", "I21.9", "K35", "7", ""], 'values = {7 = "2"}'
    )
    assert summary["levels"] == {"MI": 5, "2": 2, "rest": 1}
    assert "loosely: 'mi' as 'MI' (2), '2.0' as '2' (1)." in notes["loose_levels"].message
    assert "'I21.9' as 'MI' (1)." in notes["prefix"].message
    assert "'rest': 'K35' (1)." in notes["other"].message


def test_a_code_with_other_zeros_is_unknown_and_the_setting_is_named(check):
    column, notes = check(category("01", "02"), ["01", "2"])
    assert column["unknown"] == 1
    advice = re.search(r'leading_zeros = "\w+"', notes["unknown"].message)[0]
    assert check(category("01", "02"), ["01", "2"], advice)[0]["levels"] == {"01": 1, "02": 1}


def test_a_misspelt_level_gets_a_warning(check):
    _, notes = check(category("female", "mael"), ["female", "male", "male", ""])
    assert re.match(r"WARNING: 67% .* level 'mael': is that 'male'", notes["unread"].message)
    assert "unread" not in check(category("a", "b"), ["a"] * 19 + ["c"])[1]
    assert "no cell has a value" in check(FLAG, ["", "NA"])[1]["unread"].message


def test_what_a_gap_becomes_is_said(check):
    study = study_of({"name": "x", "type": "boolean"}, sampler="product")
    stand_in = sampler_for(study).gap_becomes(study, study.columns[0])
    _, notes = check(None, ["1", "", "maybe"], study=study)
    assert all(f"counts each as {stand_in}" in notes[kind].message for kind in ("missing", "unknown"))
    assert f"counts as {stand_in}" in gap_warnings(study)[0]
    assert "sample has gaps" in check(FLAG, ["1", ""])[1]["missing"].message
    assert gap_warnings(study_of(FLAG)) == []
    notes = check(COUNT, ["1", "", "x", "2"])[1]
    assert "add to no value" in notes["unknown"].message
    assert notes["many_gaps"].message.startswith("50% of the cells")


def test_rounding_that_is_coarser_than_the_values_is_said(check):
    column = {"name": "x", "type": "real", "min": 0, "max": 50, "decimals": 1}
    assert "50% become 0" in check(column, ["0.02", "0.04", "3.5", "12.25", "0"])[1]["precision"].message
    assert "precision" not in check(column, ["3.52", "12.25", "0"])[1]
    notes = check(column | {"decimals": None}, ["1e-13", "2e-13", "3.5"])[1]
    assert "67% are raised to one step" in notes["precision"].message


@pytest.mark.parametrize(
    ("column", "mapping", "words"),
    [
        (DAY, "offset = 21916", "offset, which does not apply .* date_origin"),
        (DAY, 'date_unit = "seconds"', "no origin"),
        (FLAG, "factor = 2", "factor, which does not apply"),
        (category("a"), 'censored = "half"', "censored, which does not apply"),
        (COUNT, 'date_order = "dmy"', "date_order, which does not apply"),
        (COUNT, 'other = "1"', "other, which does not apply"),
        (COUNT, 'values = { trace = "little" }', "into 'little'"),
        (COUNT, "values = { 9 = 1 }\nmissing = [9]", "under both"),
        (category("female", "male"), 'values = { 1 = "mael" }', "into 'mael'.* 'female', 'male'"),
        (category("a", "rest"), 'values = { "*" = "rest" }', "no pattern"),
        (category("a", "rest"), 'other = "others"', "level 'others'"),
        (category("a", "b"), 'codes = { a = ["I*1"] }', "only end a prefix"),
        (category("a", "b"), 'codes = { a = ["X"], b = ["x"] }', "under two levels"),
    ],
)
def test_a_key_that_cannot_apply_is_refused(check, column, mapping, words):
    with pytest.raises(TableError, match=f"entry for 'x' .*{words}"):
        check(column, ["1"], mapping)


def test_an_entry_may_be_for_another_study_but_not_misspelt(tmp_path):
    study = study_of(COUNT | {"name": "pain_score"})
    path = save(tmp_path, "pain_score,pain_scores\n9,1\n")
    for name in ("Pain Score", "pain_scroe"):
        with pytest.raises(TableError, match="Rename it to 'pain_score'"):
            settled(path, study, columns={name: {"missing": [9]}})
    entries = {name: {"missing": [9]} for name in ("pain_scores", "pain_score2", "weight")}
    assert_array_equal(read(settled(path, study, columns=entries), study), [[9]])


def counts(*names):
    return study_of(*(COUNT | {"name": name} for name in names))


def test_a_separator_between_digits_counts(tmp_path):
    path = save(tmp_path, "item12,Item 3 4\n1,2\n")
    with pytest.raises(TableError, match=r"no column 'item1_2'.* from = 'Local name'"):
        read(path, counts("item1_2", "item12"))
    study = counts("item12", "item3_4")
    notes = {note.kind: note.message for note in check_table(study, settled(path, study)).notes}
    assert notes["loose_names"].endswith(": 'item3_4' from 'Item 3 4'.")


def test_two_columns_share_one_of_the_file_only_on_purpose(tmp_path):
    path, study = save(tmp_path, "id,heart_rate\n1,7\n"), counts("heart rate", "heart_rate", "heartrate")
    stored = as_released(settled(path))
    for table in (path, stored, pa.table({"heart_rate": [7]})):
        with pytest.raises(TableError, match="no column 'heart rate', 'heartrate'"):
            read(table, study)
    assert stored.missing_columns(study) == ["heart rate", "heartrate"]
    assert stored.missing_columns(counts("heart rate", "heartrate")) == ["heart rate", "heartrate"]
    told = {name: {"from": "heart_rate"} for name in ("heart rate", "heartrate")}
    assert_array_equal(read(settled(path, study, columns=told), study), [[7, 7, 7]])


def test_one_mapping_reads_an_export_of_codes_and_one_of_labels(tmp_path):
    study = study_of(category("0", "1", "2"))
    entry = {"aliases": ["Grade (0-2)"], "values": {"1": "0", "2": "1", "3": "2"}}
    entry["label_values"] = {level: level for level in "012"}
    columns = {"x": entry, "id": {"aliases": ["Record ID"]}}
    for text in ("id,x\na,1\nb,2\nc,3\n", "Exported,today,by,me\nRecord ID,Grade (0-2)\na,0\nb,1\nc,2\n"):
        source = settled(save(tmp_path, text), study, columns=columns, patient_id="id")
        assert sorted(read(source, study)[:, 0]) == [0, 1, 2]
    path = save(tmp_path, "id,x\na,1\nb,0\nc,2\n")
    with pytest.raises(TableError, match=r"'0' in column 'x' on line 3 .* labels=true"):
        settled(path, study, columns=columns)
    assert_array_equal(read(settled(path, study, columns=columns, labels=True), study), [[1], [0], [2]])


def test_a_ragged_row_has_no_id_under_an_alias_either(tmp_path):
    study, path = (
        study_of(COUNT),
        save(tmp_path, "x,note,visit,Record ID\n1,a,1,7\n2,a,b,2,7\n3,a,b,3,7\n4,a,1,8\n5,a,1,9\n"),
    )
    source = settled(path, study, patient_id="id", columns={"id": {"aliases": ["Record ID"]}})
    assert sorted(read(source, study)[:, 0]) == [1, 4, 5]


def test_labels_read_as_codes_get_a_warning(check):
    column, mapping = category("0", "1", "2"), "values = { 1 = 0, 2 = 1, 3 = 2 }"
    assert check(column, "012", mapping, labels=False)[1]["codes_or_labels"].message.startswith("WARNING")
    assert not check(column, "123", mapping)[1]["codes_or_labels"].message.startswith("WARNING")
