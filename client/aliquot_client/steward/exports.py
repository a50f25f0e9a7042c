"""Reading back what a site sent, and exports of its audit log."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from aliquot.errors import AliquotError
from aliquot.files import write_private
from aliquot.rows import Rows, StreamedRows
from aliquot.safe_text import one_line
from aliquot.study import Study
from aliquot.wire.chunks import decode_chunk
from aliquot.wire.receipts import parse_receipt
from aliquot_client.ledger import Ledger, audit, integrity, outbox, requests
from aliquot_client.ledger.audit import Entry
from aliquot_client.ledger.outbox import OutboxSample

_MAX_LINE = 1 << 20


def samples_named(ledger: Ledger, study: str | None, round: int | None) -> list[OutboxSample]:
    samples = [sample for sample in outbox.every(ledger) if round in (None, sample.drawn.round)]
    if study is None:
        return samples
    found = requests.matching(study, samples, lambda each: (each.drawn.study_digest, each.drawn.study_name))
    if not found:
        what = f"round {round} of {study!r}" if round else repr(study)
        raise AliquotError(f"No sample was drawn for {what}. `aliquot site sent` lists those that were.")
    return found


def of_one_study(
    samples: list[OutboxSample], study: str, digests: set[str], lacks: str
) -> list[OutboxSample]:
    """Those of the samples that belong to one of the digests, which must leave no doubt."""
    found = [sample for sample in samples if sample.drawn.study_digest in digests]
    if not found:
        raise AliquotError(f"{study!r} has {lacks}. `aliquot site status` shows what awaits you.")
    if len(short := {sample.drawn.study_digest[: requests.SHORT_DIGEST] for sample in found}) > 1:
        raise AliquotError(f"Several studies go by {study!r} ({', '.join(sorted(short))}). Give a digest.")
    return found


def rows_of(ledger: Ledger, sample: OutboxSample) -> tuple[Study, Rows] | None:
    """Decoded from the very bytes that went out. None where only the receipt is held."""
    request = requests.find(ledger, sample.drawn.study_digest)
    if request is None or not sample.has_rows:
        return None
    decode, chunks = partial(decode_chunk, request.study), outbox.chunks_of(ledger, sample)
    return request.study, StreamedRows(parse_receipt(sample.receipt).rows_out, lambda: map(decode, chunks))


def read_log(home: Path) -> list[Entry]:
    """Also from a site that has stopped over a missing spend: that is when the log is most wanted."""
    integrity.require_ledger(home)
    with Ledger(home) as ledger:
        integrity.check_intact(ledger, every_page=True)
        return audit.entries(ledger)


def read_export(path: Path) -> list[Entry]:
    chain: list[Entry] = []
    with path.open("rb") as file:
        while line := file.readline(_MAX_LINE):
            try:
                chain.append(Entry.from_line(line.decode()))
            except (ValueError, RecursionError):
                raise AliquotError(
                    f"Line {len(chain) + 1} of {path} is not an audit entry. Give a file written by "
                    "`aliquot site audit --out`."
                ) from None
    if not chain:
        raise AliquotError(f"{path} is empty. Give a file written by `aliquot site audit --out`.")
    return chain


def write_export(chain: Sequence[Entry], path: Path) -> None:
    """Only an earlier export of the same log is replaced: any other file may be evidence, or a table."""
    if path.exists():
        try:
            check_continues(chain, path)
        except AliquotError:
            raise AliquotError(
                f"{path} exists and is not an export of this log. Give another name."
            ) from None
    write_private(path, "".join(entry.to_line() + "\n" for entry in chain).encode())


def check_continues(chain: Sequence[Entry], path: Path) -> None:
    earlier = read_export(path)
    for number, entry in enumerate(earlier, 1):
        if number > len(chain) or chain[number - 1] != entry:
            raise AliquotError(
                f"The log does not continue {path}: entry {number} is missing or differs. The ledger was "
                "restored, rebuilt or rewritten since then. Tell the privacy officer. "
                + _lacking_spends(chain, earlier)
            )


def _lacking_spends(chain: Sequence[Entry], earlier: Sequence[Entry]) -> str:
    """A recovery has only the coordinator's word that it listed every receipt."""
    keys = ("study_digest", "study", "table", "epsilon", "delta")
    ours, theirs = (
        [[str(entry.details.get(key)) for key in keys] for entry in log if entry.event == "spent"]
        for log in (chain, earlier)
    )
    held = Counter(digest for digest, *_ in ours)
    lacking = []
    for digest, study, table, epsilon, delta in theirs:
        held[digest] -= 1
        if held[digest] < 0:
            lacking.append(one_line(f"{study!r} on {table!r}, epsilon {epsilon}, delta {delta}"))
    if not lacking:
        return "The ledger has every spend of the export."
    return (
        f"The ledger lacks {len(lacking)} of the export's spends: {'; '.join(lacking)}. Run `aliquot site "
        "recover`. If that does not find them, lower those tables' budgets and the cap by as much, and "
        "reject those studies."
    )
