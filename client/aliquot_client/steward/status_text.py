"""A site's state in plain words, for a steward and a privacy officer."""

import math
import shlex
import textwrap
from collections.abc import Iterable, Iterator, Sequence

from aliquot.privacy.risk import percent_rounded_up
from aliquot_client import proposals
from aliquot_client.accounting import Budget, Cost, attacker_success
from aliquot_client.steward.decisions import no_header
from aliquot_client.steward.request_check import CAUTION, RequestCheck
from aliquot_client.steward.status import Facts
from aliquot_client.steward.terms import audience_in_words, widening_in_words

_WIDTH, _LABEL_WIDTH = 100, 12
_WIDENINGS_SHOWN = 3
_STATES = {
    "pending": "awaits your decision",
    "approved": "is approved",
    "sending": "is about to be sent",
    "paused": "is held up, as its table is paused",
    "failed": "failed",
    "held": "is held back, and awaits your decision",
}
_WITHOUT_ROWS = {
    "counted": "paid for; its rows are yet to be drawn",
    "too few rows": "too few rows: paid for, and no rows were sent",
    "recovered": "recovered: no rows were drawn",
}


class Field(str):
    """A labelled line as a terminal shows it, which keeps its parts for a page to lay out."""

    label: str
    text: str


def _field(label: str, text: str) -> Field:
    """Wrapped under its label, so that no requester's text can begin a line of its own."""
    first = f"  {label:<{_LABEL_WIDTH}}"
    field = Field(
        textwrap.fill(
            text, _WIDTH, initial_indent=first, subsequent_indent=" " * len(first), break_on_hyphens=False
        )
    )
    field.label, field.text = label, text
    return field


def _amount(facts: Facts, suffix: str = "") -> Cost:
    return Cost.of(facts[f"epsilon{suffix}"], facts[f"delta{suffix}"], facts.get(f"mu{suffix}"))


def _limit(facts: Facts) -> Budget:
    return Budget(facts["epsilon"], facts["delta"], facts["accounting"])


def _left(facts: Facts, cost: Cost | None = None) -> str:
    """Of a table's budget or the cap, after `cost` too. Under Gaussian accounting only shares add up."""
    if facts["accounting"] == "linear":
        return str(_amount(facts, "_left").left_after(cost or Cost()))
    if facts["mu_spent"] is None:
        return "nothing"
    used = math.hypot(facts["mu_spent"], (cost and cost.mu) or 0) / facts["mu"]
    return f"{max(0, math.floor(1000 * (1 - used**2))) / 10:g}%"


def _budget_lines(facts: Facts) -> Iterator[str]:
    if facts["accounting"] == "linear":
        yield _field("Budget", f"{_amount(facts)}, for life")
        yield _field("Spent", str(_amount(facts, "_spent")))
        yield _field("Left", _left(facts))
        return
    yield _field("Budget", f"{_amount(facts)}, for life, with Gaussian accounting")
    if facts["mu_spent"] is None:
        yield _field(
            "Spent", "all of it, as a recovered spend that is not Gaussian private counts against it"
        )
    else:
        yield _field("Spent", f"{_amount(facts, '_spent')}, all studies together")
        yield _field(
            "Left", f"{_left(facts)} of the budget, as much as one study of {_amount(facts, '_left')}"
        )
    risk = percent_rounded_up(facts["attacker_success_at_limit"])
    yield _field(
        "Risk", f"With all of it spent, an attacker tells two records apart at most {risk} of the time."
    )


def cap_lines(cap: Facts) -> Iterator[str]:
    yield "Cap on all tables together"
    yield from _budget_lines(cap)


def _count_in_words(table: Facts) -> str:
    unit, others = table["unit"], " or one that shares its budget" if table["shares_budget_with"] else ""
    if table["policy"]["exact_count"]:
        return f"exact. The guarantee does not hide that a {unit} was added or removed."
    if table["exact_count_told"]:
        return (
            f"private, but an exact count of this table{others} has been given, so the guarantee no longer "
            f"hides that a {unit} was added or removed."
        )
    covered = f"The guarantee also hides whether a {unit} is in the table"
    if table["exact_count_barred_by"]:
        return f"private only. {covered}."
    return f"private. {covered}, until a study gets an exact count of it{others}."


