"""The invariants, judged from the wire, the downloaded release and the commands' own reports."""

import base64
import io
import json
import zipfile
from collections import Counter, defaultdict
from dataclasses import dataclass
from enum import StrEnum

import pyarrow.parquet as pq
from pyarrow import csv

from aliquot.release.datapackage import extra_names
from aliquot.wire.chunks import decode_chunk
from aliquot.wire.v1 import sample_pb2, site_pb2
from faults.federation import BUDGET_EPSILON, STUDIES, STUDY_EPSILON
from faults.scenario import SITES
from faults.wiretap import opening_receipt, split_messages
from support.cli import aliquot


class Invariant(StrEnum):
    NOT_LOST = "no acknowledged contribution is lost"
    COUNTED_ONCE = "none is counted twice"
    ONE_SAMPLE = "no second sample is sent"
    ONLY_OPENED = "nothing is drawn for a proposal that was amended or cancelled"
    WITHIN_BUDGET = "no budget is overspent"
    ONE_RELEASE = "there is exactly one release"
    ENDS = "every study ends"
    NO_CRASH = "a process stops only for a fault, and says why"


@dataclass(frozen=True)
class Upload:
    """One try, whole or not, as the wiretap saw it."""

    site: str
    receipt: bytes
    rest: bytes
    """Every byte that followed the receipt."""
    answer: site_pb2.UploadResponse | None

    @classmethod
    def load(cls, path):
        sent, answer = path.read_bytes(), path.with_suffix(".answer")
        signed, length = opening_receipt(sent)
        answers = split_messages(answer.read_bytes()) if answer.exists() else []
        response = site_pb2.UploadResponse.FromString(answers[0]) if answers else None
        return cls(path.with_suffix(".site").read_text(), signed.receipt, sent[length:], response)

    @property
    def facts(self):
        return sample_pb2.Receipt.FromString(self.receipt)

    def scores(self, study):
        chunks = (site_pb2.UploadRequest.FromString(each).chunk for each in split_messages(self.rest))
        return [score for chunk in chunks for score in decode_chunk(study, chunk)[:, 0].tolist()]


def uploads_of(federation):
    return [Upload.load(path) for path in sorted(federation.wire.glob("*.sent"))]


def wire_violations(federation, uploads):
    """What the wire shows by itself, even where a run does not end."""
    for (site, digest, number), tries in _by_round(uploads).items():
        if digest not in {federation.study(name).digest for name in STUDIES}:
            yield Invariant.ONLY_OPENED, f"{site} sent round {number} of a mistaken proposal"
        longest = max(tries, key=lambda each: len(each.rest))
        if any(each.receipt != longest.receipt or not longest.rest.startswith(each.rest) for each in tries):
            yield Invariant.ONE_SAMPLE, f"{site} sent different samples for round {number}"
        # A site sends again when asked again, which would hide a loss from the release.
        if sum(each.answer is not None and not each.answer.duplicate for each in tries) > 1:
            yield Invariant.NOT_LOST, f"round {number} of {site} was acknowledged as new more than once"
    for site in SITES:
        if (cost := _cost(uploads, site)) > BUDGET_EPSILON:
            yield Invariant.WITHIN_BUDGET, f"{site} sent samples worth epsilon {cost}"


def outcome_violations(federation):
    """Once the studies have ended and the faults are over."""
    statuses = {site: federation.settled_site_status(site) for site in SITES}
    uploads = uploads_of(federation)
    for site, status in statuses.items():
        spent, cost = status["tables"][0]["epsilon_spent"], _cost(uploads, site)
        # Gaussian accounting states the cost at the budget's larger delta, where it is a little lower.
        if not (
            spent == cost or (federation.scenario.accounting == "gaussian" and 0.95 * cost < spent < cost)
        ):
            yield Invariant.WITHIN_BUDGET, f"{site} sent epsilon {cost} and its ledger says {spent}"
        given = {each.facts.round for each in uploads if each.site == site and each.answer is not None}
        if len(given) != federation.scenario.rounds:
            yield Invariant.ENDS, f"it ended with rounds {sorted(given)} of {site}, which could give all"
    for name in STUDIES:
        study = federation.study(name)
        own = [each for each in uploads if each.facts.study_digest == study.digest]
        yield from _study_violations(federation, study, own)


