"""Answers to a study's questions, and their forecasts, for people."""

import math
import textwrap
from collections.abc import Sequence

from aliquot.cli.output import print_table
from aliquot.expressions.tokens import printable
from aliquot.question import RATIO_NAMES, Answer, AnswerForecast
from aliquot.report.answers import figures_of

_WIDTH = 100
# An interval this many times as wide as the real rows' is mostly noise.
_NOISY_WIDTH = 5


def print_answers(answers: Sequence[Answer]) -> None:
    """Odds and hazard ratios as ratios, and all else as it is."""
    if not answers:
        return
    print()
    print_table(["Question", "Term", "Measure", "Estimate", "95% interval"], map(_answer_row, answers))
    for note in dict.fromkeys(f"{answer.question}: {answer.note}" for answer in answers if answer.note):
        print(textwrap.fill(printable(note), _WIDTH))


def _answer_row(answer: Answer) -> list[str]:
    measure = answer.ratio_name or ("mean" if answer.model == "mean" else "coefficient")
    start = [printable(answer.question), printable(answer.term), measure]
    figures = figures_of(answer)
    return [*start, figures[0], " to ".join(figures[1:])] if figures else [*start, "none", ""]


def _ratio(logarithm: float) -> float:
    return math.exp(logarithm) if logarithm < 700 else math.inf


def print_forecasts(forecasts: Sequence[AnswerForecast]) -> None:
    if forecasts:
        print("\nAnswers (a test at 5% finds the smallest detectable effect four times in five):")
    for each in forecasts:
        effect = f"{each.detectable:.2g}"
        if name := RATIO_NAMES.get(each.model):
            effect += f", which is {'an' if name[0] == 'o' else 'a'} {name} of {_ratio(each.detectable):.3g}"
            effect += f" or {_ratio(-each.detectable):.3g}"
        text = (
            f"{each.question}, {each.term}: standard error {each.standard_error:.2g} ({each.unit}), "
            f"{each.width:.1f} times the real rows'. Smallest detectable effect: {effect}. "
            f"Assumed: {each.assumptions}."
        )
        if each.width > _NOISY_WIDTH:
            text += " This answer would be mostly noise: ask less, or use larger sites or a larger epsilon."
        print(textwrap.fill(printable(text), _WIDTH, initial_indent="- ", subsequent_indent="  "))
    if forecasts:
        print("Change these assumptions with --outcome-share, --term-share and --group-share.")
