"""Summaries and plots of rows, shared by the web site and `aliquot report`."""
