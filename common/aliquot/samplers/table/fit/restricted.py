"""The pool's draw for a study that ties its columns together.

Each check falls to the last of its columns to be drawn. Given the values before it, that column's cells are
weighed by the part of each that keeps to the check, and it is fitted under those weights.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from aliquot.errors import StudyError
from aliquot.rows import Floats, Integers, legal_codes
from aliquot.samplers.table.cells import Binning
from aliquot.samplers.table.design import ColumnLayout
from aliquot.samplers.table.fit.allowed import STRAY_WEIGHT, Limits, Points
from aliquot.samplers.table.fit.conditional import Conditional, Penalty, Singles
from aliquot.samplers.table.fit.follow_up import parents_in
from aliquot.samplers.table.fit.hazards import Hazards, hazard_cells
from aliquot.samplers.table.measured_study import FollowUpPart, MeasuredStudy
from aliquot.structure import Check, Values, legal_row

# All free to tune.
_RETRIES, _SCANNED_POINTS, _REDRAWS, _LEAST_REDRAWN = 4, 8192, 6, 256
# Scaling is slow where a share is at the edge of what the rules allow, as when all who are asked answer.
_SCALINGS, _MAX_SCALING, _MAX_FACTOR = 150, 4.0, 1e5
# The bounds of an `equals` of several columns are taken for limits of the possible if fewer rows than this
# pass them. Otherwise the study means to cap the column, and clamping does that.
_STRAY_SHARE = 0.1
_LEAST_WEIGHT = 1e-30
# A rule that bars much of a column decides part of a product, so all its noise would fall on the rest.
_STIFFNESS, _MUCH_BARRED = 5.0, 0.1


@dataclass
class Drawn:
    """The rows so far."""

    measured: dict[int, Floats] = field(default_factory=dict)
    declared: dict[str, Floats] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Restricted:
    """One column's law. It draws values as well as cells, since later columns' checks read them."""

    index: int
    column: ColumnLayout
    cells: Binning
    """Those in which it is drawn: the column's own, or finer ones."""
    limits: Limits
    conditional: Conditional
    hazards: Hazards | None = None
    until: tuple[str, Check] | None = None
    """For a follow-up: another one's time, at which this one is censored, and the rule that says so."""

    def draw(self, earlier: Singles, drawn: Drawn, generator: np.random.Generator) -> Integers:
        """Gives the measured cells, and adds the values to `drawn`."""
        offsets = self._offsets(earlier, drawn, self._allowed(drawn, earlier.shape[1]))
        cells = replace(self.conditional, offsets=offsets).draw(earlier, generator)
        codes = self._values(cells, drawn, generator)
        drawn.measured[self.index] = codes
        drawn.declared |= self.limits.declared(codes, drawn.declared)
        return self.column.binning.cells(codes)

    def fitted(self, earlier: Singles, drawn: Drawn, penalty: Penalty) -> "Restricted":
        allowed = self._allowed(drawn, earlier.shape[1])
        if allowed is not None:
            shares = self.conditional.shares
            barred = 1 - np.exp(allowed).mean(axis=1) @ shares if self.hazards is None else 0
            penalty = partial(_stiffened, penalty, 1 + _STIFFNESS * min(barred / _MUCH_BARRED, 1))
        if self.hazards is None:
            return replace(self, conditional=_fit(self.conditional, allowed, earlier, penalty))
        hazards = self.hazards.fitted(self.conditional, earlier, self._last_points(drawn), penalty)
        law, untilted = replace(self, hazards=hazards), np.zeros(self.cells.count)
        start = replace(self.conditional, intercepts=untilted, offsets=law._offsets(earlier, drawn, None))
        conditional = replace(start.reached(earlier), offsets=None)
        if allowed is not None:
            conditional = _fit(conditional, law._offsets(earlier, drawn, allowed), earlier, penalty)
        return replace(law, conditional=conditional)

    @cached_property
    def _points(self) -> Points:
        return Points.of(self.cells, self.column.marginal)

    def _allowed(self, drawn: Drawn, count: int) -> Singles | None:
        """The logarithm of each cell's part that is allowed, for each record."""
        checks = [check for check in self.limits.checks if not self.until or check is not self.until[1]]
        limits = replace(self.limits, checks=checks)
        if not (checks or limits.bounded):
            return None
        known = np.array([np.zeros(count), *(drawn.declared[name] for name in limits.sources)])
        keys = np.ascontiguousarray(known.T).view(f"V{known.itemsize * len(known)}")[:, 0]
        _, firsts, places = np.unique(keys, return_index=True, return_inverse=True)
        values = dict(zip(limits.sources, known[1:, firsts], strict=True))
        parts = limits.over(self._points.codes, values, len(firsts), self._points.by_cell)
        if (parts > 1 - 1e-9).all():
            return None
        return np.log(np.maximum(parts, _LEAST_WEIGHT)).astype(np.float32).T.take(places, axis=1)

    def _last_points(self, drawn: Drawn) -> Floats | None:
        """The last point of time that `until` allows each record."""
        if self.until is None:
            return None
        times, (other, check) = self.cells.lattice.times, self.until
        points = np.minimum(times.points(drawn.declared[other]), times.size - 1)
        kept = check.holds({**drawn.declared, times.column.name: times.codes(points)})
        return np.asarray(np.maximum(points - ~kept, 0).astype(np.float64))

    def _offsets(self, earlier: Singles, drawn: Drawn, allowed: Singles | None) -> Singles | None:
        if self.hazards is None:
            return allowed
        logs = np.log(np.maximum(self.hazards.chances(earlier, self._last_points(drawn)), _LEAST_WEIGHT))
        return logs if allowed is None else logs + allowed

    def _values(self, cells: Integers, drawn: Drawn, generator: np.random.Generator) -> Floats:
        def within(own: Integers) -> Floats:
            codes = self.column.marginal.draw_within(self.cells, own, generator)
            return legal_codes(self.cells.lattice.column, codes)

        codes, limits = within(cells), self.limits
        if (last := self._last_points(drawn)) is not None:
            codes = self._cut(codes, cells, last, generator)
        if not (limits.checks or limits.bounded):
            return codes

        def known(rows: Integers) -> Values:
            return {name: drawn.declared[name][rows] for name in limits.sources}

        def failing(rows: Integers, least: float = 1.0) -> Integers:
            return rows[np.broadcast_to(limits.weights(codes[rows], known(rows)) < least, len(rows))]

        rows = failing(np.arange(len(cells)))
        for _ in range(_RETRIES):
            codes[rows] = within(cells[rows])
            rows = failing(rows)
        # A rule such as a == b may allow only values that the usual points miss.
        for spread in (0, min(_SCANNED_POINTS, self.cells.lattice.size)):
            if len(rows):
                points = Points.of(self.cells, self.column.marginal, spread)
                choose = partial(self._choose, points, cells[rows], generator)
                codes[rows] = limits.over(points.codes, known(rows), len(rows), choose)
                rows = failing(rows, _LEAST_WEIGHT)
        return codes

    def _choose(
        self, points: Points, cells: Integers, generator: np.random.Generator, weights: Floats, rows: slice
    ) -> Floats:
        """An allowed value for each record, in its own cell if that has one."""
        elsewhere = STRAY_WEIGHT**0.5 * self.conditional.shares[points.cells] + _LEAST_WEIGHT
        totals = np.cumsum(
            weights * points.parts * np.where(points.cells == cells[rows, None], 1, elsewhere), 1
        )
        levels = totals[:, -1:] * (1 - generator.random((len(totals), 1)))
        return np.asarray(points.codes[np.argmax(totals >= levels, axis=1)])

    def _cut(self, codes: Floats, cells: Integers, last: Floats, generator: np.random.Generator) -> Floats:
        """In the interval that holds a record's last time, censoring comes at that time and events by it."""
        lattice, edges = self.cells.lattice, np.append(self.cells.edges, self.cells.lattice.size)
        endings, starts = np.divmod(edges[cells], lattice.times.size)
        is_cut = (starts <= last) & (last < starts + np.diff(edges)[cells])
        before = starts + np.floor(generator.random(len(cells)) * (last + 1 - starts))
        times = np.where(endings == lattice.endings - 1, last, before)
        return np.where(is_cut, endings * lattice.times.size + times, codes)


