"""One resource as records: its day, and its codes and values, all by fixed paths."""

import json
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from math import isnan, nan
from typing import NamedTuple

from aliquot.cohorts.definition import KINDS, SEXES, Kind
from aliquot.cohorts.facts import NO_UNIT, Wanted
from aliquot.cohorts.fhir import elements
from aliquot.cohorts.fhir.charts import pack
from aliquot.cohorts.fhir.elements import MAX_ID_LENGTH, Resource, member, repeated, text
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


TYPES = ("Patient", *PATHS)
_PLACES = {name: place for place, name in enumerate(TYPES)}
_Hit = tuple[int, float, int]
"""Code sets' bits, with a value and the number of its unit."""
_NO_HIT: _Hit = (0, nan, NO_UNIT)


def key_of(resource_type: str, name: str) -> int:
    """A 64-bit hash that stands for a resource's id throughout one read. It is 0 for no id."""
    return hash((resource_type, name)) or 1 if name else 0


def known_as(patient: Resource) -> list[str]:
    """Every way that an opt-out list may name the patient, by this resource alone."""
    others = (member(member(link, "other"), "identifier") for link in repeated(patient.get("link")))
    values = [text(member(each, "value")) for each in (*repeated(patient.get("identifier")), *others)]
    ids = filter(None, [elements.own_id(patient), *linked(patient)])
    return [*filter(None, values), *(form + each for each in ids for form in ("", "Patient/", "urn:uuid:"))]


def linked(patient: Resource, link_type: str | None = None) -> list[str]:
    """The ids that its links name; "" where a link gives none."""
    links = (link for link in repeated(patient.get("link")) if link_type in (None, member(link, "type")))
    return [elements.target(member(link, "other"), "Patient") for link in links]


