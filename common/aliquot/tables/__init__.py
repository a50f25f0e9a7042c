"""From a hospital's table to rows of codes, and from synthetic rows to a file.

    source = settle("export.csv", ReadOptions(patient_id="mrn"), study)
    with read_rows(study, source) as rows:
        print(rows.count)

The four steps:

formats/           bytes to raw cells
detect/            looks across rows, once, at the steward's command
parse/             one cell or one patient at a time: the private path
check/             exact reports, which are never sent

What they share:

read_options.py    the keys of a mapping file
source.py          a table with its settled options
load.py            reads a source through formats/ and parse/
pipeline.py        opt-outs, the join, the filters and one row for each patient
opt_outs.py        reads the list of patients to leave out
saved_mapping.py   edits the file of `check --save`
progress.py        lets a command watch a read
header.py          finds a study's columns among a table's names
text_values.py     how values are spelled as text
date_format.py     a pattern of dates that a mapping gives
arrays.py          moves cells between Python, Arrow and NumPy
write.py           writes CSV and Parquet
"""

from aliquot.tables.detect.settle import settle
from aliquot.tables.load import read_rows, split_by
from aliquot.tables.read_options import ColumnMapping, ReadOptions
from aliquot.tables.source import Source

__all__ = ["ColumnMapping", "ReadOptions", "Source", "read_rows", "settle", "split_by"]