def _study_violations(federation, study, uploads):
    status, path = federation.status(study.name), federation.release_file(study.name)
    acknowledged = {(each.site, each.facts.round): each for each in uploads if each.answer is not None}
    if status["version"] != (1 if acknowledged else 0):
        yield Invariant.ONE_RELEASE, f"{study.name} is {status['state']} at version {status['version']}"
    if (counted := sum(each["contributed"] for each in status["progress"])) != len(acknowledged):
        broken = Invariant.COUNTED_ONCE if counted > len(acknowledged) else Invariant.NOT_LOST
        yield broken, f"{study.name} counts {counted} contributions for {len(acknowledged)} acknowledged"
    if len({(each.facts.round, each.facts.hints_digest) for each in uploads}) > federation.scenario.rounds:
        yield Invariant.ONE_RELEASE, f"a round of {study.name} was opened with two sets of hints"
    if path.exists():
        if (verified := aliquot("verify", path)).code:
            yield Invariant.ONE_RELEASE, verified.err
        yield from _release_violations(study, path, acknowledged)


def _release_violations(study, path, acknowledged):
    with zipfile.ZipFile(path) as archive:
        lines, contributed = _lines(archive, "receipts"), _rows(archive, "contributed")
        if study.questions:
            lines += _lines(archive, "carriers")
            carriers = csv.read_csv(archive.open("carriers.csv"), csv.ReadOptions(use_threads=False))
            contributed += carriers.to_pylist()
            if len(json.loads(archive.read("analysis.json"))["answers"]) != len(study.questions):
                yield Invariant.NOT_LOST, f"the release of {study.name} does not answer each question once"
        pooled = _rows(archive, "pooled")
    rows = Counter((*key, score) for key, upload in acknowledged.items() for score in upload.scores(study))
    site, number, _ = extra_names(study)
    comparisons = {
        "receipts": (
            Counter((upload.site, upload.receipt) for upload in acknowledged.values()),
            Counter((line["site"], base64.b64decode(line["receipt"])) for line in lines),
        ),
        "contributed rows": (rows, Counter((row[site], row[number], row["score"]) for row in contributed)),
    }
    # The `table` sampler's pool is drawn from a model, so its rows are not the sites' own.
    if study.sampler != "table":
        scores = Counter(score for _, _, score in rows.elements())
        comparisons["pooled rows"] = (scores, Counter(row["score"] for row in pooled))
    for what, (sent, released) in comparisons.items():
        if lacking := (sent - released).total():
            yield Invariant.NOT_LOST, f"the release of {study.name} lacks {lacking} {what}"
        if extra := (released - sent).total():
            yield Invariant.COUNTED_ONCE, f"the release of {study.name} has {extra} {what} too many"


def _lines(archive, name):
    return [json.loads(line) for line in archive.read(f"{name}.jsonl").splitlines()]


def _rows(archive, part):
    return pq.ParquetFile(io.BytesIO(archive.read(f"{part}.parquet"))).read(use_threads=False).to_pylist()


def _by_round(uploads):
    tries = defaultdict(list)
    for each in uploads:
        tries[each.site, each.facts.study_digest, each.facts.round].append(each)
    return tries


def _cost(uploads, site):
    """A study's epsilon covers one sample of each of its rounds."""
    times = Counter()
    for (sender, digest, _), tries in _by_round(uploads).items():
        if sender == site:
            times[digest] = max(times[digest], len({each.receipt for each in tries}))
    return STUDY_EPSILON * times.total()
