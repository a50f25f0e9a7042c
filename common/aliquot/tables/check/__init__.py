"""Exact reports on how a table reads. They never leave the site.

run.py             reads the table and builds the report
row_notes.py       notes and warnings on the rows that were joined or left out
column_stats.py    counts what one column holds
advice.py          turns those counts into notes
spellings.py       its part on unknown, missing and loosely matched cells
mapping_keys.py    keys of a mapping that cannot apply
"""
