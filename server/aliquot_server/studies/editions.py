"""What goes into a version of a release: the study's samples, their pool, and the follow-ups' answers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from aliquot import __version__
from aliquot.privacy.randomness import Randomness
from aliquot.question import Answer, formulas_of
from aliquot.release.follow_ups import FollowUpState
from aliquot.release.manifest import Part
from aliquot.samplers import sampler_for
from aliquot.samplers.base import Contribution, Pool, Start
from aliquot.study import Study
from aliquot_server.releases import PublishedFollowUp, in_published_order
from aliquot_server.store import contributions, follow_ups, releases, studies
from aliquot_server.store.contributions import StoredSample
from aliquot_server.store.database import Database, Row
from aliquot_server.store.release_rows import rows_of

_BELOW_QUORUM = "Sites were left out of this version, and fewer remain than this follow-up's quorum."


@dataclass(frozen=True)
class Edition:
    study: Study
    samples: Sequence[StoredSample]
    pool: Pool
    """Its answers are the study's own."""
    follow_ups: Sequence[PublishedFollowUp]
    pooled_by: str = __version__

    def start_for(self, number: int) -> Start:
        """For the follow-up of that number, whose own earlier answers do not count."""
        others = [each for each in self.follow_ups if each.answers and each.proposal.number != number]
        asked = [(studies.parse_definition(each.definition), each.answers) for each in others]
        return Start(self.pool, [(self.study, self.pool.answers), *asked])

    def answered(self, number: int, samples: Sequence[StoredSample], quorum: int) -> "Edition":
        """With that follow-up's answers from `samples`, and rows that agree with them."""
        follow_up = self.follow_ups[number - 1]
        study, pool = studies.parse_definition(follow_up.definition), self.pool
        given = usable(in_published_order(samples))
        if len({each.site for each in given}) < quorum:
            answers = _unanswered(study, _BELOW_QUORUM)
        else:
            pool = sampler_for(study).starting_from(self.start_for(number)).pool(study, given, Randomness())
            answers = pool.answers
        proposal = replace(follow_up.proposal, state=FollowUpState.ANSWERED)
        changed = PublishedFollowUp(proposal, follow_up.definition, samples, answers)
        return replace(
            self,
            pool=replace(pool, answers=self.pool.answers),
            follow_ups=[changed if each is follow_up else each for each in self.follow_ups],
        )

    @property
    def every_sample(self) -> list[StoredSample]:
        return [*self.samples, *(sample for each in self.follow_ups for sample in each.samples)]


def usable(stored: Sequence[StoredSample]) -> list[Contribution]:
    return [each.contribution for each in stored if each.contribution.rows.count and not each.excluded]


def as_released(database: Database, first: Row) -> Edition:
    """The study's latest version, with every follow-up as it now stands."""
    study = studies.parse_definition(first.definition)
    with database.read() as connection:
        release = releases.find(connection, first, None)
        analysis = releases.analysis_of(connection, release)

    def answers(number: int | None) -> tuple[Answer, ...]:
        return tuple(each for each in analysis.answers if each.follow_up == number)

    def held(study_id: int) -> list[StoredSample]:
        """Samples that came late wait for the curator to take them in."""
        stored = contributions.load(database, study_id, study)
        return [
            replace(each, excluded=not each.considered) for each in stored if each.considered or each.excluded
        ]

    rows = rows_of(database, release, study, Part.POOLED)
    effective = (
        rows_of(database, release, study, Part.EFFECTIVE)
        if f"{Part.EFFECTIVE}.csv" in release.extents
        else rows
    )
    pool = Pool(
        rows, release.manifest.effective_rows, effective, analysis.marginal_effective_rows, answers(None)
    )
    asked = [
        replace(each, samples=held(each.proposal.opened_id), answers=given)
        if each.proposal.opened_id and (given := answers(each.proposal.number))
        else each
        for each in _unpublished(database, first)
    ]
    return Edition(study, held(first.id), pool, asked, analysis.pooled_by)


def pooled_afresh(database: Database, first: Row, stored: Sequence[StoredSample]) -> Edition:
    """From the study's samples. A site that is left out is left out of every answer too."""
    study = studies.parse_definition(first.definition)
    # A pool may keep its input's order, and the stored order would tell when each unnamed site joined.
    pool = sampler_for(study).pool(study, usable(in_published_order(stored)), Randomness())
    edition = Edition(study, stored, pool, _unpublished(database, first))
    for proposal in [each.proposal for each in edition.follow_ups]:
        if proposal.opened_id and proposal.state == FollowUpState.ANSWERED:
            with database.read() as connection:
                quorum = studies.named(connection, proposal.name).quorum
            samples = contributions.load(database, proposal.opened_id, study)
            edition = edition.answered(proposal.number, samples, quorum)
    return edition


def _unpublished(database: Database, first: Row) -> list[PublishedFollowUp]:
    with database.read() as connection:
        proposals = follow_ups.of_study(connection, first.id)
        return [PublishedFollowUp(each, follow_ups.definition_of(connection, each)) for each in proposals]


def _unanswered(study: Study, note: str) -> tuple[Answer, ...]:
    return tuple(
        Answer(
            question=formula.question.name,
            term=term,
            model=formula.question.model,
            estimate=None,
            standard_error=None,
            low=None,
            high=None,
            note=note,
        )
        for formula in formulas_of(study)
        for term in formula.term_names
    )
