"""One pass over an export, and then each patient's facts from that patient's records alone."""

import json
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from operator import itemgetter
from pathlib import Path

from aliquot.cohorts.facts import FactList, Wanted
from aliquot.cohorts.fhir import elements
from aliquot.cohorts.fhir.ndjson import MAX_LINE_BYTES, resources
from aliquot.cohorts.fhir.records import PATHS, Codings, Person, Record, RecordReader
from aliquot.cohorts.fhir.stores import Charts, Medications
from aliquot.tables.progress import WATCHER

_PROGRESS_LINES = 20_000


class Export:
    """An export as it is read.

    Attributes:
        charts: Each patient's id, copies of the Patient, and other records.
        lines: How many lines have been read.
        types: How many of them are of each type that is wanted.
        faults: What could not be used. Like the counts, it is for the steward alone.
    """

    def __init__(self, local_systems: Mapping[str, str], wanted: Wanted | None) -> None:
        self._reader = RecordReader(local_systems, wanted)
        self.charts, self._medications = Charts(), Medications()
        self.lines = 0
        self.types: Counter[str] = Counter()
        self.faults: Counter[str] = self._reader.faults

    def scan(self, paths: Sequence[Path]) -> None:
        reader, watcher = self._reader, WATCHER.get()
        for path in paths:
            for resource in resources(path, reader.types):
                self.lines += 1
                if watcher and self.lines % _PROGRESS_LINES == 0:
                    watcher.on_rows(self.lines)
                if resource is None:
                    limit = f"{MAX_LINE_BYTES >> 20} MiB"
                    self.faults[
                        f"Lines of {json.dumps(path.name)} are not one resource in JSON, or exceed {limit}."
                    ] += 1
                elif (name := resource["resourceType"]) in reader.types:
                    self.types[name] += 1
                    self._add(name, resource)
                elif name == "Bundle":
                    self.faults["Bundles are not opened. Export each resource on a line of its own."] += 1
        reader.finish()

    def count_patients(self) -> int:
        return sum(bool(self._current_person(people)) for _, people, _ in self.charts)

    def collect(self, facts: FactList, patient: str, people: list[Person], records: list[Record]) -> None:
        """Adds the facts of one of the `charts`."""
        known_as = [identifier for person in people for identifier in person.identifiers]
        for person in self._current_person(people):
            facts.person(patient, person.born, person.sex, known_as)
            if person.died is not None:
                facts.death(patient, person.died)
        self._collect_events(facts, patient, _current_records(records))

    def close(self) -> None:
        self.charts.close()
        self._medications.close()

    def _add(self, name: str, resource: elements.Resource) -> None:
        reader = self._reader
        if name == "Medication":
            self._medications.add(
                elements.own_id(resource), elements.version(resource), *reader.medication(resource)
            )
        elif name == "Patient":
            if patient := elements.own_id(resource):
                self.charts.add(patient, reader.person(resource))
            else:
                self.faults["Patients have no id, so they are left out."] += 1
        else:
            patient = elements.target(resource.get(PATHS[name].subject), "Patient")
            # Each resource has contained ones of its own, so #1 is not one patient throughout.
            if not patient or patient[0] == "#":
                self.faults[f"{name} resources name no Patient by id, so they are left out."] += 1
            elif record := reader.record(resource):
                self.charts.add(patient, record)

    def _current_person(self, people: list[Person]) -> list[Person]:
        """The newest copies of a Patient. None of one who was merged into another, and would count twice."""
        newest = max((person.version for person in people), default=None)
        current = [person for person in people if person.version == newest]
        if any(person.is_replaced for person in current):
            self.faults["Patients are marked as replaced by another record, so they are left out."] += 1
            return []
        return current

    def _collect_events(self, facts: FactList, patient: str, records: list[Record]) -> None:
        starts: dict[str, int] = {}
        devices: dict[str, Codings] = {}
        last_days = []
        for name, key, _, _, day, last_day, _, link in records:
            if day is not None and last_day is not None:
                starts[key] = min(day, starts.get(key, day))
                last_days.append(last_day)
            elif name == "Device" and link:
                devices[key] = devices.get(key, ()) + link[2]
        if starts:
            facts.period(patient, min(starts.values()), max(last_days))
        for name, _, _, _, day, _, hits, link in records:
            if link:
                encounter, refers, codings = link
                day = starts.get(encounter) if encounter else day
                if refers:
                    bits = self._reader.matching(name, codings + self._referred(name, refers, devices))
                    hits = ((bits, None, ""),) if bits else ()
            if day is not None:
                for bits, value, unit in hits:
                    facts.event(patient, bits, day, math.nan if value is None else value, unit)
            elif hits:
                self.faults[f"{name} resources have no date, and no Encounter with one."] += 1

    def _referred(self, name: str, refers: str, devices: Mapping[str, Codings]) -> Codings:
        is_device = name == "DeviceUseStatement"
        codings = devices.get(refers) if is_device else self._medications.codings(refers)
        if codings is None:
            lacked = (
                "a Device that is not the patient's" if is_device else "a Medication that the export lacks"
            )
            self.faults[f"{name} resources refer to {lacked}."] += 1
        return codings or ()


def _current_records(records: list[Record]) -> list[Record]:
    """Each resource once, in its newest version. Among equally new copies, one that is void decides."""
    if len({record[:2] for record in records}) < len(records):
        # Sorted by version and voidness, so that each type and id is left with its greatest.
        newest = {record[:2]: record[2:4] for record in sorted(records, key=itemgetter(2, 3))}
        records = [each for each in dict.fromkeys(records) if not each[1] or newest[each[:2]] == each[2:4]]
    return [record for record in records if not record[3]]
