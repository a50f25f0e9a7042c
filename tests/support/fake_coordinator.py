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
from aliquot.wire.proposals import terms_digest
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
        self.proposed = {}
        """What FetchProposal gives, by digest."""
        self.answers = []
        """Each answer to a proposal. The last for a study and its terms stands."""
        self.endings = {}
        self.calls_every = None
        """From the last poll."""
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

    def offer(self, study, round=1, hints=b"", digest=None, opened_by="curator", version=0, **terms):
        """`study` is a Study or any bytes."""
        content = study if isinstance(study, bytes) else study.to_bytes()
        key = (digest or hashlib.sha256(content).hexdigest(), round)
        with self._news:
            self.rounds[key] = site_pb2.FetchResponse(
                study=content, hints=hints, opened_by=opened_by, sampler_version=version, terms=terms or None
            )
            self.proposed.pop(key[0], None)
            self.endings.pop(key[0], None)
            self.offered[key] = site_pb2.REASON_UNSPECIFIED
            self._news.notify_all()

    def propose(self, study, **terms):
        """`study` is a Study or any bytes."""
        content = study if isinstance(study, bytes) else study.to_bytes()
        digest = hashlib.sha256(content).hexdigest()
        with self._news:
            self.proposed[digest] = site_pb2.FetchProposalResponse(
                study=content, terms={"access": "invited"} | terms, proposed_by="curator"
            )
            self.endings.pop(digest, None)

    def end(self, study, kind="CANCELLED"):
        with self._news:
            self.proposed.pop(study.digest, None)
            self.offered = {key: reply for key, reply in self.offered.items() if key[0] != study.digest}
            self.endings[study.digest] = f"ENDING_KIND_{kind}"

    def _proposals(self):
        standing = {(each.study_digest, each.terms_digest): each.answer for each in self.answers}
        keys = [(digest, terms_digest(each.terms)) for digest, each in self.proposed.items()]
        return [
            site_pb2.Proposal(study_digest=key[0], terms_digest=key[1], answered=standing.get(key))
            for key in keys
        ]

    def _offer(self, key, replied):
        fetched = self.rounds.get(key)
        terms = terms_digest(fetched.terms) if fetched and fetched.HasField("terms") else ""
        return site_pb2.Offer(study_digest=key[0], round=key[1], replied=replied, terms_digest=terms)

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
        return hashlib.sha256(repr((self.offered, self.proposed, self.endings)).encode()).hexdigest()

    def Poll(self, request, context):
        self._called("Poll", context)
        self.software, self.calls_every = request.software, request.calls_every_seconds
        give_up = time.monotonic() + request.wait_seconds
        with self._news:
            while self._cursor() == request.cursor and context.is_active() and time.monotonic() < give_up:
                self._news.wait(0.05)
            return site_pb2.PollResponse(
                offers=[self._offer(key, replied) for key, replied in self.offered.items()],
                proposals=self._proposals(),
                endings=[{"study_digest": digest, "kind": kind} for digest, kind in self.endings.items()],
                cursor=self._cursor(),
                understood=self.understood,
            )

    def FetchProposal(self, request, context):
        self._called("FetchProposal", context)
        return self.proposed[request.study_digest]

    def AnswerProposal(self, request, context):
        self._called("AnswerProposal", context)
        self.answers.append(request)
        return site_pb2.AnswerProposalResponse()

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
