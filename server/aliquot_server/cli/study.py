"""`aliquot study`: a study's life, from any curator's home, over mutual TLS."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from aliquot.cli.options import DEFAULT_HOME, Home, Json, StudyFile, StudyName, parse_duration
from aliquot.cli.output import print_json, print_note, print_table
from aliquot.errors import AliquotError
from aliquot.samplers import sampler_for
from aliquot.study import Study
from aliquot.wire.times import duration
from aliquot.wire.v1 import curator_pb2
from aliquot_server.cli.about_options import Citation, Cohort, Contact, Note, TermsOfUse, given
from aliquot_server.cli.status import as_dict, in_words, is_waiting, print_status

if TYPE_CHECKING:
    from aliquot.wire.v1.curator_pb2_grpc import CuratorServiceStub

CALL_SECONDS = 150
_SETTLE_SECONDS = 20
Deadline = Annotated[str, typer.Option(metavar="TIME", help="How long the first round waits.")]
LaterDeadline = Annotated[
    str | None, typer.Option(metavar="TIME", help="How long each later round waits. Default: at most 1h.")
]
FirstDeadline = Annotated[
    str | None, typer.Option(metavar="TIME", help="How long the first round waits. Default: 7d.")
]
Sites = Annotated[list[str] | None, typer.Option(help="Ask only this site; repeat for more.")]
Quorum = Annotated[
    int | None, typer.Option(min=1, max=10**8, help="The fewest sites for a release. Default: 1.")
]
Review = Annotated[bool, typer.Option("--review", help="Hold the release until `study close`.")]
Audience = Annotated[
    Literal["public", "invited", "listed"] | None,
    typer.Option(
        help="Who may download: anyone, invited researchers (the default), or those granted this study."
    ),
]
Purpose = Annotated[str, typer.Option(metavar="TEXT", help="What the study is for. Stewards see it.")]


@contextmanager
def curator_at(home: Path) -> Iterator["CuratorServiceStub"]:
    from aliquot.wire.enrolment import connect
    from aliquot.wire.v1.curator_pb2_grpc import CuratorServiceStub

    with connect(home) as channel:
        yield CuratorServiceStub(channel)


def show_status(status: curator_pb2.StudyStatus, as_json: bool) -> None:
    if as_json:
        print_json(as_dict(status))
    else:
        print_status(status)


def _get(curator: "CuratorServiceStub", name: str) -> curator_pb2.StudyStatus:
    return curator.GetStudy(curator_pb2.GetStudyRequest(name=name), timeout=CALL_SECONDS).status


def _list(curator: "CuratorServiceStub") -> Sequence[curator_pb2.StudyStatus]:
    return curator.ListStudies(curator_pb2.ListStudiesRequest(), timeout=CALL_SECONDS).studies


def _settled(curator: "CuratorServiceStub", status: curator_pb2.StudyStatus) -> curator_pb2.StudyStatus:
    """Wait a little for the coordinator to act, so that the user sees the result of a change."""
    give_up = time.monotonic() + _SETTLE_SECONDS
    while time.monotonic() < give_up and (
        status.phase == "closing" or (status.phase == "collecting" and status.deadline.seconds <= time.time())
    ):
        time.sleep(0.2)
        status = _get(curator, status.name)
    return status


def settled_status(home: Path, name: str) -> curator_pb2.StudyStatus:
    with curator_at(home) as curator:
        return _settled(curator, _get(curator, name))


def _opening(
    site: list[str] | None,
    quorum: int | None,
    deadline: str | None,
    later_deadline: str | None,
    review: bool,
    access: str | None,
    purpose: str,
) -> curator_pb2.OpenStudyRequest:
    """What is left unset is as it was proposed, or else the coordinator's default."""
    return curator_pb2.OpenStudyRequest(
        sites=site,
        quorum=quorum,
        deadline=None if deadline is None else duration(parse_duration(deadline, "--deadline")),
        later_deadline=duration(parse_duration(later_deadline, "--later-deadline"))
        if later_deadline
        else None,
        review=review,
        access=access,
        purpose=purpose,
    )


