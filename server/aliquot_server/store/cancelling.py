"""Ending a study without a release."""

from aliquot_server.errors import NotNow
from aliquot_server.store import follow_ups, studies
from aliquot_server.store.database import Connection
from aliquot_server.store.schema import Ended


def cancel(connection: Connection, name: str, curator: str) -> None:
    """Its samples are kept, so that no site pays twice if the very same study is opened again."""
    study = studies.named(connection, name, lock=True)
    if study.version:
        follow_up = follow_ups.opened_as(connection, study.id)
        raise NotNow(
            f"{name!r} is already in a release, so it cannot be cancelled. "
            f"`aliquot release withdraw` withdraws a version of {follow_up.study if follow_up else name!r}."
        )
    if study.ended:
        return
    if study.proposed_first and study.approved_at is None:
        problem = f"{curator} cancelled it before any site was asked to draw."
    else:
        problem = (
            f"{curator} cancelled it after sites were asked to draw. A site pays when it draws, "
            "which is before its rows arrive."
        )
    studies.end_unreleased(connection, study.id, Ended.CANCELLED, problem)
