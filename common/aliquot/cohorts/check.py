"""How a source reads against a study's cohort. Exact, so it never leaves the site."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from aliquot.cohorts.checking import takes_of, used_names
from aliquot.cohorts.codes import Code
from aliquot.cohorts.definition import DEATH
from aliquot.cohorts.facts import Facts, Wanted
from aliquot.cohorts.load import meets_where, selections, wanted_from
from aliquot.cohorts.sources import CONCEPTS, codes_of, reader_of
from aliquot.cohorts.words import criteria, in_words
from aliquot.rows import Floats
from aliquot.study import Column, Study
from aliquot.tables.check.advice import Note
from aliquot.tables.check.column_stats import ColumnStats
from aliquot.tables.check.run import Report
from aliquot.tables.header import list_names
from aliquot.tables.parse.column_reader import ColumnReader
from aliquot.tables.progress import counted
from aliquot.tables.read_options import IN_MEMORY
from aliquot.tables.source import Source

CAUTION = (
    "These counts are exact, and one patient can change them. Use them to find faults of codes and units. To "
    "approve, reject or change a study because of them is outside the guarantee."
)


@dataclass(frozen=True)
class CohortReport(Report):
    definition: list[str]
    criteria: list[dict[str, Any]]
    """In order, each with the patients that it removes and those that remain."""
    code_sets: list[dict[str, Any]]
    """Each with its records among all the source's patients."""
    caution: str = CAUTION


def check_cohort(study: Study, source: Source) -> CohortReport:
    wanted, reader = wanted_from(study, source), reader_of(source.data_model)
    seen, summaries = (
        _Seen(study, wanted),
        [ColumnStats(ColumnReader(each, IN_MEMORY)) for each in study.held_columns],
    )
    steps = ["has a person record", "has not opted out", "has an index event", *criteria(study)]
    remaining, rows, orphans, after_death = np.zeros(len(steps), np.int64), 0, 0, 0
    unseen_deaths = 0
    for part in selections(study, wanted, seen.watch(counted(reader.read(source, wanted)))):
        kept = meets_where(study, part)
        remaining, rows = remaining + part.remaining, rows + int(kept.sum())
        orphans, after_death = orphans + part.orphans, after_death + part.after_death
        unseen_deaths += part.unseen_deaths
        for summary, values in zip(summaries, part.values, strict=True):
            summary.add(_cells(summary.column, values[kept]), np.zeros(kept.sum(), np.int64))
    left = list(zip(steps, remaining.tolist(), strict=True))
    left += [(study.expression(study.where).shown, rows)] if study.where else []
    if not source.settings.opt_outs:
        del left[1]
    names = reader.names(source, codes_of(study))

    notes = [Note("source", f"WARNING: {notice}") for notice in source.notices if source.data_model == "omop"]
    notes += [Note("unread", fault, count=count) for fault, count in wanted.faults.items()]
    notes += [*seen.notes(source), *_unknown_codes(study, source, names)]
    if orphans:
        notes.append(Note("orphans", f"Records of {orphans:,} ids have no person record, and are left out."))
    if after_death:
        message = "The index follows the recorded death, so there is no follow-up, not even the index day."
        notes.append(Note("after_death", message, count=after_death))
    if DEATH in used_names(study) and not seen.records[DEATH]:
        notes.append(Note("no_match", "WARNING: the study uses death, and the source has no dated death."))
    if DEATH in used_names(study) and unseen_deaths:
        end = "last Encounter" if source.data_model == "fhir" else "end of the observation period"
        message = f"WARNING: the patient died after the {end}, so the study does not see the death."
        notes.append(Note("unseen_deaths", message, count=unseen_deaths))
    if wanted.opt_outs:
        message = f"{wanted.opt_outs.found:,} of the {wanted.opt_outs.listed:,} listed ids were found."
        notes.append(
            Note("opt_outs", "WARNING: " * (wanted.opt_outs.listed > wanted.opt_outs.found == 0) + message)
        )
    notes += [note for summary in summaries for note in _column_notes(summary)]
    return CohortReport(
        rows,
        [summary.to_dict() for summary in summaries],
        notes,
        in_words(study, names),
        [
            {"criterion": step, "removed": before - count, "remaining": count}
            for (step, count), (_, before) in zip(left, [left[0], *left], strict=False)
        ],
        [
            {"name": name, "kind": each.kind, "records": seen.records[name]}
            for name, each in wanted.sets.items()
        ],
    )


class _Seen:
    """What the facts of all patients hold, whoever is selected."""

    def __init__(self, study: Study, wanted: Wanted) -> None:
        self._wanted = wanted
        self._measured = {(take.of, take.units) for take in takes_of(study) if take.is_measured}
        self.records: Counter[str] = Counter()
        self._skipped: Counter[tuple[str, str]] = Counter()

    def watch(self, batches: Iterable[Facts]) -> Iterator[Facts]:
        wanted = self._wanted
        for facts in batches:
            for name in wanted.bits:
                self.records[name] += int(np.count_nonzero(facts.what & np.uint64(wanted.bits[name])))
            for names, units in self._measured:
                of_sets, has_value = (
                    facts.what & np.uint64(wanted.bits_of(names)) != 0,
                    np.isfinite(facts.value),
                )
                sets, listed = list_names(names), [unit for unit, _ in units]
                self._skipped[sets, "no number"] += int((of_sets & ~has_value).sum())
                if units:
                    is_other = ~np.isin(facts.unit, [wanted.units[unit] for unit in listed])
                    why = f"a unit other than {list_names(listed)}"
                    self._skipped[sets, why] += int((of_sets & has_value & is_other).sum())
            yield facts

    def notes(self, source: Source) -> Iterator[Note]:
        for name, each in self._wanted.sets.items():
            if not self.records[name]:
                why = "Check its codes and its kind."
                if each.kind not in source.contents:
                    why = f"The source has no {each.kind} records."
                yield Note("no_match", f"WARNING: the code set {name!r} matches nothing. {why}")
        for (sets, why), count in sorted(self._skipped.items()):
            if count:
                yield Note("skipped_values", f"Records of {sets} have {why}, so give no value.", count=count)


def _unknown_codes(study: Study, source: Source, names: dict[str, str]) -> Iterator[Note]:
    unknown = [code for code in codes_of(study) if code not in names and not Code.parse(code).is_prefix]
    if unknown and CONCEPTS in source.contents:
        yield Note("unknown_codes", f"The source's vocabulary does not name {list_names(unknown)}.")


def _cells(column: Column, values: Floats) -> pa.Array:
    gaps = np.isnan(values)
    if column.type == "category":
        return pa.array(column.levels).take(pa.array(np.nan_to_num(values).astype(np.int64), mask=gaps))
    return pa.array(values == 1 if column.type == "boolean" else values, mask=gaps)


def _column_notes(summary: ColumnStats) -> Iterator[Note]:
    column = summary.column
    if summary.missing.count and not column.nullable:
        message = "No value, though the study expects one. If the gaps are real, ask for nullable = true."
        yield Note("missing", message, column.name, summary.missing.count)
    for side, finding, bound in (
        ("Below", summary.below, column.lower),
        ("Above", summary.above, column.upper),
    ):
        if finding.count:
            message = f"{side} the study's range, so read as {summary.show(bound)}."
            yield Note("clamped", message, column.name, finding.count)
