"""One pass over an export's files, after which its patients' facts can be taken."""

import json
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import pyarrow as pa

from aliquot.cohorts.facts import OPTED_OUT, Facts, Wanted, keys_of
from aliquot.cohorts.fhir import elements
from aliquot.cohorts.fhir.charts import BATCH_RECORDS, Charts, count_patients, facts_of
from aliquot.cohorts.fhir.elements import Resource
from aliquot.cohorts.fhir.medications import Medications
from aliquot.cohorts.fhir.ndjson import MAX_LINE_BYTES, resources
from aliquot.cohorts.fhir.records import PATHS, TYPES, RecordReader, key_of, known_as, linked
from aliquot.tables.opt_outs import OptOuts
from aliquot.tables.progress import WATCHER

_PROGRESS_LINES = 20_000
_LAPSED = (
    "Patients who opted out were merged into a record that the list does not name, and which is still read. "
    "Add the ids in their replaced-by links to the opt-out list."
)


class Export:
    """An export as it is read. With nothing wanted, every type is read for its faults.

    Attributes:
        lines: How many lines have been read.
        types: Those of the wanted resource types that it has.
        faults: What could not be used. Like the count, it is for the steward alone.
    """

    def __init__(
        self, local_systems: Mapping[str, str], wanted: Wanted | None, opt_outs: OptOuts | None = None
    ) -> None:
        self._opt_outs, self._reader = opt_outs, RecordReader(local_systems, wanted)
        self._charts, self._medications = Charts(), Medications()
        self._known_as: list[tuple[str, str]] = []
        self._opted_out: set[str] = set()
        self._merges: set[tuple[str, str]] = set()
        self.lines = 0
        self.types: set[str] = set()
        self.faults: Counter[str] = self._reader.faults

    def scan(self, paths: Sequence[Path]) -> None:
        reader, watcher = self._reader, WATCHER.get()
        for path in paths:
            for resource in resources(path, reader.types):
                self.lines += 1
                if watcher and self.lines % _PROGRESS_LINES == 0:
                    watcher.on_rows(self.lines)
                if resource is None:
                    name, limit = json.dumps(path.name), f"{MAX_LINE_BYTES >> 20} MiB"
                    self.faults[f"Lines of {name} are not one resource in JSON, or exceed {limit}."] += 1
                elif (name := resource["resourceType"]) in reader.types:
                    self.types.add(name)
                    self._add(name, resource)
                elif name == "Bundle":
                    self.faults["Bundles are not opened. Export each resource on a line of its own."] += 1
        reader.finish()
        self._find_opt_outs()
        # Following such a link would let one patient's record take away another's row.
        if lapsed := sum(old in self._opted_out and new not in self._opted_out for old, new in self._merges):
            self.faults[_LAPSED] += lapsed

    def count_patients(self) -> int:
        return sum(count_patients(records, TYPES) for records in self._charts.shares())

    def facts(self) -> Iterator[Facts]:
        yield Facts.of(keys_of(list(self._opted_out)), OPTED_OUT)
        for records in self._charts.shares():
            yield from facts_of(records, TYPES, self._medication_bits, self.faults)

    def close(self) -> None:
        self._charts.close()
        self._medications.close()

    def _add(self, name: str, resource: Resource) -> None:
        if paths := PATHS.get(name):
            patient = elements.target(resource.get(paths.subject), "Patient")
            # Each resource has contained ones of its own, so #1 is not one patient throughout.
            if not patient or patient[0] == "#":
                self.faults[f"{name} resources name no Patient by id, so they are left out."] += 1
            elif records := self._reader.records(name, resource):
                self._charts.add(patient, records)
        elif name == "Medication":
            codings, parts = self._reader.medication(resource)
            keys = [key_of(name, part) for part in parts]
            self._medications.add(
                key_of(name, elements.own_id(resource)), elements.version(resource), codings, keys
            )
        elif patient := elements.own_id(resource):
            self._charts.add(patient, [self._reader.person(resource)])
            if self._opt_outs:
                self._known_as += [(patient, each) for each in known_as(resource)]
                self._merges.update((patient, each) for each in linked(resource, "replaced-by"))
                if len(self._known_as) >= BATCH_RECORDS:
                    self._find_opt_outs()
        else:
            self.faults["Patients have no id, so they are left out."] += 1

    def _find_opt_outs(self) -> None:
        if self._opt_outs and self._known_as:
            spellings = pa.array(
                [each.encode(errors="replace") for _, each in self._known_as], pa.large_binary()
            )
            pairs = zip(self._known_as, self._opt_outs.lists(spellings).tolist(), strict=True)
            self._opted_out.update(patient for (patient, _), is_listed in pairs if is_listed)
            self._known_as = []

    def _medication_bits(self, key: int) -> int | None:
        codings = self._medications.codings(key)
        return None if codings is None else self._reader.matching("MedicationRequest", codings)
