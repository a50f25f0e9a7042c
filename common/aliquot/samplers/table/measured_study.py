"""A study whose columns are tied together, as the plain columns that a site measures.

An `equals` column is left out, a column with `after` becomes its gap, and a survival time and its events
become one `FollowUp`. Rows are translated one at a time, which is all that docs/proofs/table.md needs.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from aliquot.rows import Floats, legal_codes, legalise
from aliquot.samplers.table.cells import FollowUp, lattice_of
from aliquot.structure import Structure, Values
from aliquot.study import Column, Study

# Of a step. Keeps a value that lies on a point there, whatever the rounding of floats.
_SLACK = 1e-6
_TIES = dict.fromkeys(["equals", "only_if", "after", "max_gap"])


class Part:
    """One measured column and the study's columns that it stands for. This one stands for itself."""

    def __init__(self, column: Column) -> None:
        self.names: tuple[str, ...] = (column.name,)
        self.needs: tuple[str, ...] = ()
        """The study's other columns that a translation reads."""
        self.measured = column.model_copy(update=_TIES)

    def from_real(self, values: Values) -> Floats:
        """NaN where a row has nothing to tell."""
        return values[self.names[0]]

    def from_sent(self, values: Values) -> Floats:
        """Undoes `to_sent` exactly."""
        return self.from_real(values)

    def to_pooled(self, codes: Floats, values: Values) -> dict[str, Floats]:
        return {self.names[0]: codes}

    def to_sent(self, codes: Floats, values: Values) -> dict[str, Floats]:
        return self.to_pooled(codes, values)

    def fits(self, codes: Floats, values: Values) -> np.ndarray:
        """Where `to_pooled` has no need to clamp."""
        return np.ones(1, dtype=np.bool_)


class GapPart(Part):
    """A column with `after`, as the number of its own steps from the first point not below that column."""

    def __init__(self, column: Column, steps: int) -> None:
        self.names, self.needs, self.lattice = (column.name,), (str(column.after),), lattice_of(column)
        # Two dates can be years apart by their bounds, and are mostly days apart.
        scale = "log" if column.type == "date" and column.max_gap is None else column.scale
        self.measured = _counted(Column, column.name, steps, nullable=column.nullable, scale=scale)

    @classmethod
    def of(cls, column: Column, base: Column) -> Part:
        """The column itself is measured where its range is much the narrower, as for a visit after birth."""
        lattice = lattice_of(column)
        longest = min(column.max_gap or math.inf, column.upper - base.lower) / 10.0**lattice.exponent
        if not 1 <= longest + _SLACK < 2 * lattice.size:
            return Part(column)
        return cls(column, min(math.floor(longest + _SLACK), lattice.size - 1))

    def _start(self, values: Values) -> Floats:
        return np.ceil(values[self.needs[0]] / 10.0**self.lattice.exponent - _SLACK) - self.lattice.first

    def _points(self, values: Values) -> Floats:
        points = self.lattice.points(values[self.names[0]])
        return np.where(points == self.lattice.size, np.nan, points)

    def _codes(self, points: Floats) -> dict[str, Floats]:
        points = np.nan_to_num(points.clip(0, self.lattice.size - 1), nan=self.lattice.size).astype(np.int64)
        return {self.names[0]: legal_codes(self.lattice.column, self.lattice.codes(points))}

    def from_real(self, values: Values) -> Floats:
        gaps = np.maximum(self._points(values) - self._start(values), 0)
        return np.where(values[self.names[0]] >= values[self.needs[0]], gaps, np.nan)

    def to_pooled(self, codes: Floats, values: Values) -> dict[str, Floats]:
        return self._codes(self._start(values) + codes)

    def fits(self, codes: Floats, values: Values) -> np.ndarray:
        points = self._start(values) + codes
        return np.isnan(codes) | ((points >= 0) & (points < self.lattice.size))

    def to_sent(self, codes: Floats, values: Values) -> dict[str, Floats]:
        """Past its max the column starts again at its min, since clamping would lose the measured gap."""
        return self._codes((self._sent_start(values) + codes) % self.lattice.size)

    def from_sent(self, values: Values) -> Floats:
        return (self._points(values) - self._sent_start(values)) % self.lattice.size

    def _sent_start(self, values: Values) -> Floats:
        return np.nan_to_num(self._start(values)) % self.lattice.size


