import functools
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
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


def test_no_summary_of_a_command_is_cut_off():
    root = typer.main.get_command(build_app([]))
    for path in commands(root):
        group = root
        for depth, name in enumerate(path):
            listing, group = listing_of(path[:depth]), group.commands[name]
            sentence = " ".join(group.help.split()).split(". ")[0].rstrip(".")
            assert f"{name}{sentence}.".replace(" ", "") in listing, path


@functools.cache
def listing_of(path):
    return "".join(aliquot(*path, "--help").out.split())


@pytest.mark.parametrize("shell", ["zsh", "fish", "powershell"])
@pytest.mark.parametrize(
    ("line", "expected"),
    [("aliquot ser", "server"), ("aliquot server ", "invite"), ("aliquot study status --w", "--wait")],
)
def test_each_shell_is_offered_commands_and_options(shell, line, expected, monkeypatch):
    assert f"complete_{shell}" in aliquot("completion", shell).out
    monkeypatch.setenv("_ALIQUOT_COMPLETE", f"complete_{shell}")
    monkeypatch.setenv("_TYPER_COMPLETE_ARGS", line.strip() if shell == "powershell" else line)
    monkeypatch.setenv("_TYPER_COMPLETE_WORD_TO_COMPLETE", line.rpartition(" ")[2])
    monkeypatch.setenv("_TYPER_COMPLETE_FISH_ACTION", "get-args")
    assert expected in aliquot().out


def test_bash_completes_and_a_commands_name_imports_no_command():
    script = f"""
        {aliquot("completion", "bash").out}
        offer() {{ COMP_WORDS=(aliquot "$@"); COMP_CWORD=$#; _aliquot_completion aliquot; echo $COMPREPLY; }}
        PYTHONPROFILEIMPORTTIME=1 offer study sta
        offer server invite north --ro
    """
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-c", script], capture_output=True, text=True, env=os.environ | {"PATH": path}
    )
    assert done.stdout.split() == ["status", "--role"]
    assert " typer\n" in done.stderr
    assert not re.search(r" (numpy|grpc|aliquot_server|aliquot_client)\n", done.stderr)
