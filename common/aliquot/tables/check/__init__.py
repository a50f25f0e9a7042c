"""Exact reports on how a table reads. They never leave the site.

run.py             reads the table and builds the report
column_stats.py    counts what one column holds
advice.py          turns those counts into notes
"""
