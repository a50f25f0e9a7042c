"""The reader of an OMOP CDM, version 5.3 or 5.4, from a folder of files or a schema of a database.

cdm.py          the tables and fields that are read, and what a folder and a database have in common
folder.py       CSV and Parquet files
database.py     fixed queries in one read-only session
cells.py        ids, days and values, one cell at a time
vocabulary.py   from a study's codes to concept ids
records.py      every patient's facts
settling.py     a first look, at the steward's command
"""

from aliquot.cohorts.omop.folder import files, patient_files, recognises
from aliquot.cohorts.omop.records import read
from aliquot.cohorts.omop.settling import settle
from aliquot.cohorts.omop.vocabulary import names

__all__ = ["files", "names", "patient_files", "read", "recognises", "settle"]
