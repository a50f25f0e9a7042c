"""The old names of modules, classes and functions. Each still works, with a DeprecationWarning.

To move or rename something that has been released, add a line to `MOVED`. No other module mentions an old
name: an import hook answers for them all.
"""

import sys
import warnings
from collections.abc import Callable, Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

# From "module" to "module", or from "module:name" to "module:name". A name goes under the module that holds
# its neighbours today. A target that starts with ":" is in that same module.
MOVED = {
    "aliquot.report.association:MOST_COLUMNS": ":MAX_COLUMNS",
    "aliquot.report.plots:Histogram": ":HistogramPlot",
    "aliquot.samplers.gaussian.pilot:MOST_CELLS": ":MAX_CELLS",
    "aliquot.samplers.gaussian.search": "aliquot.samplers.search",
    "aliquot.samplers.product.pilot:Pilot": ":ProductPilot",
    "aliquot.samplers.table.accuracy": "aliquot.samplers.table.pool.effective_rows",
    "aliquot.samplers.table.conditional": "aliquot.samplers.table.fit.conditional",
    "aliquot.samplers.table.damping": "aliquot.samplers.table.fit.damping",
    "aliquot.samplers.table.denoise": "aliquot.samplers.table.pool.shrinkage",
    "aliquot.samplers.table.density": "aliquot.samplers.table.fit.density",
    "aliquot.samplers.table.evidence": "aliquot.samplers.table.pool.read_back",
    "aliquot.samplers.table.layout": "aliquot.samplers.table.design",
    "aliquot.samplers.table.marginal": "aliquot.samplers.table.fit.marginal",
    "aliquot.samplers.table.model": "aliquot.samplers.table.fit.model",
    "aliquot.samplers.table.pooling": "aliquot.samplers.table.pool.combine",
    "aliquot.samplers.table.pool.read_back:Products": "aliquot.samplers.table.pool.products:Products",
    "aliquot.samplers.table.pool.read_back:pooled_marginals": (
        "aliquot.samplers.table.pool.marginals:pooled_marginals"
    ),
    "aliquot.samplers.table.pool.read_back:pooled_products": (
        "aliquot.samplers.table.pool.products:pooled_products"
    ),
    "aliquot.samplers.table.scores": "aliquot.samplers.table.fit.choose_design",
    "aliquot.samplers.table.smoothness": "aliquot.samplers.table.fit.density",
    "aliquot.samplers.table.weighting": "aliquot.samplers.table.pool.site_weights",
    "aliquot.tables.advice": "aliquot.tables.check.advice",
    "aliquot.tables.arrow": "aliquot.tables.write",
    "aliquot.tables.cells": "aliquot.tables.parse.cell_rule",
    "aliquot.tables.check.column_stats:ColumnSummary": ":ColumnStats",
    "aliquot.tables.checking": "aliquot.tables.check.run",
    "aliquot.tables.columns": "aliquot.tables.parse.column_reader",
    "aliquot.tables.conventions": "aliquot.tables.detect.decimal_and_dates",
    "aliquot.tables.detect.non_records:Margins": ":NonRecords",
    "aliquot.tables.fingerprint": "aliquot.tables.detect.fingerprint",
    "aliquot.tables.formats.records:LONGEST_MULTILINE_ROW": ":MAX_MULTILINE_ROW_BYTES",
    "aliquot.tables.formulas": "aliquot.tables.text_values",
    "aliquot.tables.layout": "aliquot.tables.detect.header_row",
    "aliquot.tables.margins": "aliquot.tables.detect.non_records",
    "aliquot.tables.parse.cell_rule:LONGEST_CELL": ":MAX_CELL_BYTES",
    "aliquot.tables.patients": "aliquot.tables.parse.one_per_patient",
    "aliquot.tables.reading": "aliquot.tables.load",
    "aliquot.tables.settings": "aliquot.tables.read_options",
    "aliquot.tables.settling": "aliquot.tables.detect.settle",
    "aliquot.tables.spelling": "aliquot.tables.text_values",
    "aliquot.tables.spool": "aliquot.tables.parse.spool",
    "aliquot.tables.summary": "aliquot.tables.check.column_stats",
    "aliquot.tables.writing": "aliquot.tables.write",
    "aliquot.wire.certificates:utc_now": "aliquot.clock:utc_now",
    "aliquot_client.authorisation:Verdict": ":Authorisation",
    "aliquot_client.authorisation:judge": ":authorise",
    "aliquot_client.authorisation:judge_budget": ":check_budget",
    "aliquot_client.authorisation:judge_permission": ":check_permission",
    "aliquot_client.budget": "aliquot_client.accounting",
    "aliquot_client.connection:Link": ":CoordinatorConnection",
    "aliquot_client.connection:one_line": "aliquot.safe_text:one_line",
    "aliquot_client.daemon.clock": "aliquot_client.daemon.signals_and_retries",
    "aliquot_client.daemon.offers:Desk": ":OfferHandler",
    "aliquot_client.daemon.reply_delay:Silence": ":ReplyDelay",
    "aliquot_client.daemon.reply_delay:keep_interrupted_silence": ":finish_interrupted_delay",
    "aliquot_client.daemon.silence": "aliquot_client.daemon.reply_delay",
    "aliquot_client.diagnosis:Finding": ":DiagnosticStep",
    "aliquot_client.downloading": "aliquot_client.researcher",
    "aliquot_client.downloading.api": "aliquot_client.researcher.fetch",
    "aliquot_client.downloading.member": "aliquot_client.researcher.over_grpc",
    "aliquot_client.downloading.transfer": "aliquot_client.researcher.transfer",
    "aliquot_client.downloading.website": "aliquot_client.researcher.over_https",
    "aliquot_client.ledger.integrity:open_sound": ":open_checked",
    "aliquot_client.ledger.offered_tables:EVERY_TABLE": "aliquot_client.ledger.spends:EVERY_TABLE",
    "aliquot_client.ledger.offered_tables:add_marks": "aliquot_client.ledger.spends:add_budget_keys",
    "aliquot_client.ledger.offered_tables:kin": "aliquot_client.ledger.spends:sharing_budget",
    "aliquot_client.ledger.offered_tables:spent": "aliquot_client.ledger.spends:spent",
    "aliquot_client.ledger.outbox:Drawn": ":SampleFacts",
    "aliquot_client.ledger.outbox:Sample": ":OutboxSample",
    "aliquot_client.ledger.outbox:times_paid": "aliquot_client.ledger.spends:times_paid",
    "aliquot_client.ledger.soundness": "aliquot_client.ledger.integrity",
    "aliquot_client.ledger.tables": "aliquot_client.ledger.offered_tables",
    "aliquot_client.link": "aliquot_client.connection",
    "aliquot_client.presence": "aliquot_client.home",
    "aliquot_client.receipts": "aliquot_client.reconcile",
    "aliquot_client.records": "aliquot_client.steward.exports",
    "aliquot_client.recovery": "aliquot_client.steward.recovery",
    "aliquot_client.schedule": "aliquot_client.daemon.reply_delay",
    "aliquot_client.status": "aliquot_client.steward.status",
    "aliquot_client.steward:add_table": "aliquot_client.steward.actions:add_table",
    "aliquot_client.steward:approve": "aliquot_client.steward.decisions:approve",
    "aliquot_client.steward:change_policy": "aliquot_client.steward.actions:change_policy",
    "aliquot_client.steward:check_approvable": "aliquot_client.steward.decisions:check_approvable",
    "aliquot_client.steward:check_new_name": "aliquot_client.steward.actions:check_new_name",
    "aliquot_client.steward:named_requests": "aliquot_client.steward.decisions:named_requests",
    "aliquot_client.steward:refresh_table": "aliquot_client.steward.actions:refresh_table",
    "aliquot_client.steward:remove_table": "aliquot_client.steward.actions:remove_table",
    "aliquot_client.steward:request_to_decide": "aliquot_client.steward.decisions:request_to_decide",
    "aliquot_client.verdict": "aliquot_client.authorisation",
    "aliquot_client.wording": "aliquot_client.steward.status_text",
    "aliquot_server.clerk": "aliquot_server.runtime.scheduler",
    "aliquot_server.closing": "aliquot_server.studies.closing",
    "aliquot_server.coordinator": "aliquot_server.home",
    "aliquot_server.home:Coordinator": ":CoordinatorHome",
    "aliquot_server.intake": "aliquot_server.studies.upload_checks",
    "aliquot_server.outliers": "aliquot_server.studies.outliers",
    "aliquot_server.ports": "aliquot_server.simulation.processes",
    "aliquot_server.releases.credentials": "aliquot_server.home",
    "aliquot_server.releases.roster:Published": ":PublishedSample",
    "aliquot_server.runtime.scheduler:Clerk": ":Scheduler",
    "aliquot_server.scratch": "aliquot_server.runtime.serve",
    "aliquot_server.services.auth:Gate": ":Authenticator",
    "aliquot_server.services.bulletin": "aliquot_server.services.poll_wakeup",
    "aliquot_server.services.gate": "aliquot_server.services.auth",
    "aliquot_server.services.poll_wakeup:Bulletin": ":PollWakeup",
    "aliquot_server.serving": "aliquot_server.runtime.serve",
    "aliquot_server.simulation.patients": "aliquot_server.simulation.demo_data",
    "aliquot_server.store.contributions:StoredContribution": ":StoredSample",
    "aliquot_server.store.contributions:Upload": ":CheckedSample",
    "aliquot_server.store.news": "aliquot_server.store.change_counter",
    "aliquot_server.store.offers:Request": ":OfferedRound",
    "aliquot_server.store.progress": "aliquot_server.studies.progress",
    "aliquot_server.store.release_tables": "aliquot_server.store.schema",
    "aliquot_server.store.schema:news": ":change_counter",
    "aliquot_server.store.schema:release_tables": "aliquot_server.store.schema",
    "aliquot_server.store.tables": "aliquot_server.store.schema",
    "aliquot_server.store.tokens:LONGEST_LIFE": ":MAX_LIFETIME",
    "aliquot_server.store.tokens:MOST_SESSIONS_A_TOKEN": ":MAX_SESSIONS_PER_TOKEN",
    "aliquot_server.store.tokens:MOST_TOKENS_A_HOLDER": ":MAX_TOKENS_PER_HOLDER",
    "aliquot_server.studies.upload_checks:Intake": ":UploadValidator",
    "aliquot_server.tls": "aliquot_server.runtime.serve",
    "aliquot.web.security_headers:Guard": ":SecurityHeaders",
    "aliquot_server.web.guard": "aliquot.web.security_headers",
    "aliquot_server.web.request_context:Visit": ":RequestContext",
    "aliquot_server.web.visit": "aliquot_server.web.request_context",
}


