"""A study's course at the coordinator.

upload_checks.py  what a sample must pass
outliers.py       flags for a site that is far from the others
progress.py       the status that a curator sees
closing.py        the next round's hints, or the release
"""
