"""The `aliquot` command, and those of its commands that need no network.

main.py       finds the commands, which pyproject.toml lists as entry points
completion.py shell completion
options.py    options that several commands share
reading.py    the options that say how a table is read
output.py     printing for people and for programs
released_answers.py, follow_ups.py    a release's answers and follow-ups, for people

Each other module is one command. It imports NumPy and Arrow only when it runs, where it can.
"""