def _checked(study_file: Path) -> Study:
    study = Study.load(study_file)
    sampler_for(study)
    return study


def _find(curator: "CuratorServiceStub", name: str) -> curator_pb2.StudyStatus | None:
    return _get(curator, name) if any(each.name == name for each in _list(curator)) else None


def _note_amendment(before: curator_pb2.StudyStatus | None, after: curator_pb2.StudyStatus) -> None:
    if before is None or before.state not in ("proposed", "approving"):
        return
    if (before.digest, before.access, before.purpose) != (after.digest, after.access, after.purpose):
        print_note("This amends the proposal, so each site answers again and each steward approves again.")


def propose(
    study_file: StudyFile,
    site: Sites = None,
    quorum: Quorum = None,
    deadline: FirstDeadline = None,
    later_deadline: LaterDeadline = None,
    review: Review = False,
    access: Audience = None,
    purpose: Purpose = "",
    cohort: Cohort = None,
    terms: TermsOfUse = None,
    contact: Contact = None,
    citation: Citation = None,
    home: Home = DEFAULT_HOME,
    as_json: Json = False,
) -> None:
    """Show a study to the sites, at no cost to them.

    Each site says whether it could take part, and its steward can approve. To amend the study, propose it
    again under the same name. Options that you leave out then stay as they were.

    Example: aliquot study propose study.toml --quorum 3 --purpose "Plan a trial" --home hub
    """
    study = _checked(study_file)
    opening = _opening(site, quorum, deadline, later_deadline, review, access, purpose)
    opening.texts.update(given(cohort=cohort, terms=terms, contact=contact, citation=citation))
    opening.study = study.to_bytes()
    with curator_at(home) as curator:
        before = _find(curator, study.name)
        request = curator_pb2.ProposeStudyRequest(opening=opening)
        proposed = curator.ProposeStudy(request, timeout=CALL_SECONDS).status
    show_status(proposed, as_json)
    _note_amendment(before, proposed)
    print_note("`aliquot study status` shows the sites' answers as they come.")


def open_study(
    study_file: Annotated[
        Path, typer.Argument(metavar="STUDY", help="The study's TOML file, or the name of a proposal.")
    ],
    site: Sites = None,
    quorum: Quorum = None,
    deadline: FirstDeadline = None,
    later_deadline: LaterDeadline = None,
    review: Review = False,
    access: Audience = None,
    home: Home = DEFAULT_HOME,
    as_json: Json = False,
    purpose: Purpose = "",
    cohort: Cohort = None,
    terms: TermsOfUse = None,
    contact: Contact = None,
    citation: Citation = None,
) -> None:
    """Offer a study to the sites.

    A proposed study keeps the options that it was proposed with, and is offered once its quorum has approved.

    Example: aliquot study open study.toml --quorum 3 --deadline 14d --home hub
    """
    by_name = len(study_file.parts) == 1 and study_file.suffix != ".toml" and not study_file.is_file()
    study = None if by_name else _checked(study_file)
    opening = _opening(site, quorum, deadline, later_deadline, review, access, purpose)
    opening.texts.update(given(cohort=cohort, terms=terms, contact=contact, citation=citation))
    with curator_at(home) as curator:
        name = study.name if study else study_file.name
        before = _find(curator, name)
        if study:
            opening.study = study.to_bytes()
            opened = curator.OpenStudy(opening, timeout=CALL_SECONDS).status
        elif before:
            request = curator_pb2.OpenProposedStudyRequest(name=name, digest=before.digest, changes=opening)
            opened = curator.OpenProposedStudy(request, timeout=CALL_SECONDS).status
        else:
            raise AliquotError(
                f"There is no file or proposal named {name!r}. `aliquot study list` shows the proposals."
            )
    show_status(opened, as_json)
    if before and before.digest == opened.digest and before.state not in ("proposed", "failed", "cancelled"):
        print_note(
            "warning: This study was opened before, so nothing changed and these options were not applied. "
            "`aliquot release access` changes who may download it, and `aliquot study admit` asks a site."
        )
    elif opened.phase == "collecting" and not opened.answers:
        print_note(f"No site has joined yet. The round ends once {opened.quorum} (--quorum) have sent rows.")
    else:
        _note_amendment(before, opened)


