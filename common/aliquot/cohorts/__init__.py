"""Cohorts: a study says which patients it wants, and a site takes them from OMOP or FHIR records.

What a study says, all of it public:

definition.py   the keys `cohort`, `codes` and a column's `from`
checking.py     whether those keys fit each other and the columns
codes.py        how a code is written, and which codes a pattern covers
words.py        the definition in sentences

What a site does:

sources.py      recognises and settles a source, and says why it cannot serve a study
facts.py        what a reader is asked for, and what it gives
omop/           the reader of OMOP files and databases
fhir/           the reader of FHIR bulk exports
selection.py    from each patient's facts to one row or none
load.py         a source as the rows that a sampler takes
check.py        exact reports, which are never sent

docs/cohorts.md describes the keys, and docs/proofs/cohorts.md has the proof.
"""
