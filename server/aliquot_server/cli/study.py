"""`aliquot study`: a study's life, from any curator's home, over mutual TLS."""

import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from aliquot.cli.options import DEFAULT_HOME, Home, Json, StudyFile, StudyName
from aliquot.cli.output import print_json, print_note, print_table
from aliquot.clock import utc_now
from aliquot.errors import AliquotError
from aliquot.samplers import sampler_for
from aliquot.study import Study
from aliquot.wire.v1 import curator_pb2
from aliquot_server.cli import curator_of
from aliquot_server.cli.about_options import Citation, Cohort, Contact, Note, TermsOfUse
from aliquot_server.cli.status import as_dict, in_words, is_waiting, print_status

if TYPE_CHECKING:
    from aliquot_server.curator import Curator

_CLEAR_SCREEN = "\x1b[H\x1b[2J"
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
AllSites = Annotated[bool, typer.Option("--all-sites", help="Undo the --site of a proposal.")]
Review = Annotated[
    bool | None,
    typer.Option("--review/--no-review", help="Hold the release until `study close`. Default: no."),
]
Audience = Annotated[
    Literal["public", "invited", "listed"] | None,
    typer.Option(
        help="Who may download: anyone, invited researchers (the default), or those granted this study."
    ),
]
Purpose = Annotated[str | None, typer.Option(metavar="TEXT", help="What the study is for. Stewards see it.")]


def show_status(status: curator_pb2.StudyStatus, as_json: bool) -> None:
    if as_json:
        print_json(as_dict(status))
    else:
        print_status(status)


def _find(curator: "Curator", name: str) -> curator_pb2.StudyStatus | None:
    return curator.status(name) if any(each.name == name for each in curator.studies()) else None


def _checked(study_file: Path) -> Study:
    """Before the coordinator is called, so that a fault in the file is told at once."""
    study = Study.load(study_file)
    sampler_for(study)
    return study


def _sites(named: list[str] | None, all_sites: bool) -> list[str] | None:
    if named and all_sites:
        raise AliquotError("Give either --site or --all-sites.")
    return [] if all_sites else named or None


def _note_amendment(before: curator_pb2.StudyStatus | None, after: curator_pb2.StudyStatus) -> None:
    if before is None or before.state not in ("proposed", "approving"):
        return
    if (before.digest, before.access, before.purpose) != (after.digest, after.access, after.purpose):
        print_note("This amends the proposal, so each site answers again and each steward approves again.")


def propose(
    study_file: StudyFile,
    site: Sites = None,
    all_sites: AllSites = False,
    quorum: Quorum = None,
    deadline: FirstDeadline = None,
    later_deadline: LaterDeadline = None,
    review: Review = None,
    access: Audience = None,
    purpose: Purpose = None,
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
    study, curator = _checked(study_file), curator_of(home)
    before = _find(curator, study.name)
    proposed = curator.propose(
        study,
        sites=_sites(site, all_sites),
        quorum=quorum,
        deadline=deadline,
        later_deadline=later_deadline or None,
        review=review,
        access=access,
        purpose=purpose,
        cohort=cohort,
        terms=terms,
        contact=contact,
        citation=citation,
    )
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
    review: Review = None,
    access: Audience = None,
    home: Home = DEFAULT_HOME,
    as_json: Json = False,
    purpose: Purpose = None,
    cohort: Cohort = None,
    terms: TermsOfUse = None,
    contact: Contact = None,
    citation: Citation = None,
    all_sites: AllSites = False,
) -> None:
    """Offer a study to the sites.

    A proposed study keeps the options that it was proposed with, and is offered once its quorum has approved.

    Example: aliquot study open study.toml --quorum 3 --deadline 14d --home hub
    """
    by_name = len(study_file.parts) == 1 and study_file.suffix != ".toml" and not study_file.is_file()
    study = None if by_name else _checked(study_file)
    curator, name = curator_of(home), study.name if study else study_file.name
    before = _find(curator, name)
    if not (study or before):
        raise AliquotError(
            f"There is no file or proposal named {name!r}. `aliquot study list` shows the proposals."
        )
    opened = curator.open(
        study or name,
        digest=before.digest if before else "",
        sites=_sites(site, all_sites),
        quorum=quorum,
        deadline=deadline,
        later_deadline=later_deadline or None,
        review=review,
        access=access,
        purpose=purpose,
        cohort=cohort,
        terms=terms,
        contact=contact,
        citation=citation,
    )
    show_status(opened, as_json)
    if before and before.digest == opened.digest and before.state not in ("proposed", "failed", "cancelled"):
        fix = (
            "Until sites are asked to draw, `aliquot study propose` changes them. Then open it again."
            if before.state == "approving"
            else "`aliquot release access` changes who may download it, and "
            "`aliquot study admit` asks a site."
        )
        print_note(
            "warning: This study was opened before, so nothing changed and these options were not applied. "
            + fix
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
    show_status(curator_of(home).cancel(name), as_json)


def list_studies(home: Home = DEFAULT_HOME, as_json: Json = False) -> None:
    """List the studies, newest first.

    Example: aliquot study list --home hub
    """
    studies = curator_of(home).studies()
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
    watch: Annotated[
        bool, typer.Option("--watch", help="Show each change, until it is released, held or ended.")
    ] = False,
) -> None:
    """Show a study's rounds, each site's answer, and any site that sits far from the others.

    Example: aliquot study status stroke --home hub
    """
    curator = curator_of(home)
    if not (wait or watch):
        show_status(curator.status(name), as_json)
        return
    for found in curator.watch(name):
        if watch:
            _show_change(found, as_json)
        if wait and not is_waiting(found):
            break
    if not watch:
        show_status(found, as_json)


def _show_change(found: curator_pb2.StudyStatus, as_json: bool) -> None:
    if as_json:
        print(json.dumps(as_dict(found)), flush=True)
        return
    print(f"{_CLEAR_SCREEN * sys.stdout.isatty()}At {utc_now():%H:%M:%S} UTC")
    print_status(found)
    print(flush=True)


def close(
    name: StudyName,
    now: Annotated[
        bool, typer.Option("--now", help="Skip later rounds, and so their share of epsilon.")
    ] = False,
    home: Home = DEFAULT_HOME,
    as_json: Json = False,
) -> None:
    """Stop waiting for sites that have not answered, or release a study held for review.

    Any later round still runs, with the sites that have sent rows. Where making a release failed for want
    of memory or disk space, this tries again.

    Example: aliquot study close stroke --home hub
    """
    found = curator_of(home).close(name, now=now)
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
    show_status(curator_of(home).admit(name, site), as_json)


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
    curator = curator_of(home)
    before = curator.status(name)
    found = curator.revise(name, exclude=exclude or (), include=include or (), round=round, note=note or "")
    show_status(found, as_json)
    if found.phase == "done" and found.version == before.version:
        print_note(f"No new version was made: version {found.version} is still the latest.")
