"""The `aliquot` command. Packages add commands by entry point, and only the one asked for is imported."""

import os
import re
import sys
from collections.abc import Sequence
from importlib.metadata import EntryPoint, entry_points
from typing import Annotated, Any

import typer

from aliquot import __version__
from aliquot.cli.completion import finished_words
from aliquot.errors import AliquotError
from aliquot.system import prepare_output

_ORDER = "demo simulate plan check sample report site server study release join download token verify"
_GROUP_HELP = {"study": "Draft, propose, open and follow a study (curator), or ask a follow-up of one."}


def _show_version(asked: bool) -> None:
    if asked:
        print(f"aliquot {__version__}")
        raise typer.Exit


def _root(
    _: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Federated differentially private sampling: hospitals keep their tables and send synthetic rows.

    Example: aliquot demo
    """


def _commands_for(arguments: Sequence[str]) -> list[EntryPoint]:
    """The command that the arguments name, or failing that its group, or failing that all."""
    order = _ORDER.split()

    def place(entry: EntryPoint) -> int:
        first = entry.name.partition(".")[0]
        return order.index(first) if first in order else len(order)

    commands = sorted(entry_points(group="aliquot.commands"), key=place)
    for words in (2, 1):
        asked = list(arguments[:words])
        if named := [entry for entry in commands if asked and entry.name.split(".")[:words] == asked]:
            return named
    return commands


def _unloaded() -> None:
    pass


def build_app(arguments: Sequence[str], *, only_named: bool = False) -> typer.Typer:
    """With `only_named`, a command that the arguments do not name has its name alone, and is not imported."""
    # Markup is off so that users' text in help and errors stays text.
    app = typer.Typer(no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.callback()(_root)
    groups: dict[str, typer.Typer] = {"": app}
    for entry in _commands_for(arguments):
        group, _, name = entry.name.rpartition(".")
        if group not in groups:
            groups[group] = typer.Typer(no_args_is_help=True, help=_GROUP_HELP.get(group))
            app.add_typer(groups[group], name=group)
        words = entry.name.split(".")
        command = _unloaded if only_named and words != list(arguments[: len(words)]) else entry.load()
        if isinstance(command, typer.Typer):
            groups[group].add_typer(command, name=name)
        else:
            groups[group].command(name)(command)
    return app


def _summarise(group: Any) -> None:
    """List each command by its whole first sentence, which Typer would cut at the end of one line."""
    for command in getattr(group, "commands", {}).values():
        command.short_help = " ".join(re.split(r"(?<=\.)\s", command.help or "", maxsplit=1)[0].split())
        _summarise(command)


def main(arguments: Sequence[str] | None = None) -> None:
    # gRPC's core prints to standard error unless told otherwise; its failures reach users as our own errors.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    # The matrices are small: more BLAS threads only spin, at several times the CPU.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    prepare_output()
    arguments = sys.argv[1:] if arguments is None else list(arguments)
    try:
        typed = finished_words()
        app = build_app(arguments) if typed is None else build_app(typed, only_named=True)
        command = typer.main.get_command(app)
        _summarise(command)
        command(arguments, prog_name="aliquot")
    except KeyboardInterrupt:
        sys.exit(130)
    except AliquotError as error:
        sys.exit(f"error: {error}")
    except OSError as error:
        where = f" ({error.filename})" if error.filename else ""
        sys.exit(f"error: {error.strerror or error}{where}. Check the path, its permissions and free space.")
