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
    return [each for _, _, own in _labelled(contributions) for each in own if not each.excluded]


def roster_of(contributions: Sequence[StoredSample]) -> list[PublishedSample]:
    return [
        _published(
            each,
            ReceiptLine.named(label, each.receipt, each.signature, each.certificate)
            if is_named
            else ReceiptLine.unnamed(label, each.receipt),
        )
        for label, is_named, own in _labelled(contributions)
        for each in own
        if not each.excluded
    ]


def excluded_rounds(contributions: Sequence[StoredSample]) -> list[tuple[str, StoredSample]]:
    """The samples that are left out of sites with others in the release, each with its site's label."""
    return [(label, each) for label, _, own in _labelled(contributions) for each in own if each.excluded]


def _labelled(contributions: Sequence[StoredSample]) -> list[tuple[str, bool, _Site]]:
    """Each site with its label, and whether that is its name."""
    named, unnamed = _sites(contributions)
    names = {own[0].site_name for own in named}
    labels = (label for number in count(1) if (label := f"unnamed site {number}") not in names)
    return [
        *((own[0].site_name, True, own) for own in named),
        *((label, False, own) for own, label in zip(unnamed, labels, strict=False)),
    ]


def _published(sample: StoredSample, line: ReceiptLine) -> PublishedSample:
    return PublishedSample(line, sample.contribution.rows, sample.carries_answers, sample.follow_up)


def _sites(contributions: Sequence[StoredSample]) -> tuple[list[_Site], list[_Site]]:
    """The named sites by name, and the others in an order that says nothing of who they are."""
    by_site: dict[str, _Site] = defaultdict(list)
    for each in sorted(contributions, key=lambda each: (each.follow_up, each.contribution.round.number)):
        by_site[each.site_name].append(each)
    named: list[_Site] = []
    unnamed: list[_Site] = []
    for _, own in sorted(by_site.items()):
        if all(each.excluded for each in own):
            continue
        # A site that withholds its name in any round, even one that is left out, is named in none.
        (named if all(parse_receipt(each.receipt).may_name for each in own) else unnamed).append(own)
    return named, sorted(unnamed, key=lambda own: hashlib.sha256(own[0].signature).digest())