class RecordReader:
    """What it returns depends on the one resource, the study and the site's settings."""

    def __init__(self, local_systems: Mapping[str, str], wanted: Wanted | None) -> None:
        self.faults: Counter[str] = wanted.faults if wanted else Counter()
        self._unmapped: Counter[str] = Counter()
        self._wanted = wanted
        self._units = wanted.units if wanted else {}
        self._kinds = wanted.kinds if wanted else set(KINDS)
        self.types = {name for name, paths in PATHS.items() if self._kinds.intersection(paths.kinds)}
        self.types |= {"Patient", "Encounter"} | ({"Medication"} if "drug" in self._kinds else set())
        self._system = lru_cache(1 << 10)(Systems(local_systems).name)
        self.matching: Callable[[str, Codings], int] = lru_cache(1 << 14)(self._matching)

    def person(self, resource: Resource) -> bytes:
        if resource.get("deceasedBoolean") is True and "deceasedDateTime" not in resource:
            self.faults["Patients who died have no date of death, so they are not counted as deaths."] += 1
        # A record that was merged into another would make one person count twice.
        if is_void := any(member(link, "type") == "replaced-by" for link in repeated(resource.get("link"))):
            self.faults["Patients are marked as replaced by another record, so they are left out."] += 1
        gender = text(resource.get("gender")).lower()
        sex = SEXES.index(gender) if gender in SEXES else nan
        days = elements.year(resource.get("birthDate")) or 0, self._day(resource, ("deceasedDateTime",))
        key, version = key_of("Patient", elements.own_id(resource)), elements.version(resource)
        return pack(key, *version, is_void, _PLACES["Patient"], 0, *days, 0, sex, NO_UNIT, 0, 0)

    def records(self, name: str, resource: Resource) -> list[bytes]:
        """One for the resource, or for each of its parts that is wanted. None if it can change no row."""
        paths, version = PATHS[name], elements.version(resource)
        day = last_day = nan
        encounter = refers = 0
        hits: Sequence[_Hit] = ()
        if is_void := _is_void(resource):
            pass
        elif name == "Encounter":
            day = self._day(resource, paths.dates)
            end = elements.day(member(resource.get("period"), "end"))
            last_day = end if end is not None and end > day else day
            hits = self._hits(name, resource, self._visit_codings(resource)) if "visit" in self._kinds else ()
        else:
            codings = self.codings(resource.get(paths.code), paths.kinds[0])
            if paths.refers and paths.refers[0] in resource:
                codings, refers = self._with_referred(resource, codings, *paths.refers)
            if (hits := self._hits(name, resource, codings)) or refers:
                if isnan(day := self._day(resource, paths.dates)):
                    day, encounter = self._encounter_of(resource, paths)
            elif name != "Device" and not elements.may_replace(version):
                return []
        key, (count, updated), place = key_of(name, elements.own_id(resource)), version, _PLACES[name]
        records: list[bytes] = []
        for bits, value, unit in hits or (_NO_HIT,):
            fields = key, count, updated, is_void, place, len(records), day, last_day, bits, value, unit
            records.append(pack(*fields, encounter, refers))
        return records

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
                if type(coding) is not dict:
                    continue
                uri, code = coding.get("system"), coding.get("code")
                if type(uri) is not str or type(code) is not str or len(uri) + len(code) > MAX_ID_LENGTH:
                    uri, code = text(uri), text(code)
                if system := self._system(uri, kind):
                    found.append((system, code))
                elif code:
                    self._count_unmapped(uri)
        return tuple(found)

    def finish(self) -> None:
        """Adds the systems that were not mapped to the faults."""
        for uri, count in self._unmapped.items():
            advice = "If it stands for a standard system, name that under [systems] in a --mapping file."
            # Quoted in full, for the steward to copy, with nothing that a terminal would act on.
            fault = f"Codes are in the system {json.dumps(uri)}, which is not mapped. {advice}"
            self.faults[fault if uri else "Codes have no system, so they match nothing."] += count

    def _count_unmapped(self, uri: str) -> None:
        if uri in self._unmapped or len(self._unmapped) < MAX_NAMED_SYSTEMS:
            self._unmapped[uri] += 1
        else:
            self.faults["Codes are in further systems that are not mapped."] += 1

    def _matching(self, resource_type: str, codings: Codings) -> int:
        if self._wanted is None:
            return 0
        return sum(self._wanted.matching(kind, codings) for kind in PATHS[resource_type].kinds)

    def _with_referred(
        self, resource: Resource, codings: Codings, element: str, name: str
    ) -> tuple[Codings, int]:
        """With the codes of a contained Medication or Device, or else with the key of one to look for."""
        refers = elements.target(resource[element], name)
        if not refers.startswith("#"):
            return codings, key_of(name, refers)
        inner = elements.contained(resource, refers, name)
        if name == "Device":
            return codings + self.codings(inner.get("type"), "device"), 0
        own, parts = self.medication(inner)
        held = {f"#{text(member(each, 'id'))}": each for each in repeated(resource.get("contained"))}
        ingredients = (held[part] for part in set(parts) if isinstance(held.get(part), dict))
        return codings + own + tuple(coding for each in ingredients for coding in self.medication(each)[0]), 0

    def _hits(self, name: str, resource: Resource, codings: Codings) -> Sequence[_Hit]:
        bits = self.matching(name, codings)
        if name != "Observation":
            return ((bits, nan, NO_UNIT),) if bits else ()
        hits = [self._valued(bits, resource)] if bits else []
        for part in repeated(resource.get("component")):
            if bits := self.matching(name, self.codings(member(part, "code"), "measurement")):
                hits.append(self._valued(bits, part))
        return hits

    def _valued(self, bits: int, holder: Resource) -> _Hit:
        quantity = holder.get("valueQuantity")
        if type(quantity) is not dict:
            return bits, elements.number(holder.get("valueInteger")), self._units.get("", NO_UNIT)
        unit = text(quantity.get("code"))
        if not unit or unit not in self._units:
            unit = text(quantity.get("unit")) or unit
        return bits, elements.number(quantity.get("value")), self._units.get(unit, NO_UNIT)

    def _visit_codings(self, resource: Resource) -> Codings:
        classes = self.codings({"coding": resource.get("class")}, "visit")
        visits = (
            ("Visit", VISITS[code]) for system, code in classes if system == "ActCode" and code in VISITS
        )
        return (*classes, *visits, *self.codings(resource.get("type"), "visit"))

    def _encounter_of(self, resource: Resource, paths: Paths) -> tuple[float, int]:
        """The start of a contained Encounter, or else the key of one to look for among the patient's."""
        encounter = elements.target(resource.get(paths.encounter), "Encounter")
        if encounter.startswith("#"):
            return self._day(elements.contained(resource, encounter, "Encounter"), ("period",)), 0
        return nan, key_of("Encounter", encounter)

    def _day(self, resource: Resource, keys: Sequence[str]) -> float:
        for key in keys:
            date = resource.get(key)
            if type(date) is dict:
                date = date.get("start") or date.get("end")
            if type(date) is str and (day := elements.written_day(date[:10])) is not None:
                if len(date) < len("2020-01-31"):
                    self.faults["Dates give only a year or a month, so its middle day is used."] += 1
                return day
        return nan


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
