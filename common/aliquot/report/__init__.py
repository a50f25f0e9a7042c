"""Summaries and plots of rows, shared by the web site and `aliquot report`.

summary.py        what each column looks like
margins.py        how well a pool knows those figures
association.py    how strongly each pair of columns goes together
answers.py        the figures of an answer
plots.py          the geometry of the plots
rendering.py      templates that escape users' text

For `aliquot report` and the steward's desk alone, since they read real rows:

comparison.py     a real table beside a synthetic one
inference.py      its columns, where no study is at hand
page.py           the comparison as one HTML page
"""
