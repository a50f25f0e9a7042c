"""One resource as a record: whose it is, its day, and its codes and values, all by fixed paths."""

import json
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from aliquot.cohorts.definition import KINDS, Kind
from aliquot.cohorts.facts import Wanted
from aliquot.cohorts.fhir import elements
from aliquot.cohorts.fhir.elements import Resource, Version, member, repeated, text
from aliquot.cohorts.fhir.systems import VISITS, Systems

MAX_NAMED_SYSTEMS = 30

Codings = tuple[tuple[str, str], ...]
"""Pairs of a system's name and a code."""


class Paths(NamedTuple):
    kinds: tuple[Kind, ...]
    code: str
    dates: tuple[str, ...]
    """The first that can be read is used. A Period gives its start."""
    subject: str = "subject"
    encounter: str = "encounter"
    refers: tuple[str, str] | None = None
    """The element and the type of a resource that may hold the code instead."""


def _drug(*dates: str, encounter: str = "context") -> Paths:
    refers = "medicationReference", "Medication"
    return Paths(("drug",), "medicationCodeableConcept", dates, encounter=encounter, refers=refers)


_EFFECTIVE, _ONSET = (
    ("effectiveDateTime", "effectivePeriod"),
    ("onsetDateTime", "onsetPeriod", "recordedDate"),
)
PATHS = {
    "Encounter": Paths(("visit",), "type", ("period",)),
    "Condition": Paths(("condition",), "code", _ONSET),
    "Procedure": Paths(("procedure",), "code", ("performedDateTime", "performedPeriod")),
    "Observation": Paths(("measurement", "observation"), "code", (*_EFFECTIVE, "effectiveInstant", "issued")),
    "AllergyIntolerance": Paths(("observation",), "code", _ONSET, "patient"),
    "MedicationRequest": _drug("authoredOn", encounter="encounter"),
    "MedicationDispense": _drug("whenHandedOver", "whenPrepared"),
    "MedicationAdministration": _drug(*_EFFECTIVE),
    "MedicationStatement": _drug(*_EFFECTIVE, "dateAsserted"),
    "Immunization": Paths(("drug",), "vaccineCode", ("occurrenceDateTime", "recorded"), "patient"),
    "DeviceUseStatement": Paths(
        ("device",), "", ("timingDateTime", "timingPeriod", "recordedOn"), refers=("device", "Device")
    ),
    "Device": Paths(("device",), "type", (), "patient"),
}
# Each says that the event did not happen, or has not yet.
_VOID = frozenset(
    {"entered-in-error", "refuted", "not-done", "not-taken", "cancelled", "declined"}
    | {"planned", "draft", "intended", "preparation"}
)
_NOT_ORDERS = ("proposal", "option")


class Person(NamedTuple):
    version: Version
    born: int | None
    sex: str
    died: int | None
    is_replaced: bool
    identifiers: list[str]


Hits = tuple[tuple[int, float | None, str], ...]
"""Code sets' bits, with a value and its unit: a resource's own, and its components'."""
Link = tuple[str, str, Codings]
"""The ids of a resource's Encounter and of its Medication or Device, where they are needed, and its codes."""
Record = tuple[str, str, Version, bool, int | None, int | None, Hits, Link | None]
"""A type, id and version; whether it is void; its day; an Encounter's last day; its hits; its link.

It is a plain tuple because one is made, stored and loaded for most lines of an export.
"""


