"""What a curator changes in a release: its texts, and the samples that it holds."""

from collections.abc import Mapping, Sequence

from aliquot.errors import AliquotError
from aliquot.release.about import About, checked_text
from aliquot.wire.certificates import Role
from aliquot_server.errors import NotNow
from aliquot_server.store import change_counter, contributions, follow_ups, members, rounds, studies
from aliquot_server.store.database import Connection
from aliquot_server.store.schema import Phase


def describe(connection: Connection, name: str, changes: Mapping[str, str]) -> None:
    """Set any of the study's texts, or the `note` for its next version."""
    study = studies.with_releases(connection, name, lock=True)
    texts, before = dict(changes), About.from_text(study.about)
    note = checked_text("note", texts.pop("note", study.next_note))
    about = before.changed(texts)
    if (about, note) == (before, study.next_note):
        return
    if study.phase == Phase.CLOSING:
        raise NotNow("The study's rows are being pooled. Try again in a moment.")
    rounds.update_with_follow_ups(connection, study.id, about=about.to_text())
    rounds.update_study(connection, study.id, next_note=note)
    if study.phase == Phase.DONE and about != before:
        # A version never changes, and its texts are signed.
        rounds.update_study(connection, study.id, phase=Phase.CLOSING, keeps_rows=True, problem="")
    change_counter.announce(connection)


def revise(
    connection: Connection,
    name: str,
    exclude: Sequence[str] = (),
    include: Sequence[str] = (),
    round: int = 0,
    note: str = "",
) -> None:
    """Leave out or take back whole sites, or with `round` only that round of theirs."""
    study = studies.named(connection, name, lock=True)
    if round:
        if not (exclude or include):
            raise AliquotError("Name the site whose round it is, with --exclude or --include.")
        if both := set(exclude) & set(include):
            raise AliquotError(f"{min(both)!r} is both excluded and included. Choose one.")
        for site in dict.fromkeys([*exclude, *include]):
            member = members.named(connection, site, Role.SITE)
            contributions.set_excluded(connection, study.id, member, round, excluded=site in exclude)
    studies.revise_study(connection, name, () if round else exclude, () if round else include)
    if note := checked_text("note", note):
        if study.version and studies.named(connection, name).phase != Phase.CLOSING:
            raise NotNow("That would make no new version, so there is nothing for the note to go on.")
        proposal = follow_ups.opened_as(connection, study.id)
        rounds.update_study(connection, proposal.study_id if proposal else study.id, next_note=note)
