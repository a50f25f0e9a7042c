"""The server's TLS certificate, which lives in memory and renews itself between handshakes."""

import threading

import grpc

from aliquot.logs import log_event
from aliquot.wire import certificates
from aliquot_server import metrics
from aliquot_server.coordinator import Coordinator

_LOOPBACK_NAMES = ("localhost", "127.0.0.1", "::1")


def server_credentials(coordinator: Coordinator, *, mutual: bool) -> grpc.ServerCredentials:
    config, authority = coordinator.config, coordinator.authority
    hosts = [config.host, *config.other_names, config.local_address.host, *_LOOPBACK_NAMES]
    lock, renew_at = threading.Lock(), certificates.utc_now()

    def issue() -> grpc.ServerCertificateConfiguration:
        nonlocal renew_at
        key, certificate = authority.issue_server(hosts, coordinator.certificate_lifetime)
        renew_at = certificates.renewal_time(certificate)
        metrics.CERTIFICATE_EXPIRY.set(certificate.not_valid_after_utc.timestamp())
        pair = (certificates.key_pem(key), certificates.certificate_pem(certificate))
        return grpc.ssl_server_certificate_configuration([pair], authority.pem if mutual else None)

    def renew_if_due() -> grpc.ServerCertificateConfiguration | None:
        with lock:
            if certificates.utc_now() < renew_at:
                return None
            log_event("server_certificate_renewed")
            return issue()

    # The stubs omit that None keeps the current certificate.
    return grpc.dynamic_ssl_server_credentials(issue(), renew_if_due, mutual)  # type: ignore[arg-type]
