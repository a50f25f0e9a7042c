"""`aliquot study ask`."""

from pathlib import Path
from typing import Annotated

import typer

from aliquot.cli.options import DEFAULT_HOME, Home, Json, StudyName
from aliquot.cli.output import print_json


def ask(
    study: StudyName,
    questions: Annotated[Path, typer.Argument(metavar="QUESTIONS.toml", help="A file of [[questions]].")],
    epsilon: Annotated[float, typer.Option(help="What each site spends on these questions.")],
    delta: Annotated[float | None, typer.Option(help="By default the study's.")] = None,
    token: Annotated[
        str | None, typer.Option("--token", metavar="TOKEN", help="Instead of a home; or set ALIQUOT_TOKEN.")
    ] = None,
    url: Annotated[
        str | None,
        typer.Option("--url", metavar="URL", help="The web site, if the token names another address."),
    ] = None,
    home: Home = DEFAULT_HOME,
    as_json: Json = False,
) -> None:
    """Propose follow-up questions about a release (researcher or curator). They are listed with it for good.

    Example: aliquot study ask stroke questions.toml --epsilon 0.5 --home me
    """
    from aliquot.cli.follow_ups import as_dict, next_steps, print_follow_up
    from aliquot_client.researcher.asking import propose

    follow_up = propose(study, questions, epsilon, delta, home, token=token, url=url)
    if as_json:
        print_json(as_dict(follow_up))
        return
    print_follow_up(follow_up)
    print(f"Nothing is spent yet. The curator runs {next_steps(follow_up)}.")
    print("Each site's steward then decides, and the answer joins the release as a new version.")
