"""A study's course at the coordinator.

opening.py        its first round
asking.py         a follow-up, from a reader's question to an open study
upload_checks.py  what a sample must pass
outliers.py       flags for a site that is far from the others
progress.py       the status that a curator sees
editions.py       what goes into a version of its release
closing.py        the next round's hints, or the release
"""
