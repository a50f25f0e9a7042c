"""Answers laid out as forest plots. Places are percentages of a plot's width."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby

from aliquot.release.analysis import ReleasedAnswer
from aliquot.report.answers import figures_of

# The largest ratio on an axis, and the ratio of the tick inside it.
_RATIO_AXES = ((1.25, 1.1), (1.5, 1.2), (2, 1.5), (4, 2), (10, 3))
# Room for the labels of the outermost ticks.
_MARGIN = 5


@dataclass(frozen=True)
class Axis:
    """Symmetric about no effect, on the model's scale."""

    limit: float
    ticks: Sequence[tuple[float, str]]
    label: str

    def place(self, value: float) -> float:
        return 50 + (50 - _MARGIN) * max(-1.0, min(1.0, value / self.limit))

    def holds(self, value: float) -> bool:
        return abs(value) <= self.limit


@dataclass(frozen=True)
class Asked:
    name: str
    words: str
    follow_up: int | None
    answers: Sequence[ReleasedAnswer]

    @property
    def notes(self) -> list[str]:
        return list(dict.fromkeys(each.note for each in self.answers if each.note))

    @property
    def sites(self) -> int:
        return max(each.sites for each in self.answers)


@dataclass(frozen=True)
class Panel:
    axis: Axis | None
    questions: Sequence[Asked]


def panels_of(
    answers: Iterable[ReleasedAnswer], words: Mapping[int | None, Mapping[str, str]]
) -> list[Panel]:
    """Ratios have no unit, so they share an axis. `words` has the questions of each follow-up."""
    asked = [
        Asked(name, words[follow_up][name], follow_up, list(own))
        for (follow_up, name), own in groupby(answers, key=lambda each: (each.follow_up, each.question))
    ]
    ratios = [each for each in asked if each.answers[0].ratio_name]
    panels = [Panel(_ratio_axis([one for each in ratios for one in each.answers]), ratios)] if ratios else []
    for each in asked:
        if not each.answers[0].ratio_name:
            # A mean has no value of "no effect" to be set against.
            panels.append(
                Panel(_linear_axis(each.answers) if each.answers[0].model == "linear" else None, [each])
            )
    return panels


def _reach(answers: Iterable[ReleasedAnswer]) -> float:
    return max((abs(end or 0.0) for each in answers for end in (each.low, each.high)), default=0.0)


def _ratio_axis(answers: Sequence[ReleasedAnswer]) -> Axis | None:
    if not (reach := _reach(answers)):
        return None
    outer, inner = next((axis for axis in _RATIO_AXES if math.log(axis[0]) >= reach), _RATIO_AXES[-1])
    ticks = [(math.log(ratio), f"{round(ratio, 2):g}") for ratio in (1 / outer, 1 / inner, 1, inner, outer)]
    names = " or ".join(dict.fromkeys(str(each.ratio_name) for each in answers))
    return Axis(math.log(outer), ticks, f"{names.capitalize()}, on a log scale")


def _linear_axis(answers: Sequence[ReleasedAnswer]) -> Axis | None:
    if not (reach := _reach(answers)):
        return None
    power = 10.0 ** math.floor(math.log10(reach))
    limit = next((step * power for step in (1, 2, 3, 5) if step * power >= reach), 10 * power)
    ticks = [(value, f"{value:g}".replace("-", "−")) for value in (-limit, 0, limit)]
    return Axis(limit, ticks, "Change in the mean")


def figures(answer: ReleasedAnswer) -> list[str]:
    return [each.replace("-", "−") for each in figures_of(answer)]