def _stiffened(penalty: Penalty, factor: float, slopes: Floats) -> tuple[float, Floats]:
    value, gradient = penalty(slopes)
    return factor * value, factor * gradient


def _fit(
    conditional: Conditional, offsets: Singles | None, earlier: Singles, penalty: Penalty
) -> Conditional:
    if offsets is None:
        return conditional.fitted(earlier, penalty) if conditional.slopes.size else conditional
    # Noisy shares may be out of the rules' reach, and a fit to those would never settle.
    weights, wanted = np.exp(offsets - offsets.max(axis=0), dtype=np.float64), conditional.shares
    factors = np.exp(conditional.intercepts)
    for _ in range(_SCALINGS):
        shares = factors * (weights @ (1 / (factors @ weights))) / weights.shape[1]
        factors *= np.clip(wanted / np.maximum(shares, _LEAST_WEIGHT), 1 / _MAX_SCALING, _MAX_SCALING)
        factors = factors.clip(_MAX_FACTOR**-2, _MAX_FACTOR)
    start = replace(conditional, offsets=offsets, intercepts=np.log(factors))
    start = replace(start, shares=np.maximum(start.reached(earlier).shares, 1e-12))
    best = start.fitted(earlier, penalty) if start.slopes.size else start
    return replace(best.reached(earlier), offsets=None)


