import inspect
import json
from pkgutil import resolve_name

import pyarrow as pa
import pytest
from pyarrow import csv

from aliquot import Study
from aliquot.cli.reading import read_options
from aliquot.cli.report import report
from aliquot.tables import ReadOptions, settle, split_by

COLUMNS = [{"name": "age", "type": "integer", "min": 0, "max": 99}]
STUDY = Study.from_dict({"name": "ages", "epsilon": 1, "delta": 1e-6, "columns": COLUMNS})


@pytest.fixture
def visits(tmp_path):
    table = {"mrn": [1, 1, 2, 3, 3], "site": list("aaabb"), "age": [30, 30, 40, 50, 50]}
    csv.write_csv(pa.table(table), tmp_path / "visits.csv")
    return tmp_path / "visits.csv"


@pytest.mark.parametrize(
    "command",
    [
        "aliquot.cli.check:check",
        "aliquot.cli.sample:sample",
        "aliquot.cli.report:report",
        "aliquot_server.cli.simulate:simulate",
        "aliquot_client.cli.site_tables:add_table",
        "aliquot_client.cli.site_tables:refresh_table",
    ],
)
def test_every_command_that_reads_takes_every_reading_option(command):
    taken = inspect.signature(resolve_name(command)).parameters
    assert inspect.signature(read_options).parameters.keys() <= taken.keys()


def test_a_report_counts_patients(visits, tmp_path, capsys):
    synthetic = tmp_path / "synthetic.csv"
    synthetic.write_text("age\n35\n45\n")
    report(str(visits), synthetic, out=tmp_path / "report.html", patient_id="mrn", as_json=True)
    assert json.loads(capsys.readouterr().out)["real_rows"] == 3


def test_a_report_without_a_study_takes_codes_for_levels_that_the_sample_lacks(visits, tmp_path, capsys):
    synthetic, mapping = tmp_path / "synthetic.csv", tmp_path / "local.toml"
    synthetic.write_text("site\nnorth\nnorth\n")
    mapping.write_text('[columns.site]\nvalues = { a = "north", b = "south" }')
    report(str(visits), synthetic, out=tmp_path / "report.html", mapping=mapping, as_json=True)
    assert json.loads(capsys.readouterr().out)["columns"] == [
        {"name": "site", "distance": pytest.approx(0.4)}
    ]


def test_a_table_split_into_sites_keeps_one_row_a_patient(visits):
    parts = split_by(STUDY, settle(str(visits), ReadOptions(patient_id="mrn"), STUDY), "site")
    assert {site: rows[:, 0].tolist() for site, rows in parts.items()} == {"a": [30, 40], "b": [50]}
