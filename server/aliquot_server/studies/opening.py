"""Proposing and opening a study."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from aliquot.errors import AliquotError, HintError
from aliquot.samplers.base import Round, Sampler
from aliquot.study import Study
from aliquot_server.errors import NotNow
from aliquot_server.store import studies
from aliquot_server.store.database import Connection, Database, Row
from aliquot_server.store.studies import Terms


@dataclass(frozen=True)
class Prepared:
    study: Study
    first_rounds: Sequence[Round]

    @property
    def round_count(self) -> int:
        return studies.sampler_of(self.study.to_bytes()).rounds(self.study)


def first_rounds(sampler: Sampler, study: Study) -> list[Round]:
    """One under each version of the sampler that can run the study."""
    rounds = []
    for version in sampler.versions:
        with suppress(HintError):
            sampler.check_version(study, version)
            rounds.append(Round(1, sampler.make_hints(study, 1, [], version), version))
    return rounds


def prepare(definition: bytes) -> Prepared:
    """Check a curator's study. That can take a moment, so it needs no transaction."""
    study = Study.from_bytes(definition)
    # What sites will parse, whose size can differ from what was sent.
    study = Study.from_bytes(study.to_bytes())
    if study.follows is not None:
        raise AliquotError("The study has the key follows. Propose a follow-up with `aliquot study ask`.")
    return Prepared(study, first_rounds(studies.sampler_of(study.to_bytes()), study))


def prepare_proposed(database: Database, name: str, digest: str = "") -> Prepared:
    """`digest` is that of the proposal which the curator was looking at, if any."""
    with database.read() as connection:
        proposal = studies.named(connection, name)
    _check_proposed(proposal, digest or proposal.digest)
    return prepare(proposal.definition)


def _check_proposed(study: Row, digest: str) -> None:
    if not study.proposed_first or study.ended:
        raise NotNow(
            f"{study.name!r} is no proposal: it is {studies.state_of(study)}. To propose or open it again, "
            "give its file."
        )
    if study.digest != digest:
        raise NotNow(f"{study.name!r} has been amended meanwhile. Look at it again before you open it.")


def terms_from(given: Mapping[str, Any], kept: Terms | None = None) -> Terms:
    """`given` holds the fields that the curator chose. The others are as `kept`, or the defaults."""
    terms = replace(kept or Terms(), **given)
    if "deadline" in given and "later_deadline" not in given:
        return replace(terms, later_deadline=min(terms.deadline, terms.later_deadline))
    return terms


def _terms(connection: Connection, study: Study, given: Mapping[str, Any]) -> Terms:
    holder = studies.holder_of(connection, study.name)
    if holder is None or not holder.proposed_first or holder.ended:
        return terms_from(given)
    return terms_from(given, studies.terms_of(connection, holder))


def propose(connection: Connection, prepared: Prepared, given: Mapping[str, Any], curator: str) -> None:
    """Show the study to sites, in the place of any proposal of the same name."""
    terms = _terms(connection, prepared.study, given)
    studies.propose_study(connection, prepared.study, prepared.round_count, terms, curator)


def open_study(connection: Connection, prepared: Prepared, given: Mapping[str, Any], curator: str) -> None:
    study, (first_round, *other_versions) = prepared.study, prepared.first_rounds
    terms = _terms(connection, study, given)
    studies.open_study(connection, study, first_round, prepared.round_count, terms, curator, other_versions)


def open_proposed(
    connection: Connection, prepared: Prepared, curator: str, given: Mapping[str, Any] | None = None
) -> None:
    _check_proposed(studies.named(connection, prepared.study.name, lock=True), prepared.study.digest)
    open_study(connection, prepared, given or {}, curator)
