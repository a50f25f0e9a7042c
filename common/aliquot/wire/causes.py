"""Why a call failed, as a code. A coordinator sends the code in the trailing metadata of each refusal."""

from enum import StrEnum
from typing import Any

import grpc

from aliquot.safe_text import one_line

CAUSE_KEY = "aliquot-cause"


class Cause(StrEnum):
    UNREACHED = "unreached"
    """gRPC's own failure: no coordinator answered. It is never sent."""
    CERTIFICATE_EXPIRED = "certificate-expired"
    ACCESS_ENDED = "access-ended"
    REVOKED = "revoked"
    KEY_REPLACED = "key-replaced"
    UNKNOWN_MEMBER = "unknown-member"
    OTHER = "other"
    """The status says the rest. A code from a newer coordinator counts as this one."""


_UNREACHED = (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.DEADLINE_EXCEEDED, grpc.StatusCode.CANCELLED)
_FINDINGS = {
    Cause.CERTIFICATE_EXPIRED: "The certificate has expired.",
    Cause.ACCESS_ENDED: "This member's access has expired.",
    Cause.REVOKED: "The curator has revoked this member.",
    Cause.KEY_REPLACED: "This certificate was revoked when its member joined with another key.",
    Cause.UNKNOWN_MEMBER: "The coordinator has no record of this member.",
}
# Aliquot 0.1.0 sends no code. These are the openings of its sentences, which can no longer change.
_RELEASED_OPENINGS = {
    "The certificate has expired": Cause.CERTIFICATE_EXPIRED,
    "The access of ": Cause.ACCESS_ENDED,
    "The curator has revoked ": Cause.REVOKED,
    "This certificate was revoked ": Cause.KEY_REPLACED,
    "The coordinator has no record of this member": Cause.UNKNOWN_MEMBER,
    "The coordinator cannot use its database": Cause.OTHER,
}


def cause_of(error: grpc.RpcError) -> Cause:
    # The stubs miss that each item is a pair.
    metadata: Any = error.trailing_metadata()
    for key, value in metadata or ():
        if key == CAUSE_KEY:
            return next((cause for cause in _FINDINGS if cause == value), Cause.OTHER)
    for opening, cause in _RELEASED_OPENINGS.items():
        if (error.details() or "").startswith(opening):
            return cause
    return Cause.UNREACHED if error.code() in _UNREACHED else Cause.OTHER


def why_shut_out(error: grpc.RpcError) -> str:
    """Why the coordinator does not accept a member, in one line. The caller adds what to do."""
    return _FINDINGS.get(cause_of(error)) or one_line(error.details() or error.code().name)
