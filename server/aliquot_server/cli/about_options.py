"""The options that give a release's texts."""

from typing import Annotated

import typer


def _option(name: str, help: str) -> typer.models.OptionInfo:
    option: typer.models.OptionInfo = typer.Option(name, metavar="TEXT", help=help)
    return option


Cohort = Annotated[str | None, _option("--cohort", "Who the patients are, for readers and stewards.")]
TermsOfUse = Annotated[str | None, _option("--terms", "The release's terms of use.")]
Contact = Annotated[str | None, _option("--contact", "Whom readers should ask.")]
Citation = Annotated[str | None, _option("--citation", "How to cite it. By default one is made.")]
Note = Annotated[str | None, _option("--note", "A note for readers on the next version.")]


def given(**texts: str | None) -> dict[str, str]:
    """Those of the options that were used, checked."""
    from aliquot.release.about import checked_text

    return {key: checked_text(key, text) for key, text in texts.items() if text is not None}
