"""Through every step, a patient's row depends on that patient's rows alone, and not on their order."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from aliquot.tables.check.run import check_table
from aliquot.tables.parse import by_patient
from support.exports import as_csv, read, save, settled, study_of

pytestmark = pytest.mark.filterwarnings("error")

CELLS = {
    "redcap_event_name": ["a_arm_1", "b_arm_1", "", "\ufffd\0"],
    "redcap_repeat_instance": ["", "1", "2", "x", "1e999"],
    "day": ["", "1", "1.0", "2", "-0", "2020-01-01 99:99", "01/02/2020", "x" * 1_100],
    "agreed": ["yes", "yes", "YES ", "no", ""],
    "x": ["", "NA", "1", "2", "3", "500", "?!", "1e308"],
    "box___1": ["", "0", "1"],
    "form_complete": ["", "0", "2"],
}
HEADER = ["id", "who", *CELLS]
COLUMNS = [{"name": name, "type": "integer", "min": 0, "max": 9} for name in ("who", "x", "y", "box___1")]
STUDY = study_of(*COLUMNS, where="missing(x) or x != 2")
COMMON = {"patient_id": "id", "where": "agreed == 'yes'", "date_order": "dmy"}
Y = {"equals": "x * x / day"}
SETTINGS = [
    {"join": False, "columns": {"y": Y}},
    {"join": False, "keep_by": "day", "keep": "highest", "columns": {"y": Y}},
    {"join": True, "columns": {"y": Y}},
    {"join": True, "keep_by": "day", "columns": {"y": Y | {"event": "a"}, "x": {"instance": "last"}}},
]
OPTED_OUT = 4

rows_of_a_patient = st.lists(st.tuples(*map(st.sampled_from, CELLS.values())), max_size=5)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("patients")


@pytest.fixture(
    scope="module",
    params=[
        SETTINGS[0],
        *(pytest.param(each, marks=pytest.mark.full) for each in SETTINGS[1:3]),
        SETTINGS[3],
    ],
    ids=["lot", "keep_by", "join", "join by event"],
)
def source(folder, request):
    path = save(folder, as_csv([HEADER, [1, 1, "a_arm_1", 1, 1, "yes", 1, 1, 2]]))
    return settled(path, STUDY, **COMMON, **request.param, opt_outs=save(folder, f"p{OPTED_OUT}", "out.txt"))


@settings(max_examples=10)
@given(
    st.lists(rows_of_a_patient, min_size=5, max_size=5), rows_of_a_patient, st.randoms(use_true_random=True)
)
def test_one_patients_rows_change_no_other_patients_row(folder, source, patients, other_rows, random):
    def rows_by_patient(patients):
        rows = [[f"P{who}", who, *cells] for who, own in enumerate(patients) for cells in own]
        random.shuffle(rows)
        save(folder, as_csv([HEADER, *rows]))
        codes = read(source, STUDY)
        assert len(set(codes[:, 0])) == len(codes)
        return codes[np.argsort(codes[:, 0])]

    before = rows_by_patient(patients)
    assert OPTED_OUT not in before[:, 0]
    report = check_table(STUDY, source)
    assert [column["read"] for column in report.columns] == np.isfinite(before).sum(axis=0).tolist()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(by_patient, "SHARE_BYTES", 1_500)
        patch.setattr("aliquot.tables.formats.text.BLOCK_BYTES", 300)
        after = rows_by_patient([other_rows, *patients[1:]])
    assert_array_equal(after[after[:, 0] > 0], before[before[:, 0] > 0])


def test_many_patients_with_ties_and_copies_in_any_order(folder, source):
    random = np.random.default_rng(0)
    ids = random.integers(5, 300, 2_000)
    rows = [[id, id % 10, *(cells[random.integers(3)] for cells in CELLS.values())] for id in ids]
    results = []
    for _ in range(2):
        save(folder, as_csv([HEADER, *(rows[row] for row in random.permutation(len(rows)))]))
        codes = read(source, STUDY)
        results.append(codes[np.lexsort(codes.T)])
    assert len(results[0]) > 200
    assert_array_equal(*results)