def _listed(names: Iterable[str] | None) -> str:
    return "any" if names is None else ", ".join(names)


def table_lines(table: Facts) -> Iterator[str]:
    yield f"Table {table['name']}"
    yield _field("Source", table["source"])
    yield from _budget_lines(table)
    if table["shares_budget_with"]:
        others = ", ".join(table["shares_budget_with"])
        yield _field(
            "Shared", f"It is taken to hold the same data as {others}, so a spend on one counts for all."
        )
    yield _field(
        "Protects",
        "each patient: one row is kept for each patient id."
        if table["unit"] == "patient"
        else "each row. The guarantee is per row: a patient with several rows is protected less. "
        "Give --patient-id for a guarantee per patient.",
    )
    if table["unit"] == "patient" and table["drawn_per_row"]:
        yield _field("Except", "Some samples of this data were drawn with no patient id: those are per row.")
    yield _field("Count", _count_in_words(table))
    yield from (_field("Warning", warning) for warning in table["warnings"])
    if table["paused"]:
        advice = f"Mend it, then run `aliquot site refresh-table {shlex.quote(table['name'])}`."
        yield _field("PAUSED", f"{table['paused']} {advice} The coordinator has not been told.")
    if table["reply_delay_factor"] > 1:
        yield _field(
            "Slow",
            f"Sampling overran its reply time, which the coordinator can notice; the delay is now "
            f"{table['reply_delay_factor']} times as long. Set one with `aliquot site policy --reply-after`.",
        )


def header_line(names: Sequence[str]) -> str:
    """So that the steward sees at once if a title or a record was taken for the header."""
    from aliquot.tables.header import list_names

    return _field("Header", list_names(names))


def policy_lines(table: Facts) -> Iterator[str]:
    policy = table["policy"]
    caps = [
        f"{key} {cap:g}" for key in ("epsilon", "delta") if (cap := policy[f"max_study_{key}"]) is not None
    ]
    yield _field("Per study", f"at most {', '.join(caps)}" if caps else "anything that is left")
    yield _field("Samplers", _listed(policy["allow_samplers"]))
    yield _field("Columns", _listed(policy["allow_columns"]))
    for label, key in (("Kinds", "allow_kinds"), ("Codes", "allow_codes"), ("Denied", "deny_codes")):
        if policy[key] is not None:
            yield _field(label, _listed(policy[key]))
    yield _field("Fewest rows", f"{policy['min_rows']:,}" if policy["min_rows"] else "as the sampler needs")
    yield _field(
        "Naming", "A release may name this site." if policy["may_name"] else "No release names this site."
    )
    how = "automatic, within this policy" if policy["auto_approve"] else "by hand"
    yield _field("Approval", f"{how}; one lasts for {policy['approval_days']:g} days")
    delay = policy["reply_after"]
    yield _field(
        "Replies", f"{delay:g} s after reading starts" if delay else "at a time set by the table's size"
    )


def request_lines(request: Facts, table: Facts | None, *, deciding: bool = False) -> Iterator[str]:
    state = _STATES.get(request["state"], f"was {request['state']}")
    name = f"{request['study']!r} " if request["study"] else ""
    yield f"{'Proposed study' if request['proposal'] else 'Study'} {name}({request['digest'][:12]}) {state}"
    if request["note"]:
        yield _field("Note", request["note"])
    yield _field("Asked by", f"{request['opened_by']!r}, according to the coordinator")
    if request["columns"] is not None:
        yield from _terms(request, table, in_full=deciding or request["state"] == "pending")
    if decision := request["decision"]:
        yield from _decision_lines(decision)
    for sample in request["samples"]:
        yield _field(f"Round {sample['round']}", sample_summary(sample))
    if release := request["release"]:
        yield from _release_lines(release)
    digest = request["digest"][:12]
    if request["state"] == "held":
        yield _field("To decide", f"aliquot site send-held {digest}, or aliquot site discard-held {digest}")
    if request["state"] == "pending" and not deciding:
        yield check_line(request)
        yield _field("To decide", f"aliquot site approve {digest}, or aliquot site reject {digest}")


