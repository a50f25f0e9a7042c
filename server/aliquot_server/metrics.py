"""Prometheus metrics. No label carries a user's text."""

from grpc import StatusCode
from prometheus_client import Counter, Gauge, Histogram

from aliquot.wire.v1 import admin_pb2, curator_pb2, membership_pb2, release_pb2, review_pb2, site_pb2
from aliquot_server.store.schema import Phase

_STATUSES = (
    *(StatusCode.OK, StatusCode.CANCELLED, StatusCode.INTERNAL, StatusCode.UNAVAILABLE),
    *(StatusCode.UNAUTHENTICATED, StatusCode.PERMISSION_DENIED, StatusCode.RESOURCE_EXHAUSTED),
    *(StatusCode.NOT_FOUND, StatusCode.ALREADY_EXISTS),
    *(StatusCode.FAILED_PRECONDITION, StatusCode.INVALID_ARGUMENT),
)

CALLS = Counter("aliquot_calls", "gRPC calls, by method and status.", ["method", "code"])
CALL_SECONDS = Histogram("aliquot_call_seconds", "Time to answer a gRPC call.", ["method"])
OPEN_CALLS = Gauge("aliquot_open_calls", "Members' calls in progress, long polls included.")
CONTRIBUTIONS = Counter("aliquot_contributions", "Samples stored by this replica.")
CONTRIBUTED_ROWS = Counter("aliquot_contributed_rows", "Synthetic rows stored by this replica.")
ROUNDS_CLOSED = Counter("aliquot_rounds_closed", "Rounds that this replica ended, by next phase.", ["phase"])
RELEASES = Counter("aliquot_releases", "Releases built by this replica.")
CLOSINGS_GIVEN_UP = Counter("aliquot_closings_given_up", "Releases and hints that failed at every try.")
DATABASE_UP = Gauge("aliquot_database_up", "Whether the last look at the database succeeded.")
CERTIFICATE_EXPIRY = Gauge(
    "aliquot_certificate_expiry_seconds", "When the server's certificate ends, since 1970."
)


def start_at_zero() -> None:
    """An alert on a counter's increase misses the first error unless the counter was there before."""
    for proto in (admin_pb2, curator_pb2, membership_pb2, release_pb2, review_pb2, site_pb2):
        for service in proto.DESCRIPTOR.services_by_name.values():
            for method in service.methods:
                for status in _STATUSES:
                    CALLS.labels(method.name, status.name)
    for phase in (Phase.CLOSING, Phase.REVIEW, Phase.FAILED):
        ROUNDS_CLOSED.labels(phase)
