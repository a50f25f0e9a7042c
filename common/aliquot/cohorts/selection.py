"""From each patient's facts to one row or none.

Many patients are worked through at once, for speed. Every fact is placed on one line, by its patient's
number and then its day, and no look-up leaves the patient's own stretch of that line. So a row depends on
its patient's facts alone, and not on their order. No value raises or warns, and a patient who fails a
requirement costs the same work as one who passes.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from aliquot.cohorts.checking import sex_level
from aliquot.cohorts.definition import SEXES, Take
from aliquot.cohorts.facts import DIED, LAST_DAY, OPTED_OUT, PERIOD, PERSON, Facts, Wanted
from aliquot.rows import Floats, Integers
from aliquot.study import Column, Study
from aliquot.tables.parse.by_patient import Grouping
from aliquot.tables.parse.ids import Keys

# A stretch has room for the longest window on either side of every day.
_DAY_BITS, _DAY_ZERO = 22, 1 << 20
_STRETCH = 1 << _DAY_BITS


@dataclass(frozen=True)
class Selection:
    """The patients of a cohort.

    Attributes:
        patients: Their keys.
        values: For each of the study's held columns, their values: not yet rounded, nor within bounds.
        remaining: The patients with a person record; those who have not opted out; those with an index
            event; and then those who meet each of `words.criteria` and all before it. It is exact.
        orphans: The ids that have facts but no person record.
        after_death: The selected patients whose index follows their death.
        unseen_deaths: Those who died after the end of the index's observation period.
    """

    patients: Keys
    values: list[Floats]
    remaining: Integers
    orphans: int
    after_death: int
    unseen_deaths: int


@np.errstate(all="ignore")
def select(study: Study, wanted: Wanted, facts: Facts) -> Selection:
    """`facts` must hold all the facts of each patient who has any there."""
    assert study.cohort is not None
    cohort, records = study.cohort, _Records(wanted, facts)
    is_person = records.has(PERSON)
    may_be_read = is_person & ~records.has(OPTED_OUT)

    index = records.days_with(wanted.bits_of(cohort.index))
    end = records.period_end(index, cohort.observed_before)
    if not cohort.first_qualifying:
        chosen = _earliest(index >> _DAY_BITS, (end >= index) | (not cohort.first_observed))
        index, end = index[chosen], end[chosen]
    owners = index >> _DAY_BITS
    passes = may_be_read[owners]
    remaining = [is_person.sum(), may_be_read.sum(), _starts(owners[passes]).sum()]
    passes &= end >= index
    remaining.append(_starts(owners[passes]).sum())
    end = np.minimum(end, records.death()[owners])
    for rule in cohort.require:
        values, (low, high) = records.take(rule, index, end), rule.bounds
        passes &= (values >= low) & (values <= high)
        remaining.append(_starts(owners[passes]).sum())

    chosen = _earliest(owners, passes)
    index, end, passes = index[chosen], end[chosen], passes[chosen]
    columns = [
        _coded(column, records.take(column.from_, index, end))[passes]
        for column in study.columns
        if column.from_
    ]
    died = records.death()[index >> _DAY_BITS]
    return Selection(
        records.keys[index[passes] >> _DAY_BITS],
        columns,
        np.array(remaining, np.int64),
        orphans=int((~is_person).sum()),
        after_death=int((passes & (end < index)).sum()),
        unseen_deaths=int((passes & (end < died) & records.has(DIED)[index >> _DAY_BITS]).sum()),
    )


class _Records:
    """Facts in order. A *place* is a patient's number and a day, as one number."""

    def __init__(self, wanted: Wanted, facts: Facts) -> None:
        days = facts.day.astype(np.int64) + _DAY_ZERO
        grouping = Grouping(facts.patients, days.astype(np.uint64) << np.uint64(64 - _DAY_BITS))
        order, self._owners = grouping.order, grouping.patients
        self.keys = facts.patients[order[_starts(self._owners)]]
        self._wanted = wanted
        self._places = self._owners << _DAY_BITS | days[order]
        self._what, self._value, self._unit = facts.what[order], facts.value[order], facts.unit[order]
        people = self._rows(PERSON)
        years = self._places[people] % _STRETCH - _DAY_ZERO
        self._born = self._agreed(people, np.where(years > 0, years, np.nan))
        self._sex = self._agreed(people, self._value[people])
        periods = self._rows(PERIOD)
        last_days = np.nan_to_num(self._value[periods], nan=-_DAY_ZERO).clip(-_DAY_ZERO, LAST_DAY)
        ends = (self._owners[periods] << _DAY_BITS) + last_days.astype(np.int64) + _DAY_ZERO
        # An earlier patient's end lies before all of this one's days, so it covers none.
        self._period_starts, self._latest_ends = self._places[periods], np.maximum.accumulate(ends)

    def has(self, bits: int) -> NDArray[np.bool_]:
        """For each patient."""
        return np.bincount(self._owners[self._rows(bits)], minlength=len(self.keys)) > 0

    def days_with(self, bits: int) -> Integers:
        """The distinct places of these sets' events, in order."""
        places = self._places[self._rows(bits)]
        # A patient dies once, however many records say so.
        if bits & DIED:
            is_event = (self._what[self._rows(bits)] != DIED) | (places == self.death()[places >> _DAY_BITS])
            places = places[is_event]
        return places[_starts(places)]

    def death(self) -> Integers:
        """For each patient, the place of the earliest death, or else the end of the patient's stretch."""
        places = (np.arange(len(self.keys)) + 1 << _DAY_BITS) - 1
        rows = self._rows(DIED)
        np.minimum.at(places, self._owners[rows], self._places[rows])
        return places

    def period_end(self, index: Integers, before: int) -> Integers:
        """The latest end of the patient's periods that began `before` days earlier; early if none did."""
        found = np.append(0, self._latest_ends)[np.searchsorted(self._period_starts, index - before, "right")]
        return np.asarray(np.maximum(found, index >> _DAY_BITS << _DAY_BITS))

    def take(self, take: Take, index: Integers, end: Integers) -> Floats:
        """The value at each index, where follow-up lasts until `end`."""
        owners = index >> _DAY_BITS
        if take.take == "sex":
            return self._sex.take(owners)
        if take.take == "age":
            dates = (index % _STRETCH - _DAY_ZERO).astype("datetime64[D]")
            return np.asarray(dates.astype("datetime64[Y]").astype(np.int64) + 1970 - self._born[owners])
        first, last = take.days or (None, None)
        opens = owners << _DAY_BITS if first is None else index + first
        if take.in_period:
            began = np.append(self._period_starts, 0)[np.searchsorted(self._latest_ends, index)]
            opens = np.maximum(opens, np.minimum(began, index))
        closes = end if last is None else np.minimum(index + last, end)
        bits = self._wanted.bits_of(take.of)
        places, means = self._daily_means(bits, take) if take.is_measured else (self.days_with(bits), None)
        start, stop = np.searchsorted(places, opens), np.searchsorted(places, closes, "right")
        if means is not None:
            found = np.append(means, np.nan)[start if take.take == "first" else stop - 1]
            return np.where(start < stop, found, np.nan)
        if take.take == "time":
            return np.asarray(np.where(start < stop, np.append(places, 0)[start], closes) - index, np.float64)
        return np.asarray(np.clip(stop - start, 0, 1 if take.take == "any" else None), np.float64)

    def _rows(self, bits: int) -> Integers:
        return np.flatnonzero(self._what & np.uint64(bits))

    def _agreed(self, rows: Integers, values: Floats) -> Floats:
        """For each patient, the value that the rows give; missing where they give none, or several."""
        low, high = np.full((2, len(self.keys)), np.nan)
        if len(rows):
            starts = np.flatnonzero(_starts(self._owners[rows]))
            owners = self._owners[rows[starts]]
            low[owners], high[owners] = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
        return np.where(low == high, low, np.nan)

    def _daily_means(self, bits: int, take: Take) -> tuple[Integers, Floats]:
        rows = self._rows(bits)
        # The last factor is for the units that the study does not list.
        factors = np.full(len(self._wanted.units) + 1, np.nan if take.units else 1.0)
        for unit, factor in take.units:
            factors[self._wanted.units[unit]] = factor
        values = self._value[rows] * factors[self._unit[rows]]
        places, values = self._places[rows][np.isfinite(values)], values[np.isfinite(values)]
        # A sum of floats depends on its order, so each day's values are added from the least up.
        order = np.lexsort((values, places))
        is_new = _starts(places)
        days = np.cumsum(is_new) - 1
        means = np.bincount(days, values[order]) / np.bincount(days)
        return places[is_new], np.where(np.isfinite(means), means, np.nan)


def _starts(values: Integers) -> NDArray[np.bool_]:
    """True where a run of equal values starts. None is negative."""
    return np.not_equal(np.diff(values, prepend=-1), 0)


def _earliest(owners: Integers, passes: NDArray[np.bool_]) -> Integers:
    """Each patient's earliest index that passes, or else the last, whose row is made and then dropped."""
    rows = np.flatnonzero(passes | np.roll(_starts(owners), -1))
    return rows[_starts(owners[rows])]


def _coded(column: Column, values: Floats) -> Floats:
    if column.type != "category":
        return values
    places = np.array([sex_level(column, sex) for sex in (*SEXES, None)], np.float64)
    return np.asarray(places[np.nan_to_num(values, nan=len(SEXES)).astype(np.intp)])
