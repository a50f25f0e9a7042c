"""Getting a passphrase from a file, the environment or a prompt. An argument would show in `ps`."""

import getpass
import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from aliquot.errors import AliquotError

VARIABLE, NEW_VARIABLE = "ALIQUOT_PASSPHRASE", "ALIQUOT_NEW_PASSPHRASE"
MIN_CHARACTERS, MAX_BYTES = 12, 1_024
_SOURCES = f"--passphrase-file, set {VARIABLE}"

PassphraseFile = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE",
        envvar="ALIQUOT_PASSPHRASE_FILE",
        help=f"Holds the passphrase. Otherwise it is taken from {VARIABLE}, or asked for.",
    ),
]


def supplied(file: Path | None, variable: str = VARIABLE) -> str | None:
    """Without asking. An empty one is an error, since a script that lost it must not go on unprotected."""
    if file is None:
        passphrase, place = os.environ.get(variable), variable
    else:
        try:
            with file.open("rb") as opened:
                content = opened.read(MAX_BYTES + len(b"\r\n") + 1)
        except OSError as error:
            raise AliquotError(f"Cannot read the passphrase file {file}: {error.strerror}.") from None
        passphrase, place = content.decode("utf-8-sig", "surrogateescape").rstrip("\r\n"), str(file)
    return None if passphrase is None else _one_line(passphrase, place)


def existing(file: Path | None, what: object) -> str:
    return supplied(file) or _ask(f"Passphrase of {what}: ", f"The passphrase of {what} is needed.")


def new(given: str | None, sources: str = _SOURCES) -> str:
    """`given`, or one that is typed twice."""
    passphrase = given or _ask("New passphrase: ", "A new passphrase is needed.", sources)
    if len(passphrase) < MIN_CHARACTERS:
        raise AliquotError(f"A passphrase needs at least {MIN_CHARACTERS} characters. Several words do well.")
    if not given and _ask("The same again: ", "") != passphrase:
        raise AliquotError("The two passphrases differ. Nothing was changed; try again.")
    return passphrase


def optional(file: Path | None, *, wanted: bool) -> str | None:
    """A new passphrase, if one is wanted or supplied."""
    given = supplied(file)
    return new(given) if wanted or given else None


def _ask(prompt: str, why: str, sources: str = _SOURCES) -> str:
    if not (sys.stdin and sys.stdin.isatty()):
        raise AliquotError(f"{why} Give {sources}, or run this at a terminal.")
    try:
        return _one_line(getpass.getpass(prompt), "The answer")
    except EOFError:
        raise AliquotError("No passphrase was given. Nothing was changed.") from None


def _one_line(passphrase: str, place: str) -> str:
    if not 0 < len(passphrase.encode(errors="surrogateescape")) <= MAX_BYTES or "\n" in passphrase:
        raise AliquotError(f"{place} must hold a passphrase: one line of at most {MAX_BYTES:,} bytes.")
    return passphrase
