"""A whole federation of real processes on one machine.

federation.py  a coordinator, its sites and one study
processes.py   starting and watching them
demo_data.py   the demo's simulated patients
"""