def _release_lines(release: Facts) -> Iterator[str]:
    if versions := release["versions"]:
        name = release["name"]
        fetch = shlex.join(
            ["aliquot", "download", "--version", str(versions[-1]), *["--"] * name.startswith("-"), name]
        )
        yield _field("Release", f"Version {versions[-1]} has this site's rows. Fetch it with: {fetch}")
    yield _field("Access now", f"Who may download: {audience_in_words(release['access'])}.")
    for widening in release["widenings"][-_WIDENINGS_SHOWN:]:
        yield _field("Widened", widening_in_words(widening))


def check_line(request: Facts) -> str:
    return _field(
        "To check", f"aliquot site check {request['digest'][:12]} shows how your table reads for it"
    )


def check_paragraphs(checked: RequestCheck) -> Iterator[str]:
    """To follow the report, so that the alarms are the last thing on the screen."""
    yield textwrap.fill(checked.withheld or CAUTION, _WIDTH)
    if checked.alarms:
        lines = (_field("WARNING", f"{alarm.column!r}: {alarm.message}") for alarm in checked.alarms)
        advice = (
            "Approving now would spend budget on wrong values. Give `aliquot site refresh-table` a mapping "
            "that mends them, or ask the curator to amend the study."
        )
        yield "\n".join(["!" * _WIDTH, *lines, _field("", advice), "!" * _WIDTH])
    elif checked.was_read:
        yield "No column is mostly unreadable or clamped."


def _minute(time: str) -> str:
    return time[:16].replace("T", " ") + " UTC"


def _decision_lines(decision: Facts) -> Iterator[str]:
    until = f", until {_minute(decision['expires'])}" if decision["expires"] else ""
    yield _field(
        decision["decision"].capitalize(), f"by {decision['by']} at {_minute(decision['time'])}{until}"
    )
    if decision["reference"]:
        yield _field("Reference", decision["reference"])
    if decision["note"]:
        yield _field("Your note", decision["note"])


def definition_lines(request: Facts) -> Iterator[str]:
    for number, sentence in enumerate(request["definition"]):
        yield _field("" if number else "Selects", sentence)


def _until_opened(request: Facts) -> str:
    if request["deadline"]:
        return "The curator has opened it, so it is drawn and paid for as soon as enough sites have approved."
    return "Nothing is drawn or spent until the curator opens it."


def _rehearsal_lines(request: Facts, table: Facts) -> Iterator[str]:
    missing, told = request["missing_columns"], request["missing_columns_told"]
    if missing is None:
        yield _field("Header", no_header(table["name"]))
    elif missing != told:
        tell = f"aliquot site tell {request['digest'][:12]} --missing-columns"
        advice = f" The curator does not know that. To say so, run `{tell}`." * request["proposal"]
        yield _field("MISSING", proposals.lacks(missing) + advice)
    if request["proposal"]:
        yield _field(
            "Proposal",
            f"{_until_opened(request)} An approval holds for this very study, purpose and audience, and you "
            "are not asked again.",
        )


