"""Each question's answers as they are released, or the reason why it has none."""

from collections.abc import Iterator
from functools import partial

from aliquot.question import Answer
from aliquot.samplers.table.questions.estimate import Estimator, Interval, Z
from aliquot.samplers.table.questions.evidence import Evidence
from aliquot.samplers.table.questions.reference import Reference

_NO_GROUP = "Too few of the pooled rows are in this question's group to ask it."
_NO_TERM = "In the pooled rows the outcome or this term is constant, or the term follows from the others."
_NO_SITE = "No site answered the rounds for questions."
_NO_EVENTS = "Too few patients have the outcome, or too few lack it, to tell from the noise."
_OPEN = "A group has too few patients with or without the outcome: the noise hides one end of the interval."


def answers_of(reference: Reference, evidence: Evidence | None) -> Iterator[Answer]:
    for place, (formula, model) in enumerate(zip(reference.formulas, reference.models, strict=True)):
        question, found = formula.question, []
        if model and evidence and model.estimable.any():
            estimator = Estimator(reference, place, model, evidence)
            found = estimator.intervals() if estimator.has_events else []
        for index, term in enumerate(formula.term_names):
            answer = partial(Answer, question=question.name, term=term, model=question.model)
            if not model or not model.estimable[index] or not evidence or not found:
                note = _NO_EVENTS if evidence else _NO_SITE
                note = _NO_GROUP if not model else note if model.estimable[index] else _NO_TERM
                yield answer(estimate=None, standard_error=None, low=None, high=None, note=note)
                continue
            is_proportion = question.model == "mean" and formula.outcome.kind == "boolean"
            own = _as_proportion(found[index]) if is_proportion else found[index]
            yield answer(
                estimate=own.value,
                standard_error=(found[index].high - found[index].low) / (2 * Z),
                low=own.low,
                high=own.high,
                sites=evidence.sites,
                rows_in=evidence.rows_in,
                note=_OPEN if own.is_open else "",
            )


def _as_proportion(found: Interval) -> Interval:
    value, half = min(max(found.value, 0.0), 1.0), (found.high - found.low) / 2
    return Interval(max(value - half, 0.0), value, min(value + half, 1.0), is_open=False)
