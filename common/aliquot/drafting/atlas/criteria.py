"""ATLAS's concept sets, criteria and groups, as a study's code sets and requirements.

A key that is not understood is refused, so nothing is dropped. JSON of the wrong shape raises LookupError,
TypeError or AttributeError, for the caller to explain.
"""

import math
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

from aliquot.cohorts.definition import DEATH, Kind
from aliquot.drafting.code_sets import LabelledSet
from aliquot.drafting.fields import one_line

Rule = dict[str, Any]
"""An entry of `require`."""

_KINDS: dict[str, Kind] = {
    "ConditionOccurrence": "condition",
    "DrugExposure": "drug",
    "ProcedureOccurrence": "procedure",
    "Measurement": "measurement",
    "Observation": "observation",
    "DeviceExposure": "device",
    "VisitOccurrence": "visit",
}
_SEXES = {8532: "female", 8507: "male"}
_MEANINGS = {
    "CorrelatedCriteria": "nested criteria",
    "EndWindow": "a window on an event's end",
    "UseEventEnd": "a window on an event's end",
    "UseIndexEnd": "a window from the index event's end",
    "RestrictVisit": "events of the same visit",
    "OccurrenceStartDate": "a range of calendar dates",
    "OccurrenceEndDate": "a range of calendar dates",
    "ValueAsNumber": "events chosen by their value",
    "ValueAsConcept": "events chosen by a coded result",
    "Unit": "events chosen by their unit",
    "First": "the first event in history, outside the entry event",
    "includeMapped": "the concepts mapped to a concept",
}
_MEMBERS = ("CriteriaList", "DemographicCriteriaList", "Groups")
_EXACTLY, _AT_MOST, _AT_LEAST = range(3)
_MAX_SET_NAME = 40


def whole(value: object) -> int:
    """Older definitions write numbers as text."""
    if isinstance(value, str) and re.fullmatch(r"-?[0-9]{1,19}", value):
        return int(value)
    if type(value) is not int or abs(value) >= 1 << 63:
        raise TypeError
    return value


def is_set(value: object) -> bool:
    """ATLAS writes an unused key as null, false or an empty list. 0 is a concept set's id."""
    return value is not None and value is not False and value not in ([], {})


def _is_empty_group(group: Any) -> bool:
    return not any(group.get(key) for key in _MEMBERS)


