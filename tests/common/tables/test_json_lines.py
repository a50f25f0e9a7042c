"""JSON Lines: the columns are settled once, and a line affects itself alone."""

import gzip

import pytest
from numpy.testing import assert_array_equal

from aliquot.errors import TableError
from aliquot.tables.check.run import check_table
from aliquot.tables.formats import json_lines
from support.exports import CODES, HEADER, NAN, ROWS, read, save, settled, study_of
from support.formats import save_json_lines

X = study_of({"name": "x", "type": "real"})


@pytest.mark.parametrize(
    "change", [str.encode, lambda text: gzip.compress(text.encode()), lambda text: text.encode("utf-16")]
)
def test_reads_as_the_clean_file(tmp_path, change):
    text = save_json_lines(tmp_path, [HEADER, *ROWS]).read_text().replace("\n", "\r\n\r\n")
    path = save(tmp_path, change(text))
    assert "JSON Lines" in settled(path).describe()
    assert_array_equal(read(path), CODES)


def test_typed_and_nested_values_and_long_ids(tmp_path):
    lines = [
        '{"id": 9007199254740992, "lab": {"x": 1.234}, "died": true}',
        '{"died": false, "id": 9007199254740993, "lab": {"x": [1]}}',
        '{"id": 3, "lab": null, "died": null}',
    ]
    study = study_of({"name": "x", "type": "real"}, {"name": "died", "type": "boolean"})
    source = settled(
        save(tmp_path, "\n".join(lines)), patient_id="id", decimal="comma", columns={"x": {"from": "lab.x"}}
    )
    assert_array_equal(read(source, study), [[1.234, 1], [NAN, 0], [NAN, NAN]])


@pytest.mark.parametrize(
    "line",
    [
        b'{"x": 1',
        b'{"x": "a',
        b"[1]",
        b"x\ry",
        b'{"x":' * 100_000,
        b'{"x": "\xff\\ud800"}',
        b'{"X": 1, "\\ud800": 1}',
    ],
    ids=lambda line: repr(line[:12]),
)
def test_a_bad_first_line_affects_itself_alone(tmp_path, line):
    rest = b'\n{"x": 2}\n{"x": 3}\n'
    source = settled(save(tmp_path, b'{"x": 1}' + rest))
    path = save(tmp_path, line + rest)
    assert_array_equal(read(source, X), [[NAN], [2], [3]])
    assert_array_equal(read(settled(path, keys=["x"]), X), [[NAN], [2], [3]])


def test_check_lists_the_lines_that_are_no_objects(tmp_path):
    notes = check_table(X, settled(save(tmp_path, '{"x": 1}\n\n{"x": \n{"x": 2}'))).notes
    assert [note.lines for note in notes if note.kind == "not_an_object"] == [[3]]


def test_what_is_ambiguous_or_no_table(tmp_path, monkeypatch):
    monkeypatch.setattr(json_lines, "MAX_KEYS", 3)
    for content, words in [
        ('{"X": 1}\n{"x": 2}\n{"X": 3}', "'X', 'x' .* keys ="),
        ('{"a": 1, "b": 1}\n{"c": 1, "x": 1}', "limit of 3 keys"),
        ('{\n "x": [\n{"a": 1}\n]\n}', "not one object a line"),
        ('[\n{"x": 1},\n{"x": 2}\n]', "not one object a line"),
    ]:
        with pytest.raises(TableError, match=words):
            settled(save(tmp_path, content), X)
