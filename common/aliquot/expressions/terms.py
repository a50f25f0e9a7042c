"""A checked expression, and its evaluation.

A study's column has one kind. A file's column has none until its use gives it one, and `a - b` leaves two
open: numbers and dates. Such a term is computed in each way, and a row takes the first that gives it a value.
So no row has a say in how another is read.
"""

import functools
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from aliquot.expressions.kinds import KINDS, Floats, Kind, Read, Texts, Values, legal
from aliquot.expressions.operations import Form, number_unless_date


@dataclass(frozen=True, eq=False)
class Term:
    """A column, or else the `forms` in which a function may apply to its `arguments`."""

    written: str
    kinds: tuple[Kind, ...]
    column: str | None = None
    forms: tuple[Form, ...] = ()
    arguments: tuple["Term", ...] = ()
    levels: tuple[str, ...] | None = None
    """Every text that it can give, unless that depends on a file."""

    def taken_as(self, kind: Kind) -> Kind | None:
        """Its own kind that serves where this one is wanted. True counts as 1."""
        if kind in self.kinds:
            return kind
        return "boolean" if kind == "number" and "boolean" in self.kinds else None

    def _needs(self, wanted: Collection[Kind]) -> Iterator[tuple["Term", list[Kind]]]:
        for place, argument in enumerate(self.arguments):
            needed = {argument.taken_as(form.takes[place]) for form in self.forms if form.gives in wanted}
            yield argument, [kind for kind in KINDS if kind in needed]

    def reads(self, wanted: Collection[Kind]) -> Iterator[tuple[str, Kind]]:
        if self.column is not None:
            yield from ((self.column, kind) for kind in wanted)
        for argument, needed in self._needs(wanted):
            yield from argument.reads(needed)

    def evaluate(self, wanted: Collection[Kind], read: Read) -> dict[Kind, Values]:
        if self.column is not None:
            cells = {kind: _legal(read(self.column, kind), kind) for kind in wanted}
            numbers, dates = cells.get("number"), cells.get("date")
            if isinstance(numbers, np.ndarray) and isinstance(dates, np.ndarray):
                cells["number"] = number_unless_date(numbers, dates)
            return cells
        given = [argument.evaluate(needed, read) for argument, needed in self._needs(wanted)]

        def compute(form: Form) -> Values:
            arguments = zip(self.arguments, given, form.takes, strict=True)
            result = form.compute(*(values[term.taken_as(kind) or kind] for term, values, kind in arguments))
            return result if form.gives == "boolean" else _legal(result, form.gives)

        return {
            kind: functools.reduce(_first_given, (compute(form) for form in self.forms if form.gives == kind))
            for kind in wanted
        }


def _legal(values: Values, kind: Kind) -> Values:
    return values if isinstance(values, Texts) else legal(np.asarray(values, dtype=np.float64), kind)


def _first_given(first: Values, second: Values) -> Floats:
    assert not isinstance(first, Texts)
    assert not isinstance(second, Texts)
    return np.where(np.isnan(first), second, first)