def _terms(request: Facts, table: Facts | None, *, in_full: bool) -> Iterator[str]:
    if request["description"]:
        yield _field("They say", f'"{request["description"]}"')
    if request["purpose"] != request["description"] or not request["purpose"]:
        yield _field("Purpose", f'"{request["purpose"]}"' if request["purpose"] else "not stated")
    yield _field("Audience", f"Who may download: {request['audience']}.")
    for label, key in (("Cohort", "cohort"), ("Use", "terms_of_use")):
        if request[key]:
            yield _field(label, f'The release will say: "{request[key]}"')
    rounds = f"{request['rounds']} rounds" if request["rounds"] > 1 else "one round"
    if first := request["follows"]:
        yield _field("Follows", _followed_in_words(first))
    rows = "synthetic rows that carry only the answers," if first else "synthetic rows"
    yield _field("Wants", f"{rows} from the table {request['table']}: sampler {request['sampler']}, {rounds}")
    yield _field("Columns", ", ".join(request["columns"]))
    for number, column in enumerate(request["column_terms"] if in_full else ()):
        yield _field("" if number else "Values", f"{column['name']!r}: {column['words']}")
    for number, sentence in enumerate(request["codes"]):
        yield _field("" if number else "Codes", sentence)
    yield from definition_lines(request)
    if request["where"]:
        yield _field("Only where", request["where"])
    for number, sentence in enumerate(request["ties"]):
        yield _field("" if number else "States", sentence)
    for question in request["questions"]:
        why = f' They say: "{question["description"]}"' if question["description"] else ""
        yield _field("Question", f"{question['name']!r}: {question['words']}{why}")
    cost = _amount(request)
    yield _field("Cost", f"{cost}, once for the whole study" + (" (paid)" if request["paid"] else ""))
    if request["missing_columns_told"]:
        yield _field("Told", f"that the table lacks {', '.join(request['missing_columns_told'])}")
    if request["rough_size"]:
        yield _field("Told", f"a rough size of {request['rough_size']:,}, as you gave it")
    is_open = request["state"] in ("pending", "approved", "rejected", "paused")
    if request["paid"] or table is None or not is_open:
        return
    yield _field("Left", f"{_left(table)} now; {_left(table, cost)} afterwards")
    if cap := request["cap"]:
        yield _field("Site's cap", f"{_left(cap)} left now; {_left(cap, cost)} afterwards")
    unit = table["unit"]
    meaning = (
        f"Suppose an attacker knows every other {unit} and must tell which of two equally likely records is "
        f"this {unit}'s. Guessing is right 50% of the time. With all that this study sends, the attacker is "
        f"right at most {percent_rounded_up(request['attacker_success'])} of the time"
    )
    if table["epsilon_spent"] or table["mu_spent"]:
        together = attacker_success(_limit(table).used(cost + _amount(table, "_spent")))
        meaning += f", and at most {percent_rounded_up(together)} with this table's earlier studies too"
        if unit == "patient" and table["drawn_per_row"]:
            meaning += ", for a patient who had one row in those that were drawn per row"
    yield _field("Risk", meaning + ".")
    yield _field("Also sent", _count_sent(request, table))
    yield from (
        _field("Warning", warning) for warning in dict.fromkeys(request["warnings"] + table["warnings"])
    )
    if request["deadline"]:
        yield _field("Answer by", _minute(request["deadline"]))
    yield from _rehearsal_lines(request, table)


def _followed_in_words(first: Facts) -> str:
    digest = first["digest"][:12]
    study = (
        f"the study {first['study']!r} ({digest})" if first["study"] else f"a study with the digest {digest}"
    )
    if first["differs"]:
        return (
            f"{study}, they say, but it differs from that study in its {' and '.join(first['differs'])}. "
            "A true follow-up never does. Judge it as a new study, and ask the curator."
        )
    if not first["paid"]:
        return (
            f"{study}, but this site has no record of answering that study. Ask the curator why it is asked."
        )
    further = "This is a further request, and its cost adds to that study's."
    if first["differs"] is None:
        further += " The site no longer has that study's terms, so check the table and columns below."
    return f"{study}, which this site answered. {further}"