class Restrictions:
    """The order in which a study's measured columns are drawn, and the checks that fall to each."""

    def __init__(self, study: MeasuredStudy) -> None:
        self.study, self.structure, self.parts = study, study.declared.structure, study.parts
        self._owners = {name: index for index, part in enumerate(self.parts) for name in part.names}
        self._until = dict(filter(None, map(self._censoring, self.structure.checks)))
        self.order = self._order()
        self._checks: list[list[Check]] = [[] for _ in self.parts]
        for check in self.structure.checks:
            self._checks[self._last(check.names)].append(check)

    def _censoring(self, check: Check) -> tuple[int, tuple[str, Check]] | None:
        """For a rule that one survival time is at most another: the first's place, and the second."""
        if len(check.names) != 2 or not set(check.names) <= set(self.structure.events):
            return None
        for first, second in (check.names, check.names[::-1]):
            grid = np.linspace(self.structure.columns[first].lower, self.structure.columns[first].upper, 64)
            kept = check.holds({first: grid[:, None], second: grid[None]})
            if np.array_equal(kept | np.eye(len(grid), dtype=np.bool_), grid[:, None] <= grid):
                return self._owners[first], (second, check)
        return None

    def _order(self) -> list[int]:
        """Follow-ups and the outcome come as late as the columns that depend on them allow."""
        order: list[int] = []
        seen: set[int] = set()

        def visit(index: int) -> None:
            if index not in seen:
                seen.add(index)
                needs = self.structure.sources(self.structure.needs(self.parts[index].names[0]))
                for name in [*sorted(needs), *self._until.get(index, ())[:1]]:
                    visit(self._owners[str(name)])
                order.append(index)

        def lateness(index: int) -> tuple[bool, bool]:
            part = self.parts[index]
            return isinstance(part, FollowUpPart), part.measured.name == self.study.outcome

        places = sorted(range(len(self.parts)), key=lateness)
        for index in sorted(places, key=lambda index: bool(self.structure.needs(self.parts[index].names[0]))):
            visit(index)
        return order

    def _last(self, names: Sequence[str]) -> int:
        return max((self._owners[name] for name in self.structure.sources(names)), key=self.order.index)

    def fitted(
        self,
        index: int,
        column: ColumnLayout,
        conditional: Conditional,
        penalty: Penalty,
        earlier: Singles,
        drawn: Drawn,
        generator: np.random.Generator,
    ) -> Restricted:
        """`conditional` has the wanted shares and products, on the cells of `column`."""
        limits = Limits(self.structure, self.parts[index], self._checks[index])
        law = Restricted(index, column, column.binning, limits, conditional)
        if isinstance(limits.part, FollowUpPart):
            cells = hazard_cells(column)
            scores = conditional.scores[parents_in(column.binning, cells)]
            hazards = Hazards.of(cells, column.marginal, scores.astype(np.float64), len(earlier))
            until = self._until.get(index)
            until = until if until and until[1] in limits.checks else None
            law = Restricted(
                index, column, cells, limits, replace(conditional, scores=scores), hazards, until
            )
        fitted = law.fitted(earlier, drawn, penalty)
        if bounded := self._straying(fitted, earlier, drawn, generator):
            return replace(law, limits=replace(limits, bounded=bounded)).fitted(earlier, drawn, penalty)
        return fitted

    def _straying(
        self, law: Restricted, earlier: Singles, drawn: Drawn, generator: np.random.Generator
    ) -> list[str]:
        """The `equals` columns that this column settles, and that seldom pass their bounds."""
        structure = self.structure
        names = [name for name in structure.formulas if structure.columns[name].min is not None]
        names = [name for name in names if len(structure.sources([name])) > 1]
        if not (names := [name for name in names if self._last([name]) == law.index]):
            return []
        trial = Drawn(declared=dict(drawn.declared))
        law.draw(earlier, trial, generator)
        codes = trial.measured[law.index]
        alone = {name: replace(law.limits, checks=(), bounded=[name]) for name in names}
        return [
            name for name in names if np.mean(alone[name].weights(codes, drawn.declared) < 1) < _STRAY_SHARE
        ]

    def legal_rows(self, draw: Callable[[int], Drawn], count: int, generator: np.random.Generator) -> Floats:
        """Measured rows that keep to every check.

        Earlier values can leave a column no legal one. Such a row is drawn again, and in the last resort it
        takes the tied columns of a row that is known to be legal.
        """
        rows, legal = self._judged(draw(count))
        for _ in range(_REDRAWS):
            if len(places := np.flatnonzero(~legal)):
                more, kept = self._judged(draw(max(count // 2, len(places), _LEAST_REDRAWN)))
                more = generator.permutation(more[kept])[: len(places)]
                rows[places[: len(more)]], legal[places[: len(more)]] = more, True
        if len(places := np.flatnonzero(~legal)):
            donors = rows[legal] if legal.any() else self._known_row(rows[:1])
            tied = sorted({self._owners[name] for name in legal_row(self.structure)})
            rows[places[:, None], tied] = generator.choice(donors, len(places))[:, tied]
        # Balancing leans on the last rows, so their place must not show.
        return generator.permutation(rows)

    def _judged(self, drawn: Drawn) -> tuple[Floats, NDArray[np.bool_]]:
        rows = np.array([drawn.measured[index] for index in range(len(self.parts))]).T
        return rows, self._are_legal(rows)

    def _are_legal(self, rows: Floats) -> NDArray[np.bool_]:
        legal, values = np.ones(len(rows), dtype=np.bool_), self.structure.by_name(self.study.to_pooled(rows))
        for kept in self.structure.kept(self.structure.checks, values):
            legal &= kept
        return legal

    def _known_row(self, like: Floats) -> Floats:
        values = self.structure.by_name(self.study.to_pooled(like))
        values |= {name: np.array([code]) for name, code in legal_row(self.structure).items()}
        row = self.study.from_real(self.structure.as_rows(values))
        is_given = [
            column.nullable or not np.isnan(code)
            for column, code in zip(self.study.columns, row[0], strict=True)
        ]
        if not all(is_given) or not self._are_legal(row).all():
            raise StudyError(
                "The study's rules allow only values that lie between the sampler's steps. "
                "Set decimals on the real columns that they use, or loosen the rules."
            )
        return row
