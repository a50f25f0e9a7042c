"""A follow-up's way from a reader's question to a study that the release's sites are offered."""

import tomllib
from collections.abc import Mapping
from typing import Any

from aliquot.errors import AliquotError, StudyError
from aliquot.limits import MAX_QUESTION_BYTES
from aliquot.question import follow_up
from aliquot.release.follow_ups import FollowUpState
from aliquot.samplers import sampler_for
from aliquot.study import Study
from aliquot.wire.certificates import Role
from aliquot.wire.times import timestamp
from aliquot.wire.v1 import release_pb2
from aliquot_server.errors import NotAllowed, NotAuthenticated, NotNow
from aliquot_server.releases.readme import takes_questions
from aliquot_server.store import downloads, follow_ups, members, releases, studies
from aliquot_server.store.access import Reader
from aliquot_server.store.database import Connection, Database, Row
from aliquot_server.store.follow_ups import Proposal
from aliquot_server.studies import editions
from aliquot_server.studies.opening import Prepared, first_rounds, terms_from


def may_ask(reader: Reader) -> bool:
    return reader.role in (Role.RESEARCHER, Role.CURATOR)


def study_to_ask(connection: Connection, reader: Reader, name: str, *, lock: bool = False) -> Row:
    """The study, if the reader may download its latest version and ask about it."""
    downloads.available(connection, reader, name, None)
    # A question is shown to every reader and takes the curator's time, so someone must answer for it.
    if reader.name is None:
        raise NotAuthenticated("Asking a question needs a token, even of a public study. Ask the curator.")
    if not may_ask(reader):
        raise NotAllowed(f"{reader.name!r} is a site. Ask the curator for a researcher's invite or a token.")
    row = studies.named(connection, name, lock=lock)
    if not takes_questions(studies.parse_definition(row.definition)):
        raise AliquotError(
            f"{name!r} used the {row.sampler} sampler, and only the table sampler takes questions."
        )
    return row


def keys_in(text: str) -> dict[str, Any]:
    """Those of a file of questions."""
    if len(text.encode()) > MAX_QUESTION_BYTES:
        raise StudyError(f"The file of questions is larger than {MAX_QUESTION_BYTES >> 10} KiB. Shorten it.")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise StudyError(f"The file of questions is not valid TOML: {error}. Correct it.") from None


def draft(
    connection: Connection,
    reader: Reader,
    name: str,
    keys: Mapping[str, Any],
    epsilon: float,
    delta: float | None,
) -> Study:
    """The follow-up, checked. That can take a moment, so it needs no transaction."""
    first = studies.parse_definition(study_to_ask(connection, reader, name).definition)
    study = follow_up(first, keys, name=first.name, epsilon=epsilon, delta=delta)
    sampler_for(study)
    # What sites will parse.
    return Study.from_bytes(study.to_bytes())


def propose(connection: Connection, reader: Reader, name: str, study: Study) -> Proposal:
    return follow_ups.add(
        connection, study_to_ask(connection, reader, name, lock=True), study, str(reader.name)
    )


def prepare(database: Database, name: str, number: int) -> Prepared:
    """A follow-up's first round, aimed from the latest version. It takes seconds."""
    with database.read() as connection:
        first = studies.named(connection, name)
        proposal = _to_open(connection, first, number)
        study = studies.parse_definition(follow_ups.definition_of(connection, proposal))
    sampler = sampler_for(study).starting_from(editions.as_released(database, first).start_for(number))
    rounds = first_rounds(sampler, study)
    if not all(round.hints for round in rounds):
        raise NotNow(
            "The release has too few rows that this follow-up's questions apply to, so sites would pay and "
            "give no answer. Decline it, and ask for a wider subgroup or a simpler model."
        )
    return Prepared(study, rounds)


def _to_open(connection: Connection, first: Row, number: int) -> Proposal:
    proposal = follow_ups.numbered(connection, first, number)
    if proposal.state in (FollowUpState.OPEN, FollowUpState.ANSWERED):
        raise NotNow(
            f"Follow-up {number} is {proposal.state} already, as the study {proposal.name!r}. "
            "`aliquot study status` shows where that study stands."
        )
    if releases.find(connection, first, None).withdrawn_at:
        raise NotNow(
            f"Version {first.version} of {first.name!r} is withdrawn, and a follow-up starts from it. Make a "
            "new version with `aliquot study revise`, or use `aliquot release withdraw --undo`."
        )
    return proposal


def open_follow_up(
    connection: Connection, name: str, number: int, prepared: Prepared, given: Mapping[str, Any], curator: str
) -> None:
    """Offer it to the release's sites. `given` holds the curator's `Terms`; the quorum may be left out."""
    first = studies.named(connection, name, lock=True)
    proposal = _to_open(connection, first, number)
    sites = connection.scalars(follow_ups.sites_of_release(first.id).where(members.is_active())).all()
    quorum = given.get("quorum") or first.quorum
    if len(sites) < quorum:
        advice = "Give a lower --quorum, or invite" if sites else "Invite"
        raise NotNow(
            f"Only {len(sites)} of the release's sites can still answer, and the quorum is {quorum}. "
            f"{advice} the others again."
        )
    study, (first_round, *other_versions) = prepared.study, prepared.first_rounds
    # Its answers join that release, so stewards must be shown that release's audience and terms.
    release = studies.terms_of(connection, first)
    shown = {key: getattr(release, key) for key in ("access", "purpose", "cohort", "terms")}
    terms = terms_from({**given, **shown, "sites": sites, "quorum": quorum})
    studies.open_study(
        connection, study, first_round, sampler_for(study).rounds(study), terms, curator, other_versions
    )
    follow_ups.mark_opened(connection, proposal)


def decline(connection: Connection, name: str, number: int, because: str) -> Proposal:
    first = studies.named(connection, name, lock=True)
    follow_ups.decline(
        connection, follow_ups.numbered(connection, first, number), releases.checked_reason(because)
    )
    return follow_ups.numbered(connection, first, number)


def as_message(proposal: Proposal) -> release_pb2.FollowUp:
    return release_pb2.FollowUp(
        study=proposal.study,
        number=proposal.number,
        name=proposal.name,
        state=proposal.state,
        asked_by=proposal.asked_by,
        asked_at=timestamp(proposal.asked_at),
        epsilon=proposal.epsilon,
        delta=proposal.delta,
        description=proposal.description,
        questions=[
            release_pb2.QuestionInWords(name=name, words=words) for name, words in proposal.questions.items()
        ],
        declined_because=proposal.declined_because,
        answered_in_version=proposal.answered_in_version,
    )
