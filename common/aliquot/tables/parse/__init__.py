"""The private path: each function sees one cell, one row or one patient.

cell_rule.py          one cell to one value: the definition
level_rule.py         its part for categories
date_rule.py          its part for dates
value_labels.py       whether a labelled code is read by its label
column_reader.py      the same for a whole column, faster
one_per_patient.py    the row that stands for a patient
spool.py              parsed rows, kept for several passes
"""
