"""`aliquot study questions`, `accept` and `decline`: a curator's decisions on follow-ups."""

from typing import Annotated

import typer

from aliquot.cli.follow_ups import as_dict, next_steps, print_follow_up
from aliquot.cli.options import DEFAULT_HOME, Home, Json, StudyName, parse_duration
from aliquot.cli.output import print_json, print_note
from aliquot.wire.times import duration
from aliquot.wire.v1 import curator_pb2
from aliquot_server.cli.study import CALL_SECONDS, Deadline, LaterDeadline, curator_at, show_status

# The coordinator first fits each model on the release.
_OPENING_SECONDS = 900
Number = Annotated[int, typer.Argument(metavar="NUMBER", min=1, max=10**6, help="The follow-up's number.")]


def questions(
    study: Annotated[str, typer.Argument(metavar="[STUDY]", help="List all of this study's.")] = "",
    home: Home = DEFAULT_HOME,
    as_json: Json = False,
) -> None:
    """List the follow-ups that wait for your decision, or every follow-up of one study.

    Example: aliquot study questions stroke --home hub
    """
    with curator_at(home) as curator:
        found = curator.ListFollowUps(curator_pb2.ListFollowUpsRequest(study=study), timeout=CALL_SECONDS)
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
    request = curator_pb2.OpenFollowUpRequest(
        study=study,
        number=number,
        quorum=quorum or 0,
        deadline=duration(parse_duration(deadline, "--deadline")),
        later_deadline=duration(parse_duration(later_deadline, "--later-deadline"))
        if later_deadline
        else None,
        review=review,
    )
    with curator_at(home) as curator:
        show_status(curator.OpenFollowUp(request, timeout=_OPENING_SECONDS).status, as_json)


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
    request = curator_pb2.DeclineFollowUpRequest(study=study, number=number, reason=reason)
    with curator_at(home) as curator:
        declined = curator.DeclineFollowUp(request, timeout=CALL_SECONDS).follow_up
    if as_json:
        print_json(as_dict(declined))
    else:
        print_follow_up(declined)
