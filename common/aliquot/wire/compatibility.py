"""What a site and a coordinator tell each other about their software, so that either may be the newer."""

import re

from aliquot import __version__
from aliquot.samplers.base import FIRST_VERSION
from aliquot.wire.v1 import sample_pb2, site_pb2

RELEASED = site_pb2.Understood()
"""What Aliquot 0.1.0 announces: nothing."""
UNDERSTOOD = site_pb2.Understood(
    reasons=site_pb2.Reason.values(),
    receipt_fields=sorted(sample_pb2.Receipt.DESCRIPTOR.fields_by_number),
    proposals=True,
)
"""What this coordinator announces."""
SAMPLER_VERSIONS = {
    "table": (FIRST_VERSION, 2),
    "gaussian-known": (FIRST_VERSION, 2),
    "product": (FIRST_VERSION, 2),
}
"""Each `Sampler.versions` that may go beyond the first, repeated so that an idle daemon loads no sampler."""

# The nearest reason that every coordinator knows.
_OLDER_REASONS = {
    site_pb2.REASON_SAMPLER_VERSION: site_pb2.REASON_INVALID_HINTS,
    site_pb2.REASON_NEEDS_UPGRADE: site_pb2.REASON_INVALID_STUDY,
    site_pb2.REASON_EXACT_COUNT_NOT_ALLOWED: site_pb2.REASON_POLICY,
    site_pb2.REASON_NEEDS_PRIVATE_COUNT: site_pb2.REASON_POLICY,
    site_pb2.REASON_ACCOUNTING: site_pb2.REASON_POLICY,
    site_pb2.REASON_UNFIT_SOURCE: site_pb2.REASON_POLICY,
}


def own_software() -> site_pb2.Software:
    """For a site's poll."""
    major, minor, patch = map(int, re.findall(r"\d+", __version__)[:3])
    software = site_pb2.Software(major=major, minor=minor, patch=patch, answers_proposals=True)
    for name, versions in SAMPLER_VERSIONS.items():
        software.samplers.add(sampler=name, versions=versions)
    return software


def reason_for(
    understood: site_pb2.Understood, reason: "site_pb2.Reason.ValueType"
) -> "site_pb2.Reason.ValueType":
    """The reason to send to a coordinator that announced `understood`."""
    return reason if reason in understood.reasons else _OLDER_REASONS.get(reason, reason)


def understands_field(understood: site_pb2.Understood, number: int) -> bool:
    return number in understood.receipt_fields


def version_of(message: site_pb2.FetchResponse | sample_pb2.Receipt) -> int:
    """The version of the sampler that an offer or a receipt names."""
    return message.sampler_version or FIRST_VERSION
