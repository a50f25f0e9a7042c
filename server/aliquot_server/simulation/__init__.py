"""A whole federation of real processes on one machine.

federation.py    a coordinator, its sites and one study
processes.py     starting and watching them
demo_data.py     the demo's simulated patients, as tables
demo_cohort.py   simulated medical histories, and a study with a cohort
demo_sources.py  those histories as OMOP tables or a FHIR export
"""
