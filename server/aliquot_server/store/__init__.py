"""All of the coordinator's state, in SQLite or PostgreSQL.

schema.py  migrations/  database.py    the tables, their history, and transactions
members.py  software.py                who may call, and what each site runs
studies.py  rounds.py                  a study's course
offers.py  contributions.py            what a site is asked, and what it answered
releases.py  downloads.py              the archives, and who fetched them
access.py  tokens.py                   who may fetch them
change_counter.py                      how one replica wakes the others
"""
