"""The private path: each function sees one cell, one row or one patient.

cell_rule.py          one cell to one value: the definition
level_rule.py         its part for categories
code_pages.py         its part for text in a legacy code page
date_rule.py          its part for dates
value_labels.py       whether a labelled code is read by its label
column_reader.py      the same for a whole column, faster
own_column.py         a column that no study gives a type
formula.py            the mapping's expressions
fields.py             which columns a read takes, and what for
ids.py                patient ids as keys
by_patient.py         each patient's rows together, and the lot among them
one_per_patient.py    the row that stands for a patient
join.py               a patient's rows as one, with redcap.py
tally.py              what a read did with the rows, with finding.py
spool.py              parsed rows, kept for several passes
"""