class RecordReader:
    """What it returns depends on the one resource, the study and the site's settings."""

    def __init__(self, local_systems: Mapping[str, str], wanted: Wanted | None) -> None:
        """With nothing wanted, every type is read for its faults, and no code matches."""
        self.faults: Counter[str] = wanted.faults if wanted else Counter()
        self._unmapped: Counter[str] = Counter()
        self._wanted = wanted
        self._units = wanted.units if wanted else {}
        self._kinds = wanted.kinds if wanted else set(KINDS)
        self.types = {name for name, paths in PATHS.items() if self._kinds.intersection(paths.kinds)}
        self.types |= {"Patient", "Encounter"} | ({"Medication"} if "drug" in self._kinds else set())
        self._system = lru_cache(1 << 10)(Systems(local_systems).name)
        self.matching: Callable[[str, Codings], int] = lru_cache(1 << 14)(self._matching)

    def person(self, resource: Resource) -> Person:
        if resource.get("deceasedBoolean") is True and "deceasedDateTime" not in resource:
            self.faults["Patients who died have no date of death, so they are not counted as deaths."] += 1
        return Person(
            elements.version(resource),
            elements.year(resource.get("birthDate")),
            text(resource.get("gender")).lower(),
            self._day(resource, ("deceasedDateTime",)),
            any(member(link, "type") == "replaced-by" for link in repeated(resource.get("link"))),
            [
                value
                for each in repeated(resource.get("identifier"))
                if (value := text(member(each, "value")))
            ],
        )

    def record(self, resource: Resource) -> Record | None:
        """For any resource of a patient but the Patient. None if it can change no row."""
        name = resource["resourceType"]
        paths, version = PATHS[name], elements.version(resource)
        day = last_day = link = None
        hits: Hits = ()
        if is_void := _is_void(resource):
            pass
        elif name == "Encounter":
            day = self._day(resource, paths.dates)
            end = elements.day(member(resource.get("period"), "end"))
            last_day = day if day is None or end is None or end < day else end
            hits = self._hits(resource, self._visit_codings(resource)) if "visit" in self._kinds else ()
        elif name == "Device":
            link = "", "", self.codings(resource.get(paths.code), "device")
        else:
            codings, refers = self.codings(resource.get(paths.code), paths.kinds[0]), ""
            if paths.refers and paths.refers[0] in resource:
                refers = elements.target(resource[paths.refers[0]], paths.refers[1])
                if refers.startswith("#"):
                    inner = elements.contained(resource, refers, paths.refers[1])
                    codings, refers = codings + self._contained_codings(resource, inner), ""
            if refers or (hits := self._hits(resource, codings)):
                day, encounter = self._day(resource, paths.dates), ""
                if day is None:
                    day, encounter = self._encounter_of(resource, paths)
                link = (encounter, refers, codings) if encounter or refers else None
            elif not elements.may_replace(version):
                return None
        return name, elements.own_id(resource), version, is_void, day, last_day, hits, link

    def medication(self, resource: Resource) -> tuple[Codings, list[str]]:
        """Its codes with its active ingredients', and the ids of those that are Medications themselves."""
        if _is_void(resource):
            return (), []
        active = [
            each for each in repeated(resource.get("ingredient")) if member(each, "isActive") is not False
        ]
        concepts = [
            *repeated(resource.get("code")),
            *(member(each, "itemCodeableConcept") for each in active),
        ]
        parts = (elements.target(member(each, "itemReference"), "Medication") for each in active)
        return self.codings(concepts, "drug"), list(filter(None, parts))

    def codings(self, concepts: object, kind: Kind) -> Codings:
        """Of a CodeableConcept, or of a list of them."""
        found = []
        for concept in concepts if type(concepts) is list else (concepts,):
            listed = concept.get("coding") if type(concept) is dict else None
            for coding in listed if type(listed) is list else (listed,):
                if type(coding) is dict and (code := text(coding.get("code"))):
                    uri = text(coding.get("system"))
                    if system := self._system(uri, kind):
                        found.append((system, code))
                    elif uri in self._unmapped or len(self._unmapped) < MAX_NAMED_SYSTEMS:
                        self._unmapped[uri] += 1
                    else:
                        self.faults["Codes are in further systems that are not mapped."] += 1
        return tuple(found)

    def finish(self) -> None:
        """Adds the systems that were not mapped to the faults."""
        for uri, count in self._unmapped.items():
            advice = "If it stands for a standard system, name that under [systems] in a --mapping file."
            # Quoted in full, for the steward to copy, with nothing that a terminal would act on.
            fault = f"Codes are in the system {json.dumps(uri)}, which is not mapped. {advice}"
            self.faults[fault if uri else "Codes have no system, so they match nothing."] += count

    def _matching(self, resource_type: str, codings: Codings) -> int:
        if self._wanted is None:
            return 0
        return sum(self._wanted.matching(kind, codings) for kind in PATHS[resource_type].kinds)

    def _contained_codings(self, resource: Resource, inner: Resource) -> Codings:
        if inner.get("resourceType") == "Device":
            return self.codings(inner.get("type"), "device")
        codings, parts = self.medication(inner)
        held = {f"#{text(member(each, 'id'))}": each for each in repeated(resource.get("contained"))}
        ingredients = (held[part] for part in set(parts) if isinstance(held.get(part), dict))
        return codings + tuple(coding for each in ingredients for coding in self.medication(each)[0])

    def _hits(self, resource: Resource, codings: Codings) -> Hits:
        name = resource["resourceType"]
        bits = self.matching(name, codings)
        if name != "Observation":
            return ((bits, None, ""),) if bits else ()
        hits = [self._valued(bits, resource)] if bits else []
        for part in repeated(resource.get("component")):
            if bits := self.matching(name, self.codings(member(part, "code"), "measurement")):
                hits.append(self._valued(bits, part))
        return tuple(hits)

    def _valued(self, bits: int, holder: Resource) -> tuple[int, float | None, str]:
        quantity = holder.get("valueQuantity")
        if type(quantity) is not dict:
            return bits, elements.number(holder.get("valueInteger")), ""
        unit = text(quantity.get("code"))
        if not unit or unit not in self._units:
            written = text(quantity.get("unit"))
            unit = written if not unit or (written and written in self._units) else unit
        return bits, elements.number(quantity.get("value")), unit

    def _visit_codings(self, resource: Resource) -> Codings:
        classes = self.codings({"coding": resource.get("class")}, "visit")
        visits = (
            ("Visit", VISITS[code]) for system, code in classes if system == "ActCode" and code in VISITS
        )
        return (*classes, *visits, *self.codings(resource.get("type"), "visit"))

    def _encounter_of(self, resource: Resource, paths: Paths) -> tuple[int | None, str]:
        """The start of a contained Encounter, or else the id of one to look for among the patient's."""
        encounter = elements.target(resource.get(paths.encounter), "Encounter")
        if encounter.startswith("#"):
            return self._day(elements.contained(resource, encounter, "Encounter"), ("period",)), ""
        return None, encounter

    def _day(self, resource: Resource, keys: Sequence[str]) -> int | None:
        for key in keys:
            date: Any = resource.get(key)
            if type(date) is dict:
                date = date.get("start") or date.get("end")
            if (day := elements.day(date)) is not None:
                if len(date) < len("2020-01-31"):
                    self.faults["Dates give only a year or a month, so its middle day is used."] += 1
                return day
        return None


def _is_void(resource: Resource) -> bool:
    status = resource.get("status")
    if (type(status) is str and status.lower() in _VOID) or resource.get("doNotPerform") is True:
        return True
    if (verified := resource.get("verificationStatus")) is None:
        return resource.get("intent") in _NOT_ORDERS
    for coding in repeated(member(verified, "coding")):
        if text(member(coding, "code")).lower() in _VOID:
            return True
    return text(member(verified, "text") or verified).lower() in _VOID
