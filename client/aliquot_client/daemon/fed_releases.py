"""Asks after the releases that the site has fed, whenever a poll says that there is news of them."""

import datetime as dt
import logging
from collections.abc import Iterator

import grpc

from aliquot.logs import log_event
from aliquot.wire.v1 import release_pb2
from aliquot_client.connection import CoordinatorConnection
from aliquot_client.daemon import sending
from aliquot_client.ledger import Ledger, fed_releases
from aliquot_client.ledger.fed_releases import Widening
from aliquot_client.ledger.requests import ACCESSES

_MAX_STUDIES, _MAX_VERSIONS, _MAX_WIDENINGS = 1_000, 100, 50
_LAST_SECOND = 2**32


class FedReleases:
    def __init__(self, ledger: Ledger, link: CoordinatorConnection) -> None:
        self._ledger, self._connection, self._seen = ledger, link, 0

    def catch_up(self, changes: int) -> None:
        if changes in (0, self._seen):
            return
        try:
            studies = self._connection.fed_studies()
        except grpc.RpcError as error:
            if sending.ends_connection(error):
                raise
            log_event("releases_not_listed", logging.WARNING, code=error.code().name)
            return
        with self._ledger.transaction():
            for study in studies[:_MAX_STUDIES]:
                access, versions = (
                    study.access if study.access in ACCESSES else "",
                    study.versions[-_MAX_VERSIONS:],
                )
                fed_releases.note(
                    self._ledger, study.study_digest, access, versions, list(_well_formed(study))
                )
        self._seen = changes


def _well_formed(study: release_pb2.FedStudy) -> Iterator[Widening]:
    for each in study.widenings[-_MAX_WIDENINGS:]:
        if each.before in ACCESSES and each.after in ACCESSES and 0 <= each.at.seconds < _LAST_SECOND:
            at = dt.datetime.fromtimestamp(each.at.seconds, dt.UTC).isoformat()
            yield Widening(each.number, at, each.before, each.after)
