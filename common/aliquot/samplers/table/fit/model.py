"""A distribution over cells with given shares and covariances of scores, built column by column."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from aliquot.rows import Floats, Integers, legalise
from aliquot.samplers.table.design import Layout
from aliquot.samplers.table.fit.conditional import Conditional, Singles
from aliquot.samplers.table.fit.marginal import Marginal
from aliquot.samplers.table.fit.restricted import Drawn, Restricted, Restrictions
from aliquot.samplers.table.measured_study import MeasuredStudy
from aliquot.study import Study

# All free to tune.
BLOCK_ROWS = 1 << 13
# Rules tie columns even where no association was measured, and fitting their shares takes rows.
_LEAST_RESTRICTED_ROWS = 1 << 11
# Effects of a pair of scores on a logit: a usual one, and one at which a covariance is missed by its error.
_USUAL_EFFECT = 0.5
_LARGE_EFFECT = 5.0
_LEAST_ERROR = 0.001
# Directions with less variance than this are not blown up in whitening.
_LEAST_VARIANCE = 0.02


@dataclass(frozen=True, eq=False)
class _Step:
    column: int
    centred_scores: Floats
    law: Conditional | Restricted

    def draw(self, earlier: Singles, values: Drawn, generator: np.random.Generator) -> Integers:
        if isinstance(self.law, Restricted):
            return self.law.draw(earlier, values, generator)
        return self.law.draw(earlier, generator)


@dataclass(frozen=True, eq=False)
class Model:
    study: Study
    layout: Layout
    steps: Sequence[_Step]
    restrictions: Restrictions | None = None

    def draw_cells(self, count: int, generator: np.random.Generator) -> list[Integers]:
        """The cells of `count` rows, for each of the study's columns."""
        return self._draw(count, generator)[0]

    def _draw(self, count: int, generator: np.random.Generator) -> tuple[list[Integers], Drawn]:
        earlier = np.empty((len(self.layout.weights), count), dtype=np.float32)
        cells, seen, values = {}, 0, Drawn()
        for step in self.steps:
            cells[step.column] = drawn = step.draw(earlier[:seen], values, generator)
            earlier[seen : seen + len(step.centred_scores)] = step.centred_scores[:, drawn]
            seen += len(step.centred_scores)
        # Balancing leans on the last rows, so their place must not show.
        shuffle = generator.permutation(count)
        return [cells[column][shuffle] for column in sorted(cells)], values

    def rows(
        self, marginals: Sequence[Marginal], count: int, generator: np.random.Generator
    ) -> Iterator[Floats]:
        """`count` legal rows in batches. The model picks cells, and `marginals` the values within them.

        Under restrictions the layout's own marginals do, since a value decides what later columns can take.
        """
        batches = -(-count // BLOCK_ROWS)
        for batch in range(batches):
            size = (count + batch) // batches
            if self.restrictions:
                yield self.restrictions.legal_rows(
                    lambda more: self._draw(more, generator)[1], size, generator
                )
                continue
            parts = zip(marginals, self.layout.binnings, self.draw_cells(size, generator), strict=True)
            codes = [marginal.draw_within(binning, own, generator) for marginal, binning, own in parts]
            yield legalise(self.study, np.array(codes).T)


def fit_model(
    study: Study,
    layout: Layout,
    shares: Sequence[Floats],
    covariance: Floats,
    errors: Floats,
    *,
    fit_rows: int,
    generator: np.random.Generator,
    restricted: bool = True,
) -> Model:
    """Fit each column on `fit_rows` rows drawn for the columns before it. The outcome comes last.

    A site's rows carry damped measurements, which rules would distort, so its model is not `restricted`.
    """
    order = sorted(range(len(shares)), key=lambda index: study.columns[index].name == study.outcome)
    restrictions, values = None, Drawn()
    if restricted and isinstance(study, MeasuredStudy):
        restrictions = Restrictions(study)
        order, fit_rows = restrictions.order, max(fit_rows, _LEAST_RESTRICTED_ROWS)
    linked = bool(covariance.any())
    # For a yes/no score this is half its range.
    reach = np.sqrt(layout.kurtoses + 3) / 2
    earlier = np.empty((len(layout.weights), fit_rows), dtype=np.float32)
    earlier_covariance = np.zeros_like(covariance)
    seen, steps = np.empty(0, dtype=np.int64), []
    for column in order:
        own = np.maximum(shares[column], 1e-12)
        members = np.flatnonzero((layout.owners == column) & linked)
        start, end = len(seen), len(seen) + len(members)
        scores = layout.columns[column].scores[: len(members)]
        centred = scores - (scores @ own)[:, None]
        left, right = _whitener(centred * own @ centred.T), _whitener(earlier_covariance[:start, :start])
        block = np.ix_(members, seen)
        products = left @ covariance[block] @ right.T
        white = (left @ centred).T.astype(np.float32)
        conditional = Conditional(own, white, right, products, np.log(own), np.zeros_like(products))
        tolerances = np.maximum(errors[block], _LEAST_ERROR)
        penalty = partial(_penalty, left, right, np.outer(reach[members], reach[seen]), tolerances)
        law: Conditional | Restricted = conditional
        if restrictions:
            law = restrictions.fitted(
                column, layout.columns[column], conditional, penalty, earlier[:start], values, generator
            )
        elif products.size:
            law = conditional.fitted(earlier[:start], penalty)
        steps.append(_Step(column, centred, law))
        if len(members) or restrictions:
            earlier[start:end] = centred[:, steps[-1].draw(earlier[:start], values, generator)]
            earlier_covariance[start:end, :end] = earlier[start:end] @ earlier[:end].T / fit_rows
            seen = np.concatenate([seen, members])
    return Model(study, layout, steps, restrictions)


def _whitener(covariance: Floats) -> Floats:
    """Reads the lower triangle only."""
    variances, directions = np.linalg.eigh(covariance, UPLO="L")
    whitener: Floats = directions.T / np.sqrt(np.maximum(variances, _LEAST_VARIANCE))[:, None]
    return whitener


def _penalty(
    left: Floats, right: Floats, reach: Floats, errors: Floats, slopes: Floats
) -> tuple[float, Floats]:
    """A prior on the whitened slopes, with its gradient. `reach` turns a slope into its effect on a logit.

    The first term, quadratic at first and then linear, weighs each covariance's error against a usual
    effect. The second lets go of covariances that no table can have.
    """
    effects = left.T @ slopes @ right * reach
    roots = np.hypot(effects, _USUAL_EFFECT)
    first, second = errors**2 * reach / _USUAL_EFFECT, errors / _LARGE_EFFECT
    value = np.sum((first * roots + second * effects**2 / 2) / reach)
    return float(value), left @ ((first / roots + second) * effects) @ right.T