def _count_sent(request: Facts, table: Facts) -> str:
    unit = table["unit"]
    is_covered = not table["exact_count_told"]
    if not request["exact_count"]:
        which = "that meet the condition" if request["selects_patients"] else "in the table"
        ended = f" An exact count has been given before, so an added or removed {unit} is no longer hidden."
        return (
            f"the number of {unit}s {which}, with noise. If that number is too low for the policy, no rows "
            f"are sent and the cost is paid all the same.{'' if is_covered else ended}"
        )
    exactly = f"the number of {unit}s in the table, exactly"
    if table["policy"]["exact_count"] and not (is_covered and table["shares_budget_with"]):
        return exactly
    if not is_covered:
        return f"{exactly}. One was given before, so an added or removed {unit} is no longer hidden."
    tables = ", ".join([table["name"], *table["shares_budget_with"]])
    return f"{exactly}. That ends, for good, the guarantee that hides whether a {unit} is in {tables}."


def sample_summary(sample: Facts) -> str:
    receipt = sample["receipt"]
    if receipt is None:
        return _WITHOUT_ROWS.get(sample["state"], f"{sample['state']}: nothing was sent")
    rows = f"{receipt['rows_out']:,} synthetic rows" if receipt["rows_out"] else "no rows (declined)"
    count = f"{'a private count of ' * sample['private_count']}{receipt['rows_in']:,}"
    return f"{sample['state']}: {rows} from {count}, digest {receipt['sample_digest'][:12]}"


def sample_lines(sample: Facts, *, with_receipt: bool) -> Iterator[str]:
    study = f"{sample['study']!r} ({sample['study_digest'][:12]})"
    yield f"{study}, round {sample['round']}, {sample_summary(sample)}"
    if with_receipt and sample["receipt"]:
        yield "The whole of the signed receipt:"
        yield from (f"  {key:<15} {value}" for key, value in sample["receipt"].items())


def unassigned_lines(spend: Facts) -> Iterator[str]:
    digest = spend["digest"][:12]
    yield f"The recovered spend on {spend['study']!r} ({digest}) counts against every table"
    yield _field("Cost", str(_amount(spend)))
    table = spend["table"]
    yield _field("Named", f"the table {table!r}, which this ledger did not know" if table else "no table")
    yield _field("To assign", f"aliquot site assign {digest} TABLE, for the table that has those patients")


def site_paragraphs(site: Facts, *, everything: bool) -> Iterator[str]:
    if site["site"]:
        daemon = "running" if site["daemon_running"] else "not running; start it with `aliquot site run`"
        if every := site["calls_every_seconds"]:
            state = "running" if site["daemon_running"] else "not running"
            daemon = f"{state}; the coordinator is told that this site calls every {every / 3_600:.3g} h"
        yield "\n".join(
            [
                f"Site {site['site']}",
                _field("Coordinator", site["coordinator"]),
                _field(
                    "Certificate", f"valid until {site['certificate_expires'][:10]}; the daemon renews it"
                ),
                _field("Daemon", daemon),
            ]
        )
    for notice in site["notices"]:
        yield textwrap.fill(f"Notice: {notice}", _WIDTH, subsequent_indent="  ")
    for spend in site["unassigned_spends"]:
        yield "\n".join(unassigned_lines(spend))
    if site["cap"]:
        yield "\n".join(cap_lines(site["cap"]))
    if not site["tables"]:
        yield "No tables. Add one with `aliquot site add-table`."
    for table in site["tables"]:
        yield "\n".join(table_lines(table))
    for table in site["removed_tables"]:
        yield f"Removed table {table['name']}: its spend of {_amount(table, '_spent')} stays on record."
    yield from _request_paragraphs(site, everything)


def _request_paragraphs(site: Facts, everything: bool) -> Iterator[str]:
    every, tables = site["requests"], {table["name"]: table for table in site["tables"]}
    pending = [request for request in every if request["state"] in ("pending", "held")]
    others = [request for request in every if request["state"] not in ("pending", "held")]
    shown = others if everything else others[-5:]
    if not every:
        yield "No requests so far."
    if len(shown) < len(others):
        yield f"{len(others) - len(shown)} earlier request(s) are left out; --all shows them."
    for request in shown + pending:
        yield "\n".join(request_lines(request, tables.get(request["table"])))
