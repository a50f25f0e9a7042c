"""A site's calls to its coordinator. Everything that a site sends goes through here."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import grpc

from aliquot.clock import utc_now
from aliquot.errors import AliquotError
from aliquot.logs import log_event
from aliquot.wire import certificates, enrolment, stalls
from aliquot.wire.certificates import Role
from aliquot.wire.channel import CALL_SECONDS, open_channel
from aliquot.wire.compatibility import RELEASED, own_software
from aliquot.wire.identity import Identity
from aliquot.wire.receipts import sign_receipt, upload_requests
from aliquot.wire.v1 import release_pb2, release_pb2_grpc, site_pb2, site_pb2_grpc

_GLANCE_SECONDS = 0.4
# Besides the wait, and with room for an answer that holds a study on a slow line.
_ANSWER_SECONDS = 60
_MAX_RENEWAL_PAUSE = 600


def how_to_rejoin(identity: Identity) -> str:
    return (
        f"To come back, ask the curator for a new invite for {identity.name!r} and run `aliquot site join "
        "INVITE` with the same --home. The site keeps its ledger, tables and budgets."
    )


def load_site_identity(home: Path) -> Identity:
    identity = Identity.load(home)
    if identity.role != Role.SITE:
        raise AliquotError(
            f"{home} belongs to the {identity.role} {identity.name!r}, not to a site. Give a site's --home, "
            "or ask the curator for an invite with --role site."
        )
    return identity


class CoordinatorConnection:
    """It connects on first use, and again on the first use after `hang_up`."""

    def __init__(self, home: Path) -> None:
        self._home = home
        self._channel: grpc.Channel | None = None
        self._no_renewal_before, self._newest_authority = 0.0, ""
        self.identity = load_site_identity(home)
        self.understood = RELEASED
        """The reasons and receipt fields that the coordinator announced in its last poll."""
        self.calls_every = 0
        """The seconds between calls that each poll announces."""

    def hang_up(self) -> None:
        if self._channel is not None:
            self._channel.close()
            self._channel = None

    def _connected(self) -> grpc.Channel:
        if self._channel is None:
            # Read afresh, since the steward may have joined again meanwhile.
            self.identity = load_site_identity(self._home)
            self._channel = open_channel(self.identity)
        return self._channel

    @property
    def _stub(self) -> site_pb2_grpc.SiteServiceStub:
        return site_pb2_grpc.SiteServiceStub(self._connected())

    def poll(self, cursor: str, wait: int, give_up: Callable[[], bool]) -> site_pb2.PollResponse | None:
        """A long poll; None if `give_up` ends it."""
        request = site_pb2.PollRequest(
            cursor=cursor, wait_seconds=wait, software=own_software(), calls_every_seconds=self.calls_every
        )
        call = self._stub.Poll.future(request, timeout=wait + _ANSWER_SECONDS)
        done = threading.Event()
        call.add_done_callback(lambda _: done.set())
        try:
            while not done.wait(_GLANCE_SECONDS):
                if give_up():
                    return None
            response: site_pb2.PollResponse = call.result()
            self.understood, self._newest_authority = response.understood, response.newest_authority
            return response
        finally:
            call.cancel()

    def fetch(self, offer: site_pb2.Offer, version: int = 0) -> site_pb2.FetchResponse:
        """With `version`, ask for the round under that version of its sampler."""
        if offer.HasField("request") and not version:
            return offer.request
        request = site_pb2.FetchRequest(
            study_digest=offer.study_digest, round=offer.round, sampler_version=version
        )
        return self._stub.Fetch(request, timeout=stalls.STALL_SECONDS)

    def reply(self, digest: str, round: int, reason: "site_pb2.Reason.ValueType") -> None:
        request = site_pb2.ReplyRequest(study_digest=digest, round=round, reason=reason)
        self._stub.Reply(request, timeout=CALL_SECONDS)

    def fetch_proposal(self, digest: str) -> site_pb2.FetchProposalResponse:
        request = site_pb2.FetchProposalRequest(study_digest=digest)
        return self._stub.FetchProposal(request, timeout=stalls.STALL_SECONDS)

    def answer_proposal(self, digest: str, terms_digest: str, answer: site_pb2.ProposalAnswer) -> None:
        request = site_pb2.AnswerProposalRequest(
            study_digest=digest, terms_digest=terms_digest, answer=answer
        )
        self._stub.AnswerProposal(request, timeout=CALL_SECONDS)

    def upload(self, receipt: bytes, chunks: Sequence[bytes]) -> None:
        stub = self._stub
        requests = upload_requests(sign_receipt(receipt, self.identity.key), chunks)
        seconds = _ANSWER_SECONDS + sum(map(len, chunks)) / stalls.MIN_BYTES_A_SECOND
        if seconds < stalls.STALL_SECONDS:
            stub.Upload(requests, timeout=seconds)
        else:
            stalls.send_all(stub.Upload.future, requests)

    def receipts(self) -> Iterator[site_pb2.ListReceiptsResponse]:
        return self._stub.ListReceipts(site_pb2.ListReceiptsRequest(), timeout=stalls.STALL_SECONDS)

    def fed_studies(self) -> Sequence[release_pb2.FedStudy]:
        stub = release_pb2_grpc.ReleaseServiceStub(self._connected())
        return stub.ListFed(release_pb2.ListFedRequest(), timeout=stalls.STALL_SECONDS).studies

    @property
    def seconds_to_renewal(self) -> float:
        due = certificates.renewal_time(self.identity.certificate) - utc_now()
        seconds = 0 if self.identity.is_behind(self._newest_authority) else due.total_seconds()
        return max(seconds, self._no_renewal_before - time.monotonic())

    def renew_if_due(self) -> bool:
        """True if there is a new certificate."""
        channel = self._connected()
        if self.seconds_to_renewal > 0:
            return False
        # Whatever comes of this try, the next waits for a tenth of the time that is left.
        left = self.identity.certificate.not_valid_after_utc - utc_now()
        pause = min(_MAX_RENEWAL_PAUSE, max(1.0, left.total_seconds() / 10))
        self._no_renewal_before = time.monotonic() + pause
        self.identity = enrolment.renew(self.identity, channel, self._home)
        self.hang_up()
        expires = self.identity.certificate.not_valid_after_utc.isoformat()
        log_event(
            "certificate_renewed", expires=expires, ca=certificates.fingerprint(self.identity.authority)
        )
        return True
