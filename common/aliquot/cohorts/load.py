"""A source of cohorts as the rows that a sampler takes."""

from collections.abc import Iterable, Iterator
from contextlib import closing

from aliquot.cohorts.facts import Facts, Wanted
from aliquot.cohorts.selection import Selection, select
from aliquot.study import Study
from aliquot.tables.arrays import to_numpy
from aliquot.tables.parse.by_patient import ByPatient

_COLUMNS = ("what", "day", "value", "unit")


def selections(study: Study, wanted: Wanted, batches: Iterable[Facts]) -> Iterator[Selection]:
    """The cohort in parts, from facts in any order. Memory holds one share of the patients at a time."""
    with closing(ByPatient()) as patients:
        for facts in batches:
            patients.add(facts.patients, {name: getattr(facts, name) for name in _COLUMNS})
        for keys, share in patients.shares():
            yield select(study, wanted, Facts(keys, *(to_numpy(share[name]) for name in _COLUMNS)))
