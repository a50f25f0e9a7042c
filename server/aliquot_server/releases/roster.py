"""Which contributions a release publishes, and under what names."""

import hashlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count

from aliquot.release.receipts import ReceiptLine
from aliquot.rows import Rows
from aliquot.wire.receipts import parse_receipt
from aliquot_server.store.contributions import StoredSample

_Site = list[StoredSample]
"""One site's samples, by follow-up and round."""


@dataclass(frozen=True)
class PublishedSample:
    line: ReceiptLine
    rows: Rows
    carries_answers: bool = False
    follow_up: int = 0


def in_published_order(contributions: Sequence[StoredSample]) -> list[StoredSample]:
    named, unnamed = _sites(contributions)
    return [each for own in (*named, *unnamed) for each in own]


def roster_of(contributions: Sequence[StoredSample]) -> list[PublishedSample]:
    named, unnamed = _sites(contributions)
    roster = [
        _published(each, ReceiptLine.named(each.site_name, each.receipt, each.signature, each.certificate))
        for own in named
        for each in own
    ]
    names = {own[0].site_name for own in named}
    labels = (label for number in count(1) if (label := f"unnamed site {number}") not in names)
    for own, label in zip(unnamed, labels, strict=False):
        roster += [_published(each, ReceiptLine.unnamed(label, each.receipt)) for each in own]
    return roster


def _published(sample: StoredSample, line: ReceiptLine) -> PublishedSample:
    return PublishedSample(line, sample.contribution.rows, sample.carries_answers, sample.follow_up)


def _sites(contributions: Sequence[StoredSample]) -> tuple[list[_Site], list[_Site]]:
    """The named sites by name, and the others in an order that says nothing of who they are."""
    by_site: dict[str, _Site] = defaultdict(list)
    for each in sorted(contributions, key=lambda each: (each.follow_up, each.contribution.round.number)):
        if not each.excluded:
            by_site[each.site_name].append(each)
    named: list[_Site] = []
    unnamed: list[_Site] = []
    for _, own in sorted(by_site.items()):
        # A site that withholds its name in any round, a follow-up's included, is named in none.
        (named if all(parse_receipt(each.receipt).may_name for each in own) else unnamed).append(own)
    return named, sorted(unnamed, key=lambda own: hashlib.sha256(own[0].signature).digest())
