"""A study's course at the coordinator.

opening.py        proposing it, and its first round
rehearsal.py      the sites' answers to its proposal, in words
asking.py         a follow-up, from a reader's question to an open study
upload_checks.py  what a sample must pass
flags.py          what a curator should look at: outliers.py on a site, column_checks.py on a column
review.py         changing a release's texts and samples; previews.py shows it beforehand
progress.py       the status that a curator sees
editions.py       what goes into a version of its release
closing.py        the next round's hints, or the release
"""
