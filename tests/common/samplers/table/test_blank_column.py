import pyarrow as pa
import pytest

import aliquot
from support.randomness import SeededRandomness
from support.table import study_of

STUDY = study_of({"type": "boolean"}, {"type": "integer", "min": 0, "max": 150}).replace(rows=200)


@pytest.mark.parametrize(
    ("cells", "warns"), [([None, None], True), (["?!", "?!"], True), (["7", None], False)]
)
def test_a_sample_warns_where_no_site_has_a_column(cells, warns, monkeypatch):
    monkeypatch.setattr("aliquot.api.Randomness", lambda: SeededRandomness(0))
    flag, number = STUDY.column_names
    table = pa.table({flag: [True, False] * 3_000, number: pa.array(cells * 3_000, pa.string())})
    result = aliquot.sample(STUDY, table)
    assert not result.declined
    assert ["made up" in warning for warning in result.warnings] == [True] * warns
