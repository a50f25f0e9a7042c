"""Every sampler's plan for one study, and which of them to use. Public numbers alone."""

from collections.abc import Sequence
from dataclasses import dataclass

from aliquot.errors import StudyError
from aliquot.samplers import sampler_for
from aliquot.study import SAMPLER_NAMES, Study

_GENERAL = "table"
# A sampler whose alpha is simulated must be worth this many times the rows of one whose alpha is proved.
_SIMULATED_HANDICAP = 1.25


@dataclass(frozen=True, kw_only=True)
class Candidate:
    sampler: str
    summary: str
    rows_out: int
    effective_rows: int
    sites_with_rows: int
    min_rows: int | None
    alpha: float | None
    alpha_is_simulated: bool
    gaussian_accounting: bool


@dataclass(frozen=True)
class Comparison:
    candidates: tuple[Candidate, ...]
    refused: dict[str, str]
    """Why each other sampler cannot take the study."""
    recommended: str | None
    advice: str


def compare(study: Study, site_rows: Sequence[int]) -> Comparison:
    candidates, refused = [], {}
    for name in SAMPLER_NAMES:
        try:
            candidates.append(_candidate(_for_sampler(study, name), site_rows))
        except StudyError as error:
            refused[name] = str(error).splitlines()[-1].removeprefix("- ")
    return Comparison(tuple(candidates), refused, *_recommend(candidates, len(site_rows)))


def _for_sampler(study: Study, name: str) -> Study:
    """Without the keys that only set up another sampler."""
    if name == _GENERAL:
        return study.replace(sampler=name, gaussian=None)
    return study.replace(sampler=name, rounds=study.rounds if study.questions else None)


def _candidate(study: Study, site_rows: Sequence[int]) -> Candidate:
    sampler = sampler_for(study)
    plans = {size: sampler.plan(study, size) for size in set(site_rows)}
    forecast = sampler.forecast(study, site_rows)
    return Candidate(
        sampler=study.sampler,
        summary=sampler.summary,
        rows_out=forecast.rows,
        effective_rows=forecast.effective_rows,
        sites_with_rows=sum(plans[size].rows_out > 0 for size in site_rows),
        min_rows=plans[site_rows[0]].min_rows,
        alpha=max((plan.alpha for plan in plans.values() if plan.alpha is not None), default=None),
        alpha_is_simulated=any(plan.alpha_is_simulated for plan in plans.values()),
        gaussian_accounting=sampler.gaussian_mu(study) is not None,
    )


def _recommend(candidates: Sequence[Candidate], sites: int) -> tuple[str | None, str]:
    """The general sampler, unless one that assumes more is also worth more."""
    giving = [each for each in candidates if each.sites_with_rows]
    if not giving:
        advice = "No sampler gives a row at these sizes. Raise epsilon, drop columns or find larger sites."
        if all(each.sampler != _GENERAL for each in candidates):
            advice += " Or change the study so that table can take it: table gives rows at any size."
        return None, advice
    general = next((each for each in giving if each.sampler == _GENERAL), None)
    best = max(
        (each for each in giving if each is not general),
        key=lambda each: each.effective_rows / (_SIMULATED_HANDICAP if each.alpha_is_simulated else 1),
        default=None,
    )
    if best is None:
        return _GENERAL, "Use table. No other sampler gives rows for this study."
    if general and general.effective_rows >= best.effective_rows:
        return (
            _GENERAL,
            f"Use table. It assumes less than {best.sampler}, and is worth at least as many rows.",
        )
    otherwise = "use table" if general else "change the study so that table can take it"
    advice = (
        f"Use {best.sampler} if its assumption holds for these patients, and otherwise {otherwise}. "
        f"What {best.sampler} gives: {best.summary}"
    )
    if left_out := sites - best.sites_with_rows:
        advice += f" It leaves out the patients of {left_out:,} of the {sites:,} sites, for too few rows."
    return best.sampler, advice
