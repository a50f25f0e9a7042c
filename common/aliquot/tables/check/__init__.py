"""Exact reports on how a table reads. They never leave the site."""
