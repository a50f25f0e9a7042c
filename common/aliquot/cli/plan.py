"""`aliquot plan`: what a study would give, before any budget is spent."""

import re
import textwrap
from collections.abc import Sequence
from dataclasses import asdict, replace
from decimal import Decimal
from typing import Annotated, Any

import typer

from aliquot import api, limits
from aliquot.cli.answers import print_forecasts
from aliquot.cli.options import Json, StudyFile
from aliquot.cli.output import print_json, print_note, print_table
from aliquot.errors import AliquotError
from aliquot.question import USUAL_GUESSES, Guesses
from aliquot.samplers import sampler_for
from aliquot.samplers.base import Forecast, Plan
from aliquot.study import Study

_WIDTH = 100
_SIZE = re.compile(r"(0|[1-9][0-9_]{0,15})(\.[0-9]{1,9})?(e\+?[0-9]{1,2})?", re.IGNORECASE)
_THOUSANDS = re.compile(r"[0-9]{1,2}(,[0-9]{3})+")

SiteRows = Annotated[
    list[str],
    typer.Option(
        "--rows",
        metavar="N[,N...]",
        help="The rows that a site holds. For several sites, repeat it or separate the sizes with commas.",
    ),
]


def _share(who: str) -> Any:
    return typer.Option(
        min=0.0001, max=0.9999, metavar="SHARE", help=f"For questions: the share of patients {who}."
    )


def plan(
    study_file: StudyFile,
    rows: SiteRows,
    as_json: Json = False,
    outcome_share: Annotated[float, _share("with a yes/no outcome or an event")] = USUAL_GUESSES.outcome,
    term_share: Annotated[float, _share("of whom a yes/no term is true")] = USUAL_GUESSES.term,
    group_share: Annotated[float, _share("in a subgroup")] = USUAL_GUESSES.group,
) -> None:
    """Say what sites of given sizes would give, from public numbers alone. Reads no table, spends nothing.

    Example: aliquot plan study.toml --rows 12000,4500,800
    """
    sizes = [size for text in rows for size in _parse_sizes(text)]
    study = Study.load(study_file)
    sampler = sampler_for(study)
    by_size = {size: api.plan(study, size) for size in set(sizes)}
    plans = [by_size[size] for size in sizes]
    forecast = sampler.forecast(study, sizes)
    if study.questions:
        from aliquot.samplers.table.questions.forecast import forecast_answers

        guesses = Guesses(outcome_share, term_share, group_share)
        forecast = replace(forecast, answers=forecast_answers(study, sizes, guesses))
    if as_json:
        print_json(_as_json(study, sampler.summary, plans, forecast))
        return
    budget = f"epsilon {study.epsilon:g} and delta {study.delta:g} for each site"
    _say(f"Study {study.name}: the {study.sampler} sampler, at {budget}.")
    _say(sampler.summary)
    print()
    _print_yields(plans)
    _print_forecast(forecast)
    print_forecasts(forecast.answers)
    _print_list("Assumptions", _merge([plan.assumptions for plan in plans]))
    _print_list("Warnings", forecast.warnings)
    _print_list("What to change", _merge([plan.advice for plan in plans]))


def _parse_sizes(text: str) -> list[int]:
    sizes = []
    for part in map(str.strip, text.split(",")):
        size = Decimal(part.replace("_", "")) if _SIZE.fullmatch(part) else None
        # 12.000 is twelve thousand in much of the world.
        if (
            size is None
            or size > limits.MAX_TABLE_ROWS
            or size % 1
            or ("." in part and "e" not in part.lower())
        ):
            raise AliquotError(
                f"--rows {text[:60]!r} is not a list of whole numbers from 0 to {limits.MAX_TABLE_ROWS}. "
                "Commas separate sites, so write each size without separators, as in --rows 10000,2500."
            )
        sizes.append(int(size))
    if _THOUSANDS.fullmatch(text):
        print_note(f"note: --rows {text} is read as {len(sizes)} sites. For one site, leave out the commas.")
    return sizes


