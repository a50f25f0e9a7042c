"""Prometheus metrics. No label carries a user's text."""

from prometheus_client import Counter, Gauge, Histogram

CALLS = Counter("aliquot_calls", "gRPC calls, by method and status.", ["method", "code"])
CALL_SECONDS = Histogram("aliquot_call_seconds", "Time to answer a gRPC call.", ["method"])
OPEN_CALLS = Gauge("aliquot_open_calls", "Members' calls in progress, long polls included.")
CONTRIBUTIONS = Counter("aliquot_contributions", "Samples stored by this replica.")
CONTRIBUTED_ROWS = Counter("aliquot_contributed_rows", "Synthetic rows stored by this replica.")
ROUNDS_CLOSED = Counter("aliquot_rounds_closed", "Rounds that this replica ended, by next phase.", ["phase"])
RELEASES = Counter("aliquot_releases", "Releases built by this replica.")
DATABASE_UP = Gauge("aliquot_database_up", "Whether the last look at the database succeeded.")
CERTIFICATE_EXPIRY = Gauge(
    "aliquot_certificate_expiry_seconds", "When the server's certificate ends, since 1970."
)
