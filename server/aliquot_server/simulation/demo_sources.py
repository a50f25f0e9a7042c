"""A simulated population written as a hospital would hold it: OMOP tables, or a FHIR bulk export."""

import gzip
import json
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pyarrow as pa
from pyarrow import csv

from aliquot.cohorts.fhir.systems import URIS
from aliquot.rows import Integers
from aliquot.tables import ReadOptions, Source, settle
from aliquot_server.simulation.demo_cohort import CONCEPTS, UNIT, Population, simulate_population

# OMOP leaves the ids above two billion to each site.
CONCEPT_IDS = {name: 2_000_000_001 + place for place, name in enumerate(CONCEPTS)}
EVENT_TABLES = {
    "visit": ("visit_occurrence", "visit_concept_id", "visit_start_date"),
    "drug": ("drug_exposure", "drug_concept_id", "drug_exposure_start_date"),
    "condition": ("condition_occurrence", "condition_concept_id", "condition_start_date"),
    "measurement": ("measurement", "measurement_concept_id", "measurement_date"),
}
_MALE, _FEMALE, _UNIT_ID = 8507, 8532, 8876
_SITE_PATIENTS = 8_000
_TERMS = "http://terminology.hl7.org/CodeSystem/"


def simulated_sources(
    sites: Sequence[str], generator: np.random.Generator, folder: Path
) -> dict[str, Source]:
    """Each site's own patients, in a subfolder: OMOP at the first site, FHIR at the next, and so on."""
    sources = {}
    for number, site in enumerate(sites):
        people = simulate_population(generator, _SITE_PATIENTS)
        if number % 2:
            write_fhir(people, path := folder / f"{site}-fhir", packed=True)
        else:
            write_omop(people, path := folder / f"{site}-omop")
        sources[site] = settle(str(path), ReadOptions(), None)
    return sources


def omop_vocabulary() -> pa.Table:
    rows = [
        *((CONCEPT_IDS[key], c.name, c.kind.title(), c.system, c.code) for key, c in CONCEPTS.items()),
        (_UNIT_ID, "millimeter mercury column", "Unit", "UCUM", UNIT),
    ]
    names = ["concept_id", "concept_name", "domain_id", "vocabulary_id", "concept_code"]
    return pa.table([*map(list, zip(*rows, strict=True)), ["S"] * len(rows)], [*names, "standard_concept"])


def omop_tables(people: Population) -> dict[str, pa.Table]:
    """The patients' tables, with the columns that a cohort reads. Events are in order of date."""
    dead = people.died == 1
    tables = {
        "person": pa.table(
            {
                "person_id": people.ids,
                "gender_concept_id": np.where(people.is_male, _MALE, _FEMALE),
                "year_of_birth": people.birth_years,
            }
        ),
        "observation_period": pa.table(
            {
                "person_id": people.ids,
                "observation_period_start_date": _dates(people.first_days),
                "observation_period_end_date": _dates(people.last_days),
            }
        ),
        "death": pa.table({"person_id": people.ids[dead], "death_date": _dates(people.last_days[dead])}),
    }
    for kind, (table, concept, date) in EVENT_TABLES.items():
        parts = []
        for name in (name for name in CONCEPTS if CONCEPTS[name].kind == kind):
            patients, days, values = people.events[name]
            part = {
                "person_id": people.ids[patients],
                concept: np.full(len(days), CONCEPT_IDS[name]),
                concept.replace("_concept", "_source_concept"): np.zeros(len(days), np.int64),
                date: _dates(days),
            }
            if values is not None:
                part |= {"value_as_number": values, "unit_concept_id": np.full(len(days), _UNIT_ID)}
            if kind == "visit":
                part["visit_end_date"] = part[date]
            parts.append(pa.table(part))
        tables[table] = pa.concat_tables(parts).sort_by(date)
    return tables


def write_omop(people: Population, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name, table in {"concept": omop_vocabulary(), **omop_tables(people)}.items():
        csv.write_csv(table, folder / f"{name}.csv")


def write_fhir(people: Population, folder: Path, *, packed: bool = False) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    files: dict[str, TextIO] = {}
    with ExitStack() as stack:
        for resource in _resources(people):
            name = resource["resourceType"]
            if name not in files:
                path = folder / f"{name}.ndjson{'.gz' * packed}"
                file = gzip.open(path, "wt", 3, "utf-8") if packed else path.open("w", encoding="utf-8")  # noqa: SIM115
                files[name] = stack.enter_context(file)
            files[name].write(json.dumps(resource, separators=(",", ":")) + "\n")


def _dates(days: Integers) -> Any:
    return days.astype("datetime64[D]")


def _resources(people: Population) -> Iterator[dict[str, Any]]:
    last_dates = _dates(people.last_days).astype(str).tolist()
    for place, patient in enumerate(people.ids.tolist()):
        yield {
            "resourceType": "Patient",
            "id": str(patient),
            "gender": "male" if people.is_male[place] else "female",
            "birthDate": f"{people.birth_years[place]}-07-01",
            **({"deceasedDateTime": last_dates[place]} if people.died[place] else {}),
        }
    for name, (patients, days, values) in people.events.items():
        dates = _dates(days).astype(str).tolist()
        for number, patient in enumerate(people.ids[patients].tolist()):
            value = None if values is None else float(values[number])
            yield _event(name, f"{dates[number]}T09:30:00+01:00", value) | {
                "id": f"{name}-{number}",
                "subject": {"reference": f"Patient/{patient}"},
            }


def _event(name: str, time: str, value: float | None) -> dict[str, Any]:
    """With the elements that servers commonly fill, whether or not a cohort reads them."""
    kind, system, code, text = CONCEPTS[name]
    if kind == "visit":
        return {
            "resourceType": "Encounter",
            "status": "finished",
            "class": {"system": URIS["ActCode"][0], "code": "AMB"},
            "type": [_concept(URIS["SNOMED"][0], "185349003", "Encounter for check up")],
            "period": {"start": time, "end": time},
            "serviceProvider": {"reference": "Organization/1"},
        }
    concept = _concept(URIS[system][0], code, text)
    if kind == "condition":
        return {
            "resourceType": "Condition",
            "verificationStatus": _concept(_TERMS + "condition-ver-status", "confirmed", "Confirmed"),
            "category": [_concept(_TERMS + "condition-category", "problem-list-item", "Problem List Item")],
            "code": concept,
            "onsetDateTime": time,
        }
    if kind == "drug":
        return {
            "resourceType": "MedicationRequest",
            "status": "completed",
            "intent": "order",
            "category": [_concept(_TERMS + "medicationrequest-category", "community", "Community")],
            "medicationCodeableConcept": concept,
            "authoredOn": time,
            "requester": {"reference": "Practitioner/1"},
            "dosageInstruction": [{"timing": {"repeat": {"frequency": 1, "period": 1, "periodUnit": "d"}}}],
        }
    return {
        "resourceType": "Observation",
        "status": "final",
        "category": [_concept(_TERMS + "observation-category", "vital-signs", "Vital Signs")],
        "code": concept,
        "effectiveDateTime": time,
        "valueQuantity": {
            "value": value,
            "unit": "mmHg",
            "system": "http://unitsofmeasure.org",
            "code": UNIT,
        },
    }


def _concept(system: str, code: str, text: str) -> dict[str, Any]:
    return {"coding": [{"system": system, "code": code, "display": text}], "text": text}
