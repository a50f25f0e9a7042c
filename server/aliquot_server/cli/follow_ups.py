"""`aliquot study questions`, `accept` and `decline`: a curator's decisions on follow-ups."""

from typing import Annotated

import typer

from aliquot.cli.follow_ups import as_dict, next_steps, print_follow_up
from aliquot.cli.options import DEFAULT_HOME, Home, Json, StudyName
from aliquot.cli.output import print_json, print_note
from aliquot_server.cli import curator_of
from aliquot_server.cli.study import Deadline, LaterDeadline, show_status

Number = Annotated[int, typer.Argument(metavar="NUMBER", min=1, max=10**6, help="The follow-up's number.")]


def questions(
    study: Annotated[str, typer.Argument(metavar="[STUDY]", help="List all of this study's.")] = "",
    home: Home = DEFAULT_HOME,
    as_json: Json = False,
) -> None:
    """List the follow-ups that wait for your decision, or every follow-up of one study.

    Example: aliquot study questions stroke --home hub
    """
    found = curator_of(home).follow_ups(study)
    if found.unlisted:
        print_note(f"{found.unlisted:,} more are not listed. The curator's web page of each study has them.")
    if as_json:
        print_json({"follow_ups": list(map(as_dict, found.follow_ups))})
        return
    if not found.follow_ups:
        print(
            "Nobody has asked a follow-up of this study." if study else "No follow-up waits for a decision."
        )
    for each in found.follow_ups:
        print_follow_up(each)
        print(f"  To decide: {next_steps(each)}\n" if each.state == "waiting" else "")


def accept(
    study: StudyName,
    number: Number,
    quorum: Annotated[
        int | None,
        typer.Option(min=1, max=10**8, help="The fewest sites for an answer. Default: the study's."),
    ] = None,
    deadline: Deadline = "7d",
    later_deadline: LaterDeadline = None,
    review: Annotated[bool, typer.Option("--review", help="Hold the answer until `study close`.")] = False,
    home: Home = DEFAULT_HOME,
    as_json: Json = False,
) -> None:
    """Open a follow-up: offer it to the release's sites. Its answer joins the release as a new version.

    Example: aliquot study accept stroke 1 --home hub
    """
    opened = curator_of(home).accept(
        study, number, quorum=quorum, deadline=deadline, later_deadline=later_deadline or None, review=review
    )
    show_status(opened, as_json)


def decline(
    study: StudyName,
    number: Number,
    reason: Annotated[str, typer.Option(metavar="TEXT", help="Shown on the release's page.")] = "",
    home: Home = DEFAULT_HOME,
    as_json: Json = False,
) -> None:
    """Decline a follow-up. It stays on the release's list of questions, and can still be accepted later.

    Example: aliquot study decline stroke 2 --reason "Follow-up 1 asks the same" --home hub
    """
    declined = curator_of(home).decline(study, number, reason)
    if as_json:
        print_json(as_dict(declined))
    else:
        print_follow_up(declined)
