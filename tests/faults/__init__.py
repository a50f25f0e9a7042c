"""Seeded fault runs against real processes. docs/faults.md gives the model; tests/run_faults.py runs it."""
