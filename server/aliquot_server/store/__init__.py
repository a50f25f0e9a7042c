"""All of the coordinator's state, in SQLite or PostgreSQL.

schema.py  migrations/  database.py    the tables, their history, and transactions
statement.py  group_commit.py          quicker ways to run what every call runs
members.py  software.py                who may call, and what each site runs
rotations.py                           how far each rotation of the CA has come
studies.py  rounds.py                  a study's course
proposals.py  approvals.py             sites' answers to a proposal, and when they are asked to draw
cancelling.py                          ending a study without a release
follow_ups.py                          what was asked of a release, and the curator's decision
offers.py  contributions.py            what a site is asked, and what it answered
releases.py  downloads.py              the archives, and who fetched them
release_rows.py                        an archive's rows, for a follow-up to start from
access.py  tokens.py                   who may fetch them
fed.py                                 what a site may fetch and learn of the studies that it fed
uptime.py                              when a coordinator last ran, so that deadlines can stand still
change_counter.py                      how one replica wakes the others
"""
