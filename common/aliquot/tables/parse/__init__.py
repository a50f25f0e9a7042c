"""The private path: each function sees one cell, one row or one patient."""
