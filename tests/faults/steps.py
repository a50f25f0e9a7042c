"""The steps of a study, marked by wrapping the product's functions from outside."""

import functools
import logging
import pkgutil
import traceback
from dataclasses import dataclass

SITE, COORDINATOR = "site", "coordinator"


@dataclass(frozen=True)
class Step:
    role: str
    name: str
    when: str
    """before, after or midway (through what it yields) a function; or when an event is logged."""
    target: str
    per: str
    """It comes at least once for each: sample, round, study, or later round."""
    inside: str = ""
    """Only where a function of this name is calling."""

    def __str__(self):
        return f"{self.role}: {self.name}"

    def least_times(self, sites, rounds):
        return {"sample": sites * rounds, "round": rounds, "study": 1, "later round": rounds - 1}[self.per]

    def mark(self, reached):
        """Make this process call `reached` at the step."""
        if self.when == "logged":
            logging.getLogger("aliquot").addFilter(
                lambda record: record.msg != self.target or reached() or True
            )
        else:
            replace(self.target, lambda original: self._wrapped(original, reached))

    def _wrapped(self, original, reached):
        def here():
            if not self.inside or any(f.f_code.co_name == self.inside for f, _ in traceback.walk_stack(None)):
                reached()

        def before(*arguments, **options):
            here()
            return original(*arguments, **options)

        def after(*arguments, **options):
            result = original(*arguments, **options)
            here()
            return result

        def midway(*arguments, **options):
            items = list(original(*arguments, **options))
            yield from items[: len(items) // 2 + 1]
            here()
            yield from items[len(items) // 2 + 1 :]

        return {"before": before, "after": after, "midway": midway}[self.when]


def replace(target, wrap):
    """Put `wrap(function)` in the place of the function named "module:path"."""
    module, _, path = target.partition(":")
    holder, _, name = path.rpartition(".")
    owner = pkgutil.resolve_name(f"{module}:{holder}")
    original = getattr(owner, name)
    setattr(owner, name, functools.wraps(original)(wrap(original)))


def _step(role, package, name, when, target, per, inside=""):
    return Step(role, name, when, target if when == "logged" else f"{package}.{target}", per, inside)


_site = functools.partial(_step, SITE, "aliquot_client")
_coordinator = functools.partial(_step, COORDINATOR, "aliquot_server")

SITE_STEPS = [
    _site("polled", "after", "connection:CoordinatorConnection.poll", "sample"),
    _site("request fetched", "after", "connection:CoordinatorConnection.fetch", "sample"),
    _site("request recorded", "after", "ledger.requests:add", "study"),
    _site("reply recorded, not sent", "before", "connection:CoordinatorConnection.reply", "study"),
    _site("reply sent", "after", "connection:CoordinatorConnection.reply", "study"),
    _site("about to sample", "logged", "sampling", "sample"),
    _site("about to read", "before", "sources:read", "sample"),
    _site("drawn, in memory", "after", "daemon.drawing:_draw", "sample"),
    _site("spend written, not committed", "after", "ledger.outbox:add", "sample"),
    _site("committed, no witness", "before", "ledger.witness:update", "sample", inside="run_job"),
    _site("waiting for the reply time", "before", "daemon.reply_delay:ReplyDelay.keep", "sample"),
    _site("about to upload", "before", "connection:CoordinatorConnection.upload", "sample"),
    _site("half uploaded", "midway", "connection:upload_requests", "sample"),
    _site("acknowledged, not recorded", "logged", "sent", "round"),
    _site("recorded as sent", "after", "ledger.outbox:set_state", "round"),
]
COORDINATOR_STEPS = [
    _coordinator("study written, not committed", "after", "store.studies:open_study", "study"),
    _coordinator("study committed, not answered", "before", "services.curator:_status", "study"),
    _coordinator("offers read", "after", "store.offers:offers_to", "sample"),
    _coordinator("request read", "after", "store.offers:request_for", "sample"),
    _coordinator("reply written, not committed", "after", "store.offers:record_reply", "study"),
    _coordinator("chunk received", "after", "studies.upload_checks:UploadValidator.add", "sample"),
    _coordinator("upload checked", "after", "studies.upload_checks:UploadValidator.finish", "sample"),
    _coordinator("sample written, not committed", "after", "store.contributions:store", "sample"),
    _coordinator("sample committed, not acknowledged", "logged", "contribution_stored", "round"),
    _coordinator("round's end written, not committed", "after", "store.rounds:end_round", "round"),
    _coordinator("round ended", "logged", "round_ended", "round"),
    _coordinator("lease written, not committed", "after", "store.rounds:claim", "round"),
    _coordinator("lease held", "after", "store.contributions:load", "round"),
    _coordinator("hints written, not committed", "after", "store.rounds:open_next_round", "later round"),
    _coordinator("next round opened", "logged", "round_opened", "later round"),
    _coordinator("building the release", "before", "releases:build_release", "study"),
    _coordinator("release built", "after", "releases:build_release", "study"),
    _coordinator("release written, not committed", "after", "releases:store_release", "study"),
    _coordinator("released", "logged", "released", "study"),
    _coordinator("download begun", "after", "store.releases:read_piece", "study"),
]
