"""The keys that tie a study's columns together: checked once, and then evaluated on arrays of codes."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from graphlib import CycleError, TopologicalSorter

import numpy as np
from numpy.typing import NDArray

from aliquot import limits
from aliquot.expressions import Expression, ExpressionError, Type
from aliquot.rows import Floats, legal_codes
from aliquot.study import Column, Survival

Values = Mapping[str, Floats]
"""Codes by column. The arrays broadcast together."""
Flags = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Check:
    """Something that every pooled row keeps to."""

    text: str
    """What the study calls it."""
    names: tuple[str, ...]
    holds: Callable[[Values], Flags]
    if_broken: str = ""
    """What becomes of a site's own row that breaks it, where the site should know."""


class Structure:
    """Raises ValueError for keys that are misused.

    Attributes:
        columns: By name, in the study's order.
        formulas: Each `equals`, by its column.
        conditions: Each `only_if`, by its column.
        rules: The study's rules.
        events: For each survival time, its events.
        order: The columns, each after those that its own keys name.
        checks: The rules, and all that the other keys imply.
        operations: The cost of all the expressions for one row.
    """

    def __init__(self, columns: Sequence[Column], rules: Sequence[str], survival: Sequence[Survival]) -> None:
        self.columns = {column.name: column for column in columns}
        self._types = {column.name: column.expression_type for column in columns}
        self.operations = 0
        self.formulas = {
            each.name: self._parse(f"column {each.name!r}: equals", each.equals, each.expression_type)
            for each in columns
            if each.equals is not None
        }
        self.conditions = {
            each.name: self._parse(f"column {each.name!r}: only_if", each.only_if, "boolean")
            for each in columns
            if each.only_if is not None
        }
        self.rules = [self._parse(f"rule {number}", text, "boolean") for number, text in enumerate(rules, 1)]
        for column in columns:
            self._check_after(column)
        self.events = self._events(survival)
        self.order = self._order()
        self._inputs: dict[str, frozenset[str]] = {}
        for name in self.order:
            self._inputs[name] = self.inputs(self.needs(name) if name in self.formulas else ()) | {name}
        self.checks = list(self._checks())

    def needs(self, name: str) -> list[str]:
        """The columns that this one's own keys name."""
        expressions = filter(None, [self.formulas.get(name), self.conditions.get(name)])
        return [
            *(used for each in expressions for used in each.names),
            *filter(None, [self.columns[name].after]),
        ]

    def inputs(self, names: Iterable[str]) -> frozenset[str]:
        """These columns, and all from which `equals` computes them."""
        return frozenset().union(*(self._inputs[name] for name in names))

    def sources(self, names: Iterable[str]) -> frozenset[str]:
        """The sampled columns that decide these."""
        return self.inputs(names).difference(self.formulas)

    def compute(self, name: str, values: Values) -> Floats:
        """An `equals` column, from the columns that it needs."""
        codes = legal_codes(self.columns[name], np.atleast_1d(self.formulas[name].evaluate(values)))
        return np.where(self.applies(name, values), codes, np.nan)

    def applies(self, name: str, values: Values) -> Flags:
        """Where the column's `only_if`, if it has one, is true."""
        return np.equal(self.conditions[name].evaluate(values) if name in self.conditions else np.ones(1), 1)

    def completed(self, values: Values, names: Iterable[str]) -> Values:
        """`values`, with the `equals` columns among `names` computed from their sources."""
        wanted, complete = self.inputs(names), dict(values)
        for name in self.order:
            if name in self.formulas and name in wanted:
                complete[name] = self.compute(name, complete)
        return complete

    def by_name(self, rows: Floats) -> dict[str, Floats]:
        return dict(zip(self.columns, rows.T, strict=True))

    def as_rows(self, values: Values) -> Floats:
        """Whole rows, from the values of the sampled columns."""
        complete = self.completed(values, self.formulas)
        return np.array([complete[name] for name in self.columns]).T

    def settled(self, rows: Floats) -> Floats:
        """A site's own rows, rounded and bounded, with `equals` computed and `only_if` applied.

        Whatever they hold, nothing raises or warns, and each row's result depends on that row alone.
        """
        values = self.by_name(rows)
        with np.errstate(all="ignore"):
            for name in self.order:
                if name in self.formulas:
                    values[name] = self.compute(name, values)
                else:
                    codes = legal_codes(self.columns[name], values[name])
                    values[name] = np.where(self.applies(name, values), codes, np.nan)
        return np.array(list(values.values())).T

    def kept(self, checks: Sequence[Check], values: Values) -> list[Flags]:
        """Where each check holds. `values` needs only the sources of their columns."""
        complete = self.completed(values, (name for check in checks for name in check.names))
        return [check.holds(complete) for check in checks]

    def _parse(self, key: str, text: str, wanted: Type) -> Expression:
        try:
            expression = Expression(text, self._types, wanted)
        except ExpressionError as error:
            raise ValueError(f"{key}: {error}") from None
        if not expression.names:
            raise ValueError(f"{key}: uses no column; name one, or remove it")
        self.operations += max(expression.operations, 1)
        if self.operations > limits.MAX_STRUCTURE_OPERATIONS:
            raise ValueError(
                f"its rules, equals and only_if have more than the limit of "
                f"{limits.MAX_STRUCTURE_OPERATIONS:,} operations in all; simplify or remove some"
            )
        return expression

    def _check_after(self, column: Column) -> None:
        if column.after is None:
            return
        key, base = f"column {column.name!r}: after", self.columns.get(column.after)
        if base is None:
            raise ValueError(f"{key}: {column.after!r} is not a column; name one or remove the key")
        if base.expression_type != column.expression_type:
            raise ValueError(f"{key}: {base.name!r} is not a {column.expression_type} too; name one that is")
        if base.nullable and not column.nullable:
            raise ValueError(
                f"{key}: the column is missing wherever {base.name!r} is; set nullable = true here, "
                "or false there"
            )

    def _events(self, survival: Sequence[Survival]) -> dict[str, tuple[str, ...]]:
        events: dict[str, tuple[str, ...]] = {}
        for pair in survival:
            self._check_paired("time", pair.time, ("integer", "real"))
            self._check_paired("event", pair.event, ("boolean",))
            if any(pair.event in own for own in events.values()):
                raise ValueError(f"survival: the event {pair.event!r} is in two pairs; keep one")
            events[pair.time] = (*events.get(pair.time, ()), pair.event)
            if len(events[pair.time]) > limits.MAX_COMPETING_EVENTS:
                raise ValueError(
                    f"survival: the time {pair.time!r} has more than the limit of "
                    f"{limits.MAX_COMPETING_EVENTS} events; merge the rarest"
                )
        return events

    def _check_paired(self, role: str, name: str, types: Sequence[str]) -> None:
        key, column = f"survival: the {role} {name!r}", self.columns.get(name)
        if column is None:
            raise ValueError(f"{key} is not a column; name one")
        if column.type not in types:
            raise ValueError(
                f"{key} must be {' or '.join(types)}, not {column.type}; change its type, and let a site's "
                "mapping compute it if need be"
            )
        if column.equals is not None:
            raise ValueError(f"{key} is sampled, so it cannot have equals; move that to the sites' mappings")
        if column.only_if is not None or column.after is not None:
            raise ValueError(f"{key} cannot have only_if or after; write a rule, such as relapse <= death")

    def _order(self) -> list[str]:
        try:
            return list(TopologicalSorter({name: self.needs(name) for name in self.columns}).static_order())
        except CycleError as error:
            circle = ", which needs ".join(map(repr, reversed(error.args[1][-6:])))
            raise ValueError(
                f"equals, only_if and after go round in a circle: {circle}; remove one of these keys"
            ) from None

    def _checks(self) -> Iterable[Check]:
        for rule in self.rules:
            fate = "Such rows count as they are, but the pool has none, so it fits them less well."
            yield Check(f"the rule {rule.shown}", rule.names, partial(_not_false, rule), fate)
        for time, events in self.events.items():
            if len(events) > 1:
                fate = "A time with two events counts as a gap in the time and in its events."
                yield Check(f"the competing events of {time!r}", events, partial(_at_most_one, events), fate)
        for name, column in self.columns.items():
            if column.after is not None:
                fate = f"A value before {column.after!r}, or without it, counts as a gap."
                fate += " A later one than max_gap allows is lowered." * bool(column.max_gap)
                yield Check(f"after for {name!r}", (name, column.after), partial(_follows, column), fate)
            if name in self.formulas:
                if not column.nullable:
                    self._check_never_missing(name)
                    yield Check(f"equals for {name!r}", (name,), partial(_is_given, name))
            elif name in self.conditions:
                names, holds = (
                    (name, *self.conditions[name].names),
                    partial(self._only_where_it_applies, name),
                )
                yield Check(f"only_if for {name!r}", names, holds, "Such a value counts as a gap.")

    def _only_where_it_applies(self, name: str, values: Values) -> Flags:
        return np.isnan(values[name]) | self.applies(name, values)

    def _check_never_missing(self, name: str) -> None:
        """Otherwise the draw would quietly take the gaps out of the other column."""
        inputs = [self.columns[used] for used in self.formulas[name].names]
        corners = {each.name: np.array([each.lower, each.upper]) for each in inputs}
        for gapped in (each.name for each in inputs if each.nullable):
            if np.isnan(self.formulas[name].evaluate(corners | {gapped: np.full(2, np.nan)})).all():
                raise ValueError(
                    f"column {name!r}: equals gives a gap wherever {gapped!r} has one; set nullable = true"
                )


def _not_false(rule: Expression, values: Values) -> Flags:
    return np.not_equal(rule.evaluate(values), 0)


def _at_most_one(events: Sequence[str], values: Values) -> Flags:
    return np.asarray(np.less_equal(sum(1 * (values[event] == 1) for event in events), 1))


def _is_given(name: str, values: Values) -> Flags:
    return ~np.isnan(values[name])


def _follows(column: Column, values: Values) -> Flags:
    gaps = values[column.name] - values[str(column.after)]
    is_within: Flags = (gaps >= 0) & (gaps <= (column.max_gap or np.inf))
    return np.isnan(values[column.name]) | is_within
