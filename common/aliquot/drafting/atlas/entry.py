"""Each patient's first entry into an ATLAS cohort, as a study's [cohort] and [codes]."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aliquot import limits
from aliquot.cohorts.definition import DEATH
from aliquot.drafting.atlas.criteria import Criteria, Rule, is_set, whole
from aliquot.drafting.code_sets import LabelledSet
from aliquot.drafting.fields import one_line
from aliquot.errors import StudyError

_PLACES_SHOWN = 3
_KEYS = (
    *("ConceptSets", "PrimaryCriteria", "AdditionalCriteria", "QualifiedLimit", "InclusionRules"),
    *("ExpressionLimit", "CensorWindow"),
    # These change neither who enters nor when.
    *("EndStrategy", "CensoringCriteria", "CollapseSettings", "Title", "cdmVersionRange"),
)


class Refused(StudyError):
    """A definition uses `features` that a study cannot state."""

    def __init__(self, path: Path, features: dict[str, list[str]]) -> None:
        lines = [f"- {feature}, in {_some(places)}" for feature, places in features.items()]
        advice = "Change the definition in ATLAS, or write the study's [cohort] by hand."
        super().__init__("\n".join([f"{path} uses what a study cannot state:", *lines, advice]))
        self.features = list(features)


@dataclass(frozen=True)
class Entry:
    """A definition in a study's terms.

    Attributes:
        cohort: The keys of [cohort], but for `require`.
        require: Each requirement, with the part of the definition that it comes from.
        notes: How the study differs from the definition.
    """

    title: str
    cohort: dict[str, Any]
    require: list[tuple[Rule, str]]
    sets: dict[str, LabelledSet]
    notes: list[str]


def is_definition(document: object) -> bool:
    """As ATLAS exports it, or as its web API gives it, under `expression`."""
    return isinstance(document, dict) and bool(
        {"PrimaryCriteria", "ConceptSets", "expression"} & set(document)
    )


def translate(document: Any, path: Path) -> Entry:
    try:
        definition = document.get("expression", document)
        definition = json.loads(definition) if isinstance(definition, str) else definition
        title = one_line(str(document.get("name") or definition.get("Title") or ""))
        return _entry(definition, title, path)
    except (LookupError, TypeError, AttributeError, ValueError, RecursionError) as error:
        lacks = (
            f": {one_line(repr(error.args[0]))} is missing or unknown" if isinstance(error, KeyError) else ""
        )
        raise StudyError(
            f"{path} is not a whole ATLAS cohort definition{lacks}. In ATLAS, open the cohort's Export tab, "
            "and save what JSON shows."
        ) from None


def _entry(definition: Any, title: str, path: Path) -> Entry:
    primary = definition["PrimaryCriteria"]
    before, after = (whole(primary["ObservationWindow"].get(key) or 0) for key in ("PriorDays", "PostDays"))
    criteria = Criteria(definition.get("ConceptSets") or [], before)
    criteria.refuse_others(definition, _KEYS)
    if any(map(is_set, (definition.get("CensorWindow") or {}).values())):
        criteria.refuse("a range of calendar dates (CensorWindow)")
    if any(
        whole(each.get("Offset") or 0) < 0 for each in (definition.get("EndStrategy") or {}).values() if each
    ):
        criteria.refuse("an exit that can come before the entry (EndStrategy)")

    with criteria.within(place := "the entry event"):
        criteria.refuse_others(primary, ("CriteriaList", "ObservationWindow", "PrimaryCriteriaLimit"))
        index, is_first_ever, rules = _index(criteria, primary["CriteriaList"])
    if after:
        rules.append({"take": "time", "of": [DEATH], "days": [0, after], "min": after})
    # ATLAS narrows a patient's events in three stages, and may keep only the first after each.
    stages = [([(rule, place) for rule in rules], _limit(primary.get("PrimaryCriteriaLimit")))]
    if (additional := definition.get("AdditionalCriteria")) is not None:
        with criteria.within(place := "the entry's restrictions"):
            rules = criteria.group(additional)
        stages.append(([(rule, place) for rule in rules], _limit(definition.get("QualifiedLimit"))))
    included = []
    for number, inclusion in enumerate(definition.get("InclusionRules") or (), 1):
        name = one_line(str(inclusion.get("name") or ""))
        with criteria.within(place := f"inclusion rule {number}" + f" ({name})" * bool(name)):
            included += [(rule, place) for rule in criteria.group(inclusion["expression"])]
    stages.append((included, _limit(definition.get("ExpressionLimit"))))

    choice = {} if is_first_ever else _choice(criteria, stages)
    require = [each for stage, _ in stages for each in stage]
    if len(criteria.sets) > limits.MAX_CODE_SETS or len(require) > limits.MAX_REQUIREMENTS:
        criteria.refuse(f"more than {limits.MAX_CODE_SETS} code sets or {limits.MAX_REQUIREMENTS} criteria")
    if criteria.refused:
        raise Refused(path, criteria.refused)
    has_later = not is_first_ever and all(limit == "all" for _, limit in stages)
    notes = _notes(
        definition, criteria, has_later=has_later, looks_at_events=any("of" in rule for rule, _ in require)
    )
    return Entry(title, {"index": index, "observed_before": before, **choice}, require, criteria.sets, notes)


def _limit(limit: Any) -> str:
    kind = ((limit or {}).get("Type") or "First").lower()
    if kind not in ("first", "all", "last"):
        raise KeyError(kind)
    return str(kind)


def _index(criteria: Criteria, entries: Any) -> tuple[list[str], bool, list[Rule]]:
    """The code sets, whether only the first event in history counts, and what it asks of age and sex."""
    if not entries:
        raise KeyError("CriteriaList")
    names = list(dict.fromkeys(criteria.events(entry, ("First", "Age", "Gender")) for entry in entries))
    settings = [each for entry in entries for each in entry.values()]
    firsts = {bool(each.get("First")) for each in settings}
    # The first of each of several is not the first of them all: one may be observed and another not.
    if True in firsts and (len(names) > 1 or len(firsts) > 1):
        criteria.refuse("the first in history of each of several entry events (First)")
    rules = [criteria.person(each) for each in settings]
    if any(each != rules[0] for each in rules):
        criteria.refuse("entry events with different ages or genders (Age, Gender)")
    return names, True in firsts, rules[0]


def _choice(criteria: Criteria, stages: list[tuple[list[tuple[Rule, str]], str]]) -> dict[str, bool]:
    """Whether the earliest event is taken after every requirement, or before any. Sex fits either."""
    chosen_at = next((place for place, (_, limit) in enumerate(stages) if limit != "all"), len(stages) - 1)
    if stages[chosen_at][1] == "last":
        criteria.refuse("the latest event (a limit of Last)")
    narrows = [any(rule["take"] != "sex" for rule, _ in rules) for rules, _ in stages]
    if not any(narrows[chosen_at + 1 :]):
        return {"first_qualifying": True}
    if any(narrows[: chosen_at + 1]):
        criteria.refuse("criteria both before and after the limit to the earliest event")
    return {"first_observed": True}


def _notes(definition: Any, criteria: Criteria, *, has_later: bool, looks_at_events: bool) -> list[str]:
    notes = []
    if has_later:
        notes.append("In ATLAS a patient can enter this cohort again. The study takes the first entry only.")
    exits = [key for key in ("EndStrategy", "CensoringCriteria") if is_set(definition.get(key))]
    if exits:
        notes.append(
            f"The definition's exit ({' and '.join(exits)}) is not used. It does not change who enters. "
            "In the study, follow-up lasts until the observation period ends or the patient dies."
        )
    if looks_at_events:
        notes.append(
            "A requirement sees no day after a patient's death, while ATLAS sees the whole observation "
            "period. The two differ only where a period goes on after the death."
        )
    if unused := criteria.unused_sets():
        notes.append(f"Concept sets that do not decide entry are left out: {', '.join(map(repr, unused))}.")
    return notes


def _some(places: list[str]) -> str:
    more = len(places) - _PLACES_SHOWN
    return "; ".join(places[:_PLACES_SHOWN]) + f"; and {more} more" * (more > 0)
