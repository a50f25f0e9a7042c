"""Which contributions a release publishes, and under what names."""

import hashlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count

from aliquot.release.receipts import ReceiptLine
from aliquot.rows import Rows
from aliquot.wire.receipts import parse_receipt
from aliquot_server.store.contributions import StoredContribution


@dataclass(frozen=True)
class Published:
    line: ReceiptLine
    rows: Rows


def roster_of(contributions: Sequence[StoredContribution]) -> list[Published]:
    """By site and round: named sites first, then the others in an order that says nothing of who they are."""
    by_site: dict[str, list[StoredContribution]] = defaultdict(list)
    for each in sorted(contributions, key=lambda each: each.contribution.round.number):
        if not each.excluded:
            by_site[each.site_name].append(each)
    # A site that withholds its name in any round is named in none.
    named = {
        name for name, own in by_site.items() if all(parse_receipt(each.receipt).may_name for each in own)
    }
    roster = [
        Published(
            ReceiptLine.named(name, each.receipt, each.signature, each.certificate), each.contribution.rows
        )
        for name in sorted(named)
        for each in by_site[name]
    ]
    unnamed = [own for name, own in by_site.items() if name not in named]
    unnamed.sort(key=lambda own: hashlib.sha256(own[0].signature).digest())
    labels = (label for number in count(1) if (label := f"unnamed site {number}") not in named)
    for own, label in zip(unnamed, labels, strict=False):
        roster += [
            Published(ReceiptLine.unnamed(label, each.receipt), each.contribution.rows) for each in own
        ]
    return roster
