"""A real TLS gRPC server that says whatever a test tells it to, and records all that a site sends."""

import contextlib
import datetime as dt
import hashlib
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import grpc

from aliquot.clock import utc_now
from aliquot.wire import certificates
from aliquot.wire.address import Address
from aliquot.wire.certificates import Role
from aliquot.wire.identity import Identity, own_key
from aliquot.wire.receipts import parse_receipt
from aliquot.wire.v1 import membership_pb2, membership_pb2_grpc, site_pb2, site_pb2_grpc
from aliquot_server.authority import Authority, requested_key

YEAR = dt.timedelta(days=365)


class FakeCoordinator(site_pb2_grpc.SiteServiceServicer, membership_pb2_grpc.MemberServiceServicer):
    def __init__(self):
        self.authority = Authority.create()
        self.address = None
        self.rounds = {}
        """What Fetch gives, by (digest, round). Each is on offer until it is uploaded."""
        self.offered = {}
        """The standing reply to each offer."""
        self.receipts = []
        self.replies = []
        self.uploads = []
        self.calls = []
        """The time and name of each call."""
        self.failures = {}
        """A (code, message) with which a method ends, by its name."""
        self.after_upload = lambda receipt: None
        self.clock_ahead = dt.timedelta()
        self.understood = None
        """What it announces. By default nothing, like the first release."""
        self.software = None
        """From the last poll."""
        self.gives_any_version = False
        self._news = threading.Condition()

    @contextlib.contextmanager
    def serving(self, hosts=("localhost",), lifetime=YEAR, authority=None):
        key, certificate = (authority or self.authority).issue_server(hosts, lifetime)
        pair = (certificates.key_pem(key), certificates.certificate_pem(certificate))
        credentials = grpc.ssl_server_credentials([pair], self.authority.pem, require_client_auth=True)
        with ThreadPoolExecutor(4) as threads:
            server = grpc.server(threads, options=[("grpc.so_reuseport", 0)])
            site_pb2_grpc.add_SiteServiceServicer_to_server(self, server)
            membership_pb2_grpc.add_MemberServiceServicer_to_server(self, server)
            port = server.add_secure_port(
                f"127.0.0.1:{self.address.port if self.address else 0}", credentials
            )
            self.address = Address(host="localhost", port=port)
            server.start()
            try:
                yield self
            finally:
                server.stop(0).wait()

    def enrol(self, home, name="north", lifetime=YEAR, role=Role.SITE, address=None, proxy=None):
        key = own_key(home)
        certificate = self.authority.issue_member(key.public_key(), name, role, lifetime)
        identity = Identity(address or self.address, self.authority.certificate, certificate, key, proxy)
        identity.save(home)
        return identity

    def offer(self, study, round=1, hints=b"", digest=None, opened_by="curator", version=0):
        """`study` is a Study or any bytes."""
        content = study if isinstance(study, bytes) else study.to_bytes()
        key = (digest or hashlib.sha256(content).hexdigest(), round)
        with self._news:
            self.rounds[key] = site_pb2.FetchResponse(
                study=content, hints=hints, opened_by=opened_by, sampler_version=version
            )
            self.offered[key] = site_pb2.REASON_UNSPECIFIED
            self._news.notify_all()

    @property
    def reasons(self):
        return [site_pb2.Reason.Name(reply.reason).removeprefix("REASON_") for reply in self.replies]

    @property
    def uploaded(self):
        """The receipt of each upload."""
        return [parse_receipt(messages[0].receipt.receipt) for messages in self.uploads]

    def times_of(self, method):
        return [moment for moment, name in self.calls if name == method]

    def _called(self, method, context):
        self.calls.append((time.monotonic(), method))
        if method in self.failures:
            context.abort(*self.failures[method])

    def _cursor(self):
        return hashlib.sha256(repr(self.offered).encode()).hexdigest()

    def Poll(self, request, context):
        self._called("Poll", context)
        self.software = request.software
        give_up = time.monotonic() + request.wait_seconds
        with self._news:
            while self._cursor() == request.cursor and context.is_active() and time.monotonic() < give_up:
                self._news.wait(0.05)
            offers = [
                site_pb2.Offer(study_digest=digest, round=round, replied=replied)
                for (digest, round), replied in self.offered.items()
            ]
            return site_pb2.PollResponse(offers=offers, cursor=self._cursor(), understood=self.understood)

    def Fetch(self, request, context):
        self._called("Fetch", context)
        fetched = self.rounds[request.study_digest, request.round]
        if self.gives_any_version and request.sampler_version:
            fetched.sampler_version = request.sampler_version
        return fetched

    def Reply(self, request, context):
        self._called("Reply", context)
        with self._news:
            self.replies.append(request)
            self.offered[request.study_digest, request.round] = request.reason
        return site_pb2.ReplyResponse()

    def Upload(self, request_iterator, context):
        messages = list(request_iterator)
        self.uploads.append(messages)
        self._called("Upload", context)
        receipt = parse_receipt(messages[0].receipt.receipt)
        key = (receipt.study_digest, receipt.round)
        with self._news:
            self.offered.pop(key, None)
            self.receipts.append(
                site_pb2.ListReceiptsResponse(
                    receipt=messages[0].receipt,
                    certificate=context.auth_context()["x509_pem_cert"][0],
                    study=self.rounds[key].study,
                )
            )
        self.after_upload(receipt)
        return site_pb2.UploadResponse()

    def ListReceipts(self, request, context):
        self._called("ListReceipts", context)
        yield from list(self.receipts)

    def Describe(self, request, context):
        self._called("Describe", context)
        now = utc_now() + self.clock_ahead
        return membership_pb2.DescribeResponse(name="north", role="site", now=now)

    def Renew(self, request, context):
        self._called("Renew", context)
        name = context.auth_context()["x509_common_name"][0].decode()
        key = requested_key(request.certificate_request)
        certificate = self.authority.issue_member(key, name, Role.SITE, YEAR)
        return membership_pb2.RenewResponse(certificate=certificates.certificate_pem(certificate))
