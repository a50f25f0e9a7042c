"""A study from an ATLAS cohort definition. It selects each patient's first entry, or is refused.

criteria.py   concept sets, criteria and groups, as code sets and requirements
entry.py      the whole definition, as a [cohort]
text.py       the commented study, with columns to start from

docs/atlas.md says what is taken. The meaning is that of the SQL that OHDSI's Circe writes.
"""
