"""What both ends must agree on about a proposal."""

import hashlib

from aliquot.wire.v1 import site_pb2

MAX_PROPOSALS = 100
"""In one poll, and as many endings."""
MAX_PURPOSE_LENGTH = 2_000
MAX_CALLS_EVERY_SECONDS = 7 * 86_400
"""A site that calls less often is waited for as if it called this often."""


def terms_digest(terms: site_pb2.StudyTerms) -> str:
    """An approval belongs to this and the study's digest together."""
    texts = [terms.cohort, terms.terms_of_use]
    return hashlib.sha256("\0".join([terms.access, terms.purpose, *texts * any(texts)]).encode()).hexdigest()