def cancel(name: StudyName, home: Home = DEFAULT_HOME, as_json: Json = False) -> None:
    """End a proposal or a study without a release.

    It works for follow-ups too. The name can be used again. Sites that have drawn have paid all the same.

    Example: aliquot study cancel stroke --home hub
    """
    with curator_at(home) as curator:
        cancelled = curator.CancelStudy(curator_pb2.CancelStudyRequest(name=name), timeout=CALL_SECONDS)
    show_status(cancelled.status, as_json)


def list_studies(home: Home = DEFAULT_HOME, as_json: Json = False) -> None:
    """List the studies, newest first.

    Example: aliquot study list --home hub
    """
    with curator_at(home) as curator:
        studies = _list(curator)
    if as_json:
        print_json({"studies": [as_dict(each) for each in studies]})
    else:
        print_table(
            ["Study", "Sampler", "State"], ([each.name, each.sampler, in_words(each)] for each in studies)
        )


def status(
    name: StudyName,
    wait: Annotated[
        bool,
        typer.Option(
            "--wait",
            help="Return once it is released, held or failed; for a proposal, once every site has answered.",
        ),
    ] = False,
    home: Home = DEFAULT_HOME,
    as_json: Json = False,
) -> None:
    """Show a study's rounds, each site's answer, and any site that sits far from the others.

    Example: aliquot study status stroke --home hub
    """
    with curator_at(home) as curator:
        found = _get(curator, name)
        while wait and is_waiting(found):
            time.sleep(0.5)
            found = _get(curator, name)
    show_status(found, as_json)


def close(
    name: StudyName,
    now: Annotated[
        bool, typer.Option("--now", help="Skip later rounds, and so their share of epsilon.")
    ] = False,
    home: Home = DEFAULT_HOME,
    as_json: Json = False,
) -> None:
    """Stop waiting for sites that have not answered, or release a study held for review.

    Any later round still runs, with the sites that have sent rows.

    Example: aliquot study close stroke --home hub
    """
    with curator_at(home) as curator:
        closed = curator.CloseStudy(curator_pb2.CloseStudyRequest(name=name, now=now), timeout=CALL_SECONDS)
        found = _settled(curator, closed.status)
    show_status(found, as_json)
    if found.phase == "collecting":
        print_note("The release follows once the same sites have answered the remaining rounds.")


def admit(
    name: StudyName,
    site: Annotated[str, typer.Argument(help="The site's name.")],
    home: Home = DEFAULT_HOME,
    as_json: Json = False,
) -> None:
    """Ask one more site, even after the release. Once it has sent rows, `study revise` takes them in.

    Example: aliquot study admit stroke west --home hub
    """
    with curator_at(home) as curator:
        admitted = curator.AdmitSite(curator_pb2.AdmitSiteRequest(name=name, site=site), timeout=CALL_SECONDS)
    show_status(admitted.status, as_json)


def revise(
    name: StudyName,
    exclude: Annotated[list[str] | None, typer.Option(metavar="SITE", help="Leave this site out.")] = None,
    include: Annotated[list[str] | None, typer.Option(metavar="SITE", help="Take this site back.")] = None,
    home: Home = DEFAULT_HOME,
    as_json: Json = False,
    round: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="Leave out or take back only this round of the sites."),
    ] = None,
    note: Note = None,
) -> None:
    """Leave sites out or take late ones in. A released study gets a new version; old ones do not change.

    Example: aliquot study revise stroke --exclude south --round 1 --home hub
    """
    request = curator_pb2.ReviseStudyRequest(name=name, exclude=exclude, include=include)
    with curator_at(home) as curator:
        before = _get(curator, name)
        if round or note:
            from aliquot_server import reviewing

            reviewing.revise(home, name, exclude or [], include or [], round, note or "")
        else:
            curator.ReviseStudy(request, timeout=CALL_SECONDS)
        found = _settled(curator, _get(curator, name))
    show_status(found, as_json)
    if found.phase == "done" and found.version == before.version:
        print_note(f"No new version was made: version {found.version} is still the latest.")