class Criteria:
    """Translates the parts of one definition.

    Attributes:
        sets: The code sets that have been used so far, by their new names.
        refused: Each feature that a study cannot state, with the parts of the definition that use it.
    """

    def __init__(self, concept_sets: Any, observed_before: int) -> None:
        self._concept_sets = {whole(each["id"]): each for each in concept_sets}
        if len(self._concept_sets) < len(concept_sets):
            raise TypeError
        self._observed_before = observed_before
        self._names: dict[tuple[int, Kind], str] = {}
        self._place = "the definition"
        self._refusals = 0
        self.sets: dict[str, LabelledSet] = {}
        self.refused: dict[str, list[str]] = {}

    @contextmanager
    def within(self, place: str) -> Iterator[None]:
        outer, self._place = self._place, place
        yield
        self._place = outer

    def refuse(self, feature: str) -> None:
        self._refusals += 1
        if self._place not in (places := self.refused.setdefault(feature, [])):
            places.append(self._place)

    def refuse_others(self, element: Any, understood: Collection[str]) -> None:
        for key, value in element.items():
            if key not in understood and is_set(value):
                meaning = "source concepts" if key.endswith("SourceConcept") else _MEANINGS.get(key)
                self.refuse(f"{meaning or 'the setting'} ({one_line(key)})")

    def unused_sets(self) -> list[str]:
        used = {number for number, _ in self._names}
        return [_title(each) for number, each in self._concept_sets.items() if number not in used]

    def events(self, criterion: Any, understood: Collection[str] = ()) -> str:
        """The name of the code set of a criterion's events. The caller sees to the `understood` keys."""
        if len(criterion) != 1:
            raise TypeError
        ((domain, settings),) = criterion.items()
        if domain != "Death" and domain not in _KINDS:
            self.refuse(f"events of this type ({one_line(domain)})")
            return ""
        # A flag that turns a list of types around does nothing alone, and the list is refused.
        idle = [key for key in settings if key.endswith("TypeExclude")]
        idle += ["CorrelatedCriteria"] if _is_empty_group(settings.get("CorrelatedCriteria") or {}) else []
        self.refuse_others(settings, ["CodesetId", *idle, *understood])
        number = settings.get("CodesetId")
        if domain == "Death":
            if number is not None:
                self.refuse("a cause of death (CodesetId)")
            return DEATH
        if number is not None:
            return self._code_set(whole(number), _KINDS[domain])
        if not any(key.endswith("SourceConcept") and is_set(value) for key, value in settings.items()):
            self.refuse("events of any concept (no CodesetId)")
        return ""

    def group(self, group: Any) -> list[Rule]:
        """Requirements that all hold just when the group does. An empty group always holds."""
        self.refuse_others(group, ("Type", "Count", *_MEMBERS))
        before = self._refusals
        members = [
            *map(self._counted, group.get("CriteriaList") or ()),
            *map(self._demographic, group.get("DemographicCriteriaList") or ()),
            *map(self.group, group.get("Groups") or ()),
        ]
        if not members or self._refusals > before:
            return []
        kind = group["Type"].upper()
        count = {"ALL": len(members), "ANY": 1}.get(kind) or whole(group["Count"])
        if kind in ("ALL", "ANY", "AT_LEAST") and count == len(members):
            return [rule for member in members for rule in member]
        if all(len(member) == 1 and member[0]["take"] == "any" for member in members):
            rules = [rule for (rule,) in members]
            if kind == "AT_MOST" and count == 0:
                return [_opposite(rule) for rule in rules]
            is_alike = all({**rule, "of": None} == {**rules[0], "of": None} for rule in rules)
            if kind in ("ANY", "AT_LEAST") and count == 1 and is_alike and "max" not in rules[0]:
                return [rules[0] | {"of": list(dict.fromkeys(name for rule in rules for name in rule["of"]))}]
        self.refuse(f"a choice among different criteria ({one_line(kind)})")
        return []

    def person(self, settings: Any) -> list[Rule]:
        """What the keys Age and Gender ask."""
        rules = self._age(settings["Age"]) if is_set(settings.get("Age")) else []
        if sexes := {_SEXES.get(whole(each["CONCEPT_ID"])) for each in settings.get("Gender") or ()}:
            if None in sexes:
                self.refuse("a gender other than female or male (Gender)")
            rules.append({"take": "sex"} | ({"equals": sexes.pop()} if len(sexes) == 1 else {}))
        return rules

    def _demographic(self, settings: Any) -> list[Rule]:
        self.refuse_others(settings, ("Age", "Gender"))
        return self.person(settings)

    def _age(self, limit: Any) -> list[Rule]:
        value, operator = whole(limit["Value"]), limit["Op"]
        bounds = {
            "lt": {"max": value - 1},
            "lte": {"max": value},
            "eq": {"min": value, "max": value},
            "gte": {"min": value},
            "gt": {"min": value + 1},
        }.get(operator)
        if operator == "bt":
            bounds = {"min": value, "max": whole(limit["Extent"])}
        if bounds is None:
            self.refuse(f"an age outside a range (Op {one_line(operator)})")
        return [{"take": "age", **(bounds or {})}]

    def _counted(self, entry: Any) -> list[Rule]:
        self.refuse_others(entry, ("Criteria", "StartWindow", "Occurrence", "IgnoreObservationPeriod"))
        events = {"of": [self.events(entry["Criteria"])], **self._window(entry)}
        occurrence = entry["Occurrence"]
        self.refuse_others(occurrence, ("Type", "Count", "IsDistinct", "CountColumn"))
        count = whole(occurrence["Count"])
        bounds = {_EXACTLY: (count, count), _AT_MOST: (0, count), _AT_LEAST: (count, math.inf)}
        least, most = bounds[whole(occurrence["Type"])]
        if most == 0:
            return [{"take": "any", **events, "max": False}]
        if least <= 1 and most == math.inf:
            return [{"take": "any", **events}] if least == 1 else []
        if not occurrence.get("IsDistinct") or occurrence.get("CountColumn") != "START_DATE":
            self.refuse("a count of records or concepts, where a study counts days (Occurrence)")
        return [{"take": "count", **events, "min": least} | ({"max": most} if most < math.inf else {})]

    def _window(self, entry: Any) -> dict[str, Any]:
        window = entry["StartWindow"]
        self.refuse_others(window, ("Start", "End"))
        first, last = (
            whole(end["Coeff"]) * (math.inf if end.get("Days") is None else whole(end["Days"]))
            for end in (window["Start"], window["End"])
        )
        if not first <= last or first == math.inf or last == -math.inf:
            self.refuse("a window that ends before it starts (StartWindow)")
        if not entry.get("IgnoreObservationPeriod"):
            return {"days": [first, last]} | ({"in_period": True} if first < -self._observed_before else {})
        if last > 0:
            self.refuse("events after the observation period (IgnoreObservationPeriod)")
        return {"days": [first, last]}

    def _code_set(self, number: int, kind: Kind) -> str:
        if (number, kind) not in self._names:
            concept_set = self._concept_sets[number]
            name = self._names[number, kind] = self._new_name(_title(concept_set), kind)
            with self.within(f"the concept set {_title(concept_set)!r}"):
                self.sets[name] = self._translated(concept_set, kind)
        return self._names[number, kind]

    def _new_name(self, title: str, kind: Kind) -> str:
        stem = "_".join(re.findall(r"[a-z0-9]+", title.lower()))
        if len(stem) > _MAX_SET_NAME:
            stem = stem[: _MAX_SET_NAME + 1].rpartition("_")[0] or stem[:_MAX_SET_NAME]
        stem = stem if stem[:1].isalpha() else f"{kind}_{stem}".rstrip("_")
        names = (stem, f"{stem}_{kind}", *(f"{stem}_{kind}_{n}" for n in range(2, len(self.sets) + 3)))
        return next(name for name in names if name != DEATH and name not in self.sets)

    def _translated(self, concept_set: Any, kind: Kind) -> LabelledSet:
        # Each code, and whether it stands for its descendants too.
        included: dict[str, bool] = {}
        excluded: dict[str, bool] = {}
        labels = {}
        for item in concept_set["expression"]["items"]:
            self.refuse_others(item, ("concept", "isExcluded", "includeDescendants"))
            concept, codes = item["concept"], excluded if item.get("isExcluded") else included
            code = f"OMOP:{whole(concept['CONCEPT_ID'])}"
            codes[code] = codes.get(code, False) or bool(item.get("includeDescendants"))
            labels[code] = _label(concept)
        if "OMOP:0" in labels:
            self.refuse("records that were not mapped (concept 0)")
        if any(included[code] and not excluded[code] for code in included.keys() & excluded.keys()):
            self.refuse("a concept's descendants without the concept itself (isExcluded)")
        elif included.keys() <= excluded.keys():
            self.refuse("a concept set that includes nothing (items)")
        included = {code: below for code, below in included.items() if code not in excluded}
        below = included | excluded
        exact = [code for code in below if not below[code]] if any(below.values()) else []
        return LabelledSet(
            kind, list(included), list(excluded), any(below.values()), exact, labels, _title(concept_set)
        )


def _opposite(rule: Rule) -> Rule:
    rest = {key: value for key, value in rule.items() if key != "max"}
    return rest if "max" in rule else rest | {"max": False}


def _title(concept_set: Any) -> str:
    return one_line(str(concept_set.get("name") or concept_set["id"]))


def _label(concept: Any) -> str:
    system, code, name = (concept.get(key) for key in ("VOCABULARY_ID", "CONCEPT_CODE", "CONCEPT_NAME"))
    return " ".join([f"{system}:{code}" if system and code else "", str(name or "")])
