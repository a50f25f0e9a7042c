import subprocess
import sys

import typer

from aliquot.cli.main import build_app
from support.cli import aliquot


def commands(group, path=()):
    for name, command in group.commands.items():
        if hasattr(command, "commands"):
            yield from commands(command, (*path, name))
        else:
            yield (*path, name)


def test_every_command_has_help_with_an_example():
    found = list(commands(typer.main.get_command(build_app([]))))
    assert {
        ("demo",),
        ("site", "add-table"),
        ("server", "init"),
        ("study", "draft"),
        ("study", "open"),
    } <= set(found)
    for path in found:
        assert "Example" in aliquot(*path, "--help").out, path


def test_a_hospitals_commands_load_none_of_the_coordinator():
    code = "import sys; from aliquot.cli.main import build_app; build_app(['site']); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "aliquot_client" in loaded
    assert not {"aliquot_server", "sqlalchemy", "scipy"} & set(loaded)