def _as_json(study: Study, summary: str, plans: Sequence[Plan], forecast: Forecast) -> dict[str, object]:
    """The top level is a plan for all the sites together; with one site, it is that site's plan."""
    alphas = [plan.alpha for plan in plans if plan.alpha is not None]
    batch_alphas = [plan.batch_alpha for plan in plans if plan.batch_alpha is not None]
    return {
        "study": study.name,
        "summary": summary,
        **asdict(plans[0]),
        "rows_in": sum(plan.rows_in for plan in plans),
        "rows_out": sum(plan.rows_out for plan in plans),
        "alpha": max(alphas, default=None),
        "batch_alpha": min(1.0, sum(batch_alphas)) if batch_alphas else None,
        "assumptions": _merge([plan.assumptions for plan in plans]),
        "advice": _merge([plan.advice for plan in plans]),
        "details": plans[0].details if len(plans) == 1 else {},
        "forecast": asdict(forecast),
        "sites": [asdict(plan) for plan in plans],
    }


def _merge(texts_by_site: Sequence[Sequence[str]]) -> list[str]:
    """Each text once, naming its sites unless it holds for all."""
    sites_of: dict[str, list[str]] = {}
    for site, texts in enumerate(texts_by_site, 1):
        for text in texts:
            sites_of.setdefault(text, []).append(str(site))
    return [
        text
        if len(sites) >= len(texts_by_site)
        else f"Site{'s' * (len(sites) > 1)} {', '.join(sites)}: {text}"
        for text, sites in sites_of.items()
    ]


def _print_yields(plans: Sequence[Plan]) -> None:
    first = plans[0]
    if len(plans) == 1:
        proviso = ", on the assumptions below" if first.assumptions else ""
        _say(f"A site of {_rows(first.rows_in)} gives {_rows(first.rows_out)}{proviso}.")
    else:
        print_table(
            ["Site", "Rows in", "Rows out"],
            ([site, f"{plan.rows_in:,}", f"{plan.rows_out:,}"] for site, plan in enumerate(plans, 1)),
        )
        if first.min_rows != 1:
            print()
    if first.min_rows is None:
        _say(f"No table of up to {limits.MAX_TABLE_ROWS:,} rows is enough for one row.")
    elif first.min_rows > 1:
        _say(f"A site needs {first.min_rows:,} rows in its table to give one synthetic row.")
    if first.paper_min_rows is not None:
        figure = (
            f"{first.paper_min_rows:,}" if first.paper_min_rows < 10**9 else f"{first.paper_min_rows:.1e}"
        )
        _say(f"With the constants of Ghazi, Hu, Kumar and Manurangsi's paper: {figure}.")
    giving = [plan for plan in plans if plan.rows_out]
    if alphas := [plan.alpha for plan in giving if plan.alpha is not None]:
        _say(f"Each row is within {max(alphas):.2g} of the population in total variation distance.")
    if batch_alphas := [plan.batch_alpha for plan in giving if plan.batch_alpha is not None]:
        if max(batch_alphas) < 1:
            _say(f"A site's rows, taken together, are within {max(batch_alphas):.2g} of independent draws.")
        else:
            _say("No such bound is proved for a site's rows taken together.")


def _print_forecast(forecast: Forecast) -> None:
    if not forecast.rows:
        return
    print()
    _say(f"The release would have {_rows(forecast.rows)}, worth {forecast.effective_rows:,} effective rows.")
    if forecast.marginal_effective_rows != forecast.effective_rows:
        _say(
            f"For one column's proportions and mean, it would be worth {forecast.marginal_effective_rows:,}."
        )
    for estimate, error in [
        ("a proportion near one half", forecast.proportion_error),
        ("a correlation near zero", forecast.correlation_error),
    ]:
        figure = "cannot be estimated" if error is None else f"{error:.2g}"
        _say(f"Expected standard error of {estimate}: {figure}.")
    if forecast.effective_rows < forecast.rows:
        _say(
            "These standard errors count sampling and noise only, and the proportion is of the column with "
            "the fewest levels. The effective rows also allow for noisier figures and for what the sampler's "
            "model misses. A release's intervals use the effective rows, so plan with those: they give "
            f"{0.5 / forecast.marginal_effective_rows**0.5:.2g} for the proportion"
            + (
                "."
                if forecast.correlation_error is None
                else f" and {forecast.effective_rows**-0.5:.2g} for the correlation."
            )
        )


def _print_list(heading: str, items: Sequence[str]) -> None:
    if items:
        print(f"\n{heading}:")
        for item in items:
            print(
                textwrap.fill(
                    item, _WIDTH, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False
                )
            )


def _say(text: str) -> None:
    print(textwrap.fill(text, _WIDTH, break_on_hyphens=False))


def _rows(count: int) -> str:
    return {0: "no rows", 1: "1 row"}.get(count, f"{count:,} rows")
