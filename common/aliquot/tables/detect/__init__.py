"""What looks across rows: once, at the steward's command, and never while a sample is drawn.

settle.py               runs the others, and fixes every open setting
header_row.py           the delimiter or sheet, and the header's line
non_records.py          units, totals and empty rows
decimal_and_dates.py    the decimal mark, and the order of day and month
cell_settings.py        day numbers, leading zeros and exports of labels
fingerprint.py          a digest by which a copy of a table is known
"""