class FollowUpPart(Part):
    """A survival time and its events. It comes out missing only if all of them can."""

    def __init__(self, time: Column, events: Sequence[Column]) -> None:
        self.names, self.needs = (time.name, *(event.name for event in events)), ()
        self.times, self.endings = lattice_of(time), len(events) + 1
        self.measured = _counted(
            FollowUp,
            time.name,
            self.endings * self.times.size - 1,
            nullable=all(column.nullable for column in (time, *events)),
            time=time.model_copy(update={"nullable": False}),
            endings=self.endings,
        )

    def from_real(self, values: Values) -> Floats:
        points = self.times.points(values[self.names[0]])
        events = np.array([values[name] for name in self.names[1:]])
        happened = (events == 1).sum(axis=0)
        known = (points < self.times.size) & ((happened == 1) | (events == 0).all(axis=0))
        endings = np.where(happened, np.argmax(events == 1, axis=0), self.endings - 1)
        return np.where(known, endings * self.times.size + points, np.nan)

    def to_pooled(self, codes: Floats, values: Values) -> dict[str, Floats]:
        endings, points = np.divmod(np.nan_to_num(codes).astype(np.int64), self.times.size)
        time = legal_codes(self.times.column, self.times.codes(points))
        columns = [time, *(endings == ending for ending in range(self.endings - 1))]
        gaps = np.isnan(codes)
        return {name: np.where(gaps, np.nan, own) for name, own in zip(self.names, columns, strict=True)}


def _counted(kind: type[Column], name: str, most: int, **keys: Any) -> Column:
    """Not validated: a count of points may pass the limit on a study's own integers."""
    return kind.model_construct(name=name, type="integer", min=0, max=most, **keys)


@lru_cache(maxsize=32)
def _parts_of(structure: Structure) -> list[Part]:
    columns, parts = structure.columns, list[Part]()
    events = {event for own in structure.events.values() for event in own}
    for name, column in columns.items():
        if name in structure.events:
            parts.append(FollowUpPart(column, [columns[event] for event in structure.events[name]]))
        elif column.after is not None:
            parts.append(GapPart.of(column, columns[column.after]))
        elif name not in events and name not in structure.formulas:
            parts.append(Part(column))
    return parts


class MeasuredStudy(Study):
    """Has one column for each of `parts`. Its digest and its cap on rows are those of `declared`."""

    declared: Study

    @property
    def digest(self) -> str:
        return self.declared.digest

    @property
    def row_cap(self) -> int:
        return self.declared.row_cap

    @property
    def parts(self) -> list[Part]:
        return _parts_of(self.declared.structure)

    @np.errstate(all="ignore")
    def from_real(self, rows: Floats) -> Floats:
        """A site's own rows, whatever they hold. Each row's result depends on that row alone."""
        structure = self.declared.structure
        values = structure.by_name(structure.settled(rows))
        return np.array([part.from_real(values) for part in self.parts]).T

    @np.errstate(all="ignore")
    def from_sent(self, rows: Floats) -> Floats:
        values = self.declared.structure.by_name(rows)
        return legalise(self, np.array([part.from_sent(values) for part in self.parts]).T)

    def to_sent(self, rows: Floats) -> Floats:
        return self._declared_rows(rows, sent=True)

    def to_pooled(self, rows: Floats) -> Floats:
        return self._declared_rows(rows, sent=False)

    @np.errstate(all="ignore")
    def _declared_rows(self, rows: Floats, *, sent: bool) -> Floats:
        structure, values = self.declared.structure, dict[str, Floats]()
        owners = {
            name: (part, codes) for part, codes in zip(self.parts, rows.T, strict=True) for name in part.names
        }
        for name in structure.order:
            if name in structure.formulas:
                codes, column = structure.compute(name, values), structure.columns[name]
                # Only a sent row can have a gap here that the column does not allow.
                values[name] = codes if column.nullable else np.nan_to_num(codes, nan=column.lower)
            elif name not in values:
                part, codes = owners[name]
                values |= part.to_sent(codes, values) if sent else part.to_pooled(codes, values)
        return legalise(self.declared, np.array([values[name] for name in structure.columns]).T)


@lru_cache(maxsize=32)
def _measured(study: Study) -> MeasuredStudy:
    parts = _parts_of(study.structure)
    outcome = next((part.measured.name for part in parts if study.outcome in part.names), None)
    keys: dict[str, Any] = {"rules": (), "survival": (), "where": None, "outcome": outcome, "declared": study}
    keys["columns"] = tuple(part.measured for part in parts)
    return MeasuredStudy.model_construct(**(dict(study) | keys))


def measured_study(study: Study) -> Study:
    """The study itself, unless it ties columns together."""
    return _measured(study) if study.structure_keys else study
