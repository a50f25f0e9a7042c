"""Downloads, tokens and follow-ups for a member, over mutual TLS."""

import datetime as dt
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from aliquot.release.inflating import inflate
from aliquot.release.signature import parse_fingerprint
from aliquot.wire import certificates
from aliquot.wire.channel import CALL_SECONDS
from aliquot.wire.enrolment import connect
from aliquot.wire.identity import Identity
from aliquot.wire.stalls import receive_all
from aliquot.wire.times import duration
from aliquot.wire.v1 import release_pb2, release_pb2_grpc
from aliquot_client.researcher.transfer import Transfer, Wanted, open_under


@contextmanager
def fetch(wanted: Wanted, home: Path, fingerprint: str | None) -> Iterator[Transfer]:
    authority = Identity.load(home).authority
    expected = certificates.fingerprint(authority) if fingerprint is None else parse_fingerprint(fingerprint)
    request = release_pb2.DownloadRequest(study=wanted.study, version=wanted.version or 0, file=wanted.file)
    with connect(home) as channel:
        responses = receive_all(release_pb2_grpc.ReleaseServiceStub(channel).Download(request))
        header = next(responses, release_pb2.DownloadResponse()).header
        pieces = (response.piece for response in responses)
        # A fingerprint that was given admits no other CA.
        lineage = header.lineage if fingerprint is None else b""
        signed = open_under(expected, header.manifest, header.signature, lambda: lineage)
        signed = signed.with_analysis(header.analysis)
        yield Transfer(signed.with_about(header.about), inflate(pieces) if header.deflated else pieces)


def request_token(home: Path, valid_for: dt.timedelta) -> release_pb2.IssueTokenResponse:
    with connect(home) as channel:
        request = release_pb2.IssueTokenRequest(valid_for=duration(valid_for))
        return release_pb2_grpc.ReleaseServiceStub(channel).IssueToken(request, timeout=CALL_SECONDS)


def ask(request: release_pb2.AskRequest, home: Path) -> release_pb2.FollowUp:
    with connect(home) as channel:
        return release_pb2_grpc.ReleaseServiceStub(channel).Ask(request, timeout=CALL_SECONDS).follow_up
