"""How good the answers to questions are: python -m benchmarks.questions [STUDY.toml ...]

With no study, each run draws fresh patients from simulated populations, and intervals are to hold the
population's figure. A study NAME.VARIANT.toml needs [[questions]], and beside it NAME.train.csv with a column
`site`. Its intervals are to hold the real rows' figure. Each release is then asked follow-ups.
"""

import argparse
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from aliquot.privacy.randomness import Randomness
from aliquot.question import follow_up, formulas_of
from aliquot.rows import ArrayRows, Floats, gather
from aliquot.samplers.base import Pool, Start
from aliquot.samplers.local import run_study
from aliquot.samplers.table.questions.measure import observe
from aliquot.samplers.table.questions.models import Model
from aliquot.study import Study
from aliquot.tables import split_by
from benchmarks.populations import POPULATIONS

_POPULATION_ROWS = 1_500_000
_FOLLOW_UP_EPSILON = 0.5
Keys = dict[str, Any]


def _question(name: str, model: str, outcome: str, *terms: str, **keys: Any) -> Keys:
    return {"name": name, "model": model, "outcome": outcome, "terms": terms, **keys}


_CAUSES = ["age / 10", "stage", "log(marker)", "treated", "smoker"]
# For each population, the study's questions and then each follow-up's. A name that starts with "null" marks
# a term that has no effect.
_ASKED = {
    "wards": [
        [
            _question("treatment", "logistic", "died", "treated", adjust=["age / 10", "severity != 'mild'"]),
            _question(
                "null: specialty", "linear", "systolic", "specialty == 'medicine'", adjust=["age / 10"]
            ),
        ],
        [_question("age", "logistic", "died", "age / 10", adjust=["male", "diabetes"])],
        [_question("height", "linear", "weight", "height / 10", adjust=["male"])],
        [
            _question("young", "mean", "diabetes", where="age < 60"),
            _question("null: by sex", "logistic", "died", "treated * male", adjust=["treated", "male"]),
        ],
    ],
    "registry": [
        [
            _question("treatment", "cox", "died", "treated", adjust=["age / 10", "stage"]),
            _question("null: both", "cox", "died", "treated * smoker", adjust=_CAUSES),
        ],
        [_question("age", "cox", "died", "age / 10", adjust=["stage"])],
        [
            _question("marker", "mean", "marker"),
            _question("null: smoking", "logistic", "treated", "smoker", where="age >= 60"),
        ],
    ],
}


@dataclass(frozen=True)
class Verdict:
    """`error` and `disagreement` are in the real rows' standard errors, and `width` in their intervals."""

    label: str
    covers: bool
    width: float
    error: float
    right_sign: bool
    significant: bool
    disagreement: float


def fitted(study: Study, rows: Floats) -> tuple[Floats, Floats]:
    """Every wanted term's estimate on these rows, and its sandwich standard error."""
    formulas, weights = formulas_of(study), np.full(len(rows), 1 / len(rows))
    estimates, errors = [], []
    for formula, observed in zip(formulas, observe(study, formulas, rows), strict=True):
        model = Model(formula, observed, weights)
        fit = model.fit(weights)
        estimates.append(fit.estimates)
        errors.append((np.linalg.norm(fit.influences, axis=1) * model.scale)[: model.wanted] / len(rows))
    return np.concatenate(estimates), np.concatenate(errors)


def verdicts(study: Study, pool: Pool, real: Floats, true: Floats) -> Iterator[Verdict]:
    errors, released = fitted(study, real)[1], fitted(study, gather(pool.rows, len(study.columns)))[0]
    for answer, value, error, shown in zip(pool.answers, true, errors, released, strict=True):
        label = f"{'follow-up ' * bool(study.follows)}{answer.model}, {answer.question}"
        if answer.estimate is None or answer.low is None or answer.high is None:
            yield Verdict(label, False, math.inf, math.nan, False, False, math.nan)
            continue
        yield Verdict(
            label,
            answer.low <= value <= answer.high,
            (answer.standard_error or 0) / error,
            (answer.estimate - value) / error,
            answer.estimate * value > 0,
            not answer.low <= 0 <= answer.high,
            abs(shown - answer.estimate) / error,
        )


def measure(
    study: Study,
    follow_ups: Sequence[Sequence[Keys]],
    truth: Floats,
    sample: Callable[[], Sequence[Floats]],
    runs: int,
) -> Iterator[Verdict]:
    later = [
        follow_up(study, {"questions": each}, name="later", epsilon=_FOLLOW_UP_EPSILON) for each in follow_ups
    ]
    trues = {each: fitted(each, truth)[0] for each in (study, *later)}
    for _ in range(runs):
        sites, start = sample(), None
        for each, true in trues.items():
            pool = run_study(each, list(map(ArrayRows, sites)), Randomness(), start=start)
            assert pool is not None
            start = start or Start(pool, [(study, pool.answers)])
            yield from verdicts(each, pool, np.vstack(sites), true)


def print_table(title: str, found: Sequence[Verdict]) -> None:
    groups = defaultdict(list)
    for each in found:
        groups[each.label].append(each)
    groups |= {"all": list(found), "all without an effect": [each for each in found if "null" in each.label]}
    print(
        f"\n{title}\n\n| Question | Answers | Cover | Width | Bias | Right sign | Significant | Rows off by |"
    )
    print("|---" * 8 + "|")
    for label, own in groups.items():
        if own:
            table = np.array([list(vars(each).values())[1:] for each in own], dtype=np.float64).T
            cover, _, bias, sign, significant, _ = np.nanmean(table, axis=1)
            figures = [cover, np.median(table[1]), bias, sign, significant, np.nanmedian(table[5])]
            print(
                f"| {label} | {len(own)} | " + " | ".join(f"{each:.2f}" for each in figures) + " |",
                flush=True,
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("studies", nargs="*", type=Path)
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--epsilon", type=float, default=1.0)
    arguments, everything = parser.parse_args(), []
    for path in arguments.studies:
        study = Study.load(path).replace(epsilon=arguments.epsilon)
        sites = list(split_by(study, path.with_name(f"{path.name.split('.')[0]}.train.csv"), "site").values())
        again = [[question.model_dump()] for question in study.questions]
        print_table(path.name, list(measure(study, again, np.vstack(sites), sites.copy, arguments.runs)))
    for population in () if arguments.studies else POPULATIONS:
        first, *later = _ASKED[population.study.name]
        study = population.study.replace(epsilon=arguments.epsilon, questions=first)
        sample = partial(population.sites, np.random.default_rng())
        truth = np.vstack(sample(_POPULATION_ROWS / sum(population.site_rows)))
        found = list(measure(study, later, truth, sample, arguments.runs))
        everything += [replace(each, label=f"{study.name}: {each.label}") for each in found]
    if everything:
        print_table("Simulated populations", everything)


if __name__ == "__main__":
    main()
