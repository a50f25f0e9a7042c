"""Shell completion: the script for each shell, and the words that a shell asks to have completed."""

import os
import shlex
from typing import Annotated, Literal

import typer

VARIABLE = "_ALIQUOT_COMPLETE"


def completion(
    shell: Annotated[Literal["bash", "zsh", "fish", "powershell"], typer.Argument(help="Your shell.")],
) -> None:
    """Print a script that lets a shell complete commands and options with the Tab key.

    Put your shell's line in its start-up file, or let `aliquot --install-completion` do so.

    \b
    bash        eval "$(aliquot completion bash)"
    zsh         eval "$(aliquot completion zsh)"   # after compinit
    fish        aliquot completion fish | source
    PowerShell  aliquot completion powershell | Out-String | Invoke-Expression

    Example: aliquot completion bash
    """
    from typer.completion import get_completion_script  # type: ignore[attr-defined]

    print(get_completion_script(prog_name="aliquot", complete_var=VARIABLE, shell=shell))


def finished_words() -> list[str] | None:
    """The arguments before the one that a shell is completing. None if no shell is asking."""
    if not (instruction := os.environ.get(VARIABLE)):
        return None
    if instruction == "complete_bash":
        place = os.environ.get("COMP_CWORD", "")
        return _split(os.environ.get("COMP_WORDS", ""))[1 : int(place) if place.isdecimal() else None]
    line = os.environ.get("_TYPER_COMPLETE_ARGS", "")
    # PowerShell drops the space at the end of the line, and names the unfinished word instead.
    is_finished = (
        not os.environ.get("_TYPER_COMPLETE_WORD_TO_COMPLETE")
        if instruction in ("complete_powershell", "complete_pwsh")
        else line.endswith(" ")
    )
    return _split(line)[1 : None if is_finished else -1]


def _split(line: str) -> list[str]:
    try:
        return shlex.split(line)
    except ValueError:
        return line.split()