def _warn(old: str, new: str) -> None:
    # The warning is only shown by default where it points at the user's own line.
    level, frame = 2, sys._getframe(1)
    while frame.f_back and (
        frame.f_globals.get("__name__", "").startswith((__name__, "importlib"))
        or frame.f_code.co_name == "__getattr__"
    ):
        level += "_bootstrap" not in frame.f_code.co_filename
        frame = frame.f_back
    old, new = old.replace(":", "."), new.replace(":", ".")
    warnings.warn(f"{old} is deprecated; use {new}.", DeprecationWarning, stacklevel=level)


def _old_attributes() -> dict[str, dict[str, str]]:
    """For each module, the attributes that it has lost. A package loses one with each module that moves."""
    lost: dict[str, dict[str, str]] = {}
    for old, new in MOVED.items():
        module, _, name = old.partition(":") if ":" in old else old.rpartition(".")
        lost.setdefault(MOVED.get(module, module), {})[name] = module + new if new[0] == ":" else new
    return lost


_LOST = _old_attributes()


def forward(module: str, name: str) -> Any:
    """What the attribute `name` of `module` has become, for a module's `__getattr__`."""
    if (new := _LOST.get(module, {}).get(name)) is None:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    _warn(f"{module}:{name}", new)
    target, _, attribute = new.partition(":")
    return getattr(import_module(target), attribute) if attribute else import_module(target)


class _Alias:
    """Puts the new module itself under the old name, so that both share their classes and state."""

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__
        _warn(old, MOVED[old])
        sys.modules[old] = import_module(MOVED[old])


class _Forwarding:
    """Loads a module as usual, with a `__getattr__` for the names that it has lost."""

    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> Callable[..., Any]:
        method: Callable[..., Any] = getattr(self._loader, name)
        return method

    def exec_module(self, module: ModuleType) -> None:
        self._loader.exec_module(module)
        vars(module).setdefault("__getattr__", lambda name: forward(module.__name__, name))


class _Finder:
    def find_spec(self, name: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        if name in MOVED:
            return ModuleSpec(name, _Alias())  # type: ignore[arg-type]
        if name not in _LOST or (spec := PathFinder.find_spec(name, path)) is None:
            return None
        spec.loader = _Forwarding(spec.loader)  # type: ignore[assignment]
        return spec


def install() -> None:
    sys.meta_path.insert(0, _Finder())
