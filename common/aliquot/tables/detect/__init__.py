"""What looks across rows: once, at the steward's command, and never while a sample is drawn.

settle.py               runs the others, and fixes every open setting
header_row.py           the delimiter or sheet, and the header's line
unnamed_column.py       R's row names, or a delimiter that ends every row
json_keys.py            the columns of JSON Lines
hidden.py               a sheet's hidden rows
non_records.py          empty rows and stray quotes; units and totals, by margin_rows.py
format_keys.py          settings that only some formats have
conventions.py          the decimal mark and the date order, by decimal_and_dates.py
cell_settings.py        day numbers, leading zeros and exports of labels
stored.py               warnings for a table that was settled earlier
patients.py             whether rows are joined, and warnings about patients
fingerprint.py          a digest by which a copy of a table is known
"""
