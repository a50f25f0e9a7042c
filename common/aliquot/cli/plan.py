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
from aliquot.errors import AliquotError, StudyError
from aliquot.question import USUAL_GUESSES, Guesses
from aliquot.samplers import comparison, sampler_for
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
    compare: Annotated[
        bool, typer.Option("--compare", help="Set side by side every sampler that can take the study.")
    ] = False,
) -> None:
    """Say what sites of given sizes would give, from public numbers alone. Reads no table, spends nothing.

    Example: aliquot plan study.toml --rows 12000,4500,800
    """
    sizes = [size for text in rows for size in _parse_sizes(text)]
    study = Study.load(study_file)
    if compare:
        _print_comparison(study, sizes, as_json)
        return
    sampler = sampler_for(study)
    by_size = {size: api.plan(study, size) for size in set(sizes)}
    plans = [by_size[size] for size in sizes]
    forecast, earlier = sampler.forecast(study, sizes), _earlier_yields(study, sizes)
    if study.questions:
        from aliquot.samplers.table.questions.forecast import forecast_answers

        guesses = Guesses(outcome_share, term_share, group_share)
        forecast = replace(forecast, answers=forecast_answers(study, sizes, guesses))
    if as_json:
        print_json(_as_json(study, sampler.summary, plans, forecast) | {"earlier_versions": earlier})
        return
    budget = f"epsilon {study.epsilon:g} and delta {study.delta:g} for each site"
    _say(f"Study {study.name}: the {study.sampler} sampler, at {budget}.")
    _say(sampler.summary)
    print()
    _print_yields(plans)
    for each in earlier:
        _say(
            f"An older Aliquot, at a site or at the coordinator, uses version {each['version']} of the "
            f"sampler. At these sizes that gives {_rows(each['rows_out'])}."
        )
    _print_forecast(forecast)
    print_forecasts(forecast.answers)
    _print_list("Assumptions", _merge([plan.assumptions for plan in plans]))
    _print_list("Warnings", forecast.warnings)
    _print_list("What to change", _merge([plan.advice for plan in plans]))


def _earlier_yields(study: Study, sizes: Sequence[int]) -> list[dict[str, int]]:
    """The versions that plan otherwise than the newest, where an older site could take part at all."""
    sampler, yields = sampler_for(study), []
    for version in () if study.new_keys else sampler.versions:
        if (earlier := sampler.at_version(version)) is not sampler:
            yields.append({"version": version, "rows_out": earlier.forecast(study, sizes).rows})
    return yields


def _print_comparison(study: Study, sizes: Sequence[int], as_json: bool) -> None:
    found = comparison.compare(study, sizes)
    if not found.candidates:
        raise StudyError(f"No sampler can take this study. {found.refused[study.sampler]}")
    if as_json:
        print_json({"study": study.name, "rows_in": sum(sizes), **asdict(found)})
        return
    _say(
        f"Study {study.name}: {_rows(sum(sizes))} in, at epsilon {study.epsilon:g} and delta {study.delta:g}."
    )
    print()
    print_table(
        ["Sampler", "Sites", "Rows out", "Effective", "Fewest in", "Alpha", "Accounting"],
        (
            [
                each.sampler,
                f"{each.sites_with_rows} of {len(sizes)}",
                f"{each.rows_out:,}",
                f"{each.effective_rows:,}",
                "too many" if each.min_rows is None else f"{each.min_rows:,}",
                "none" if each.alpha is None else f"{each.alpha:.2g} {_basis(each.alpha_is_simulated)}",
                "either" if each.gaussian_accounting else "linear",
            ]
            for each in found.candidates
        ),
    )
    print()
    _say(found.advice)
    samplers_of: dict[str, list[str]] = {}
    for name, reason in found.refused.items():
        samplers_of.setdefault(reason.replace(f"he {name} sampler", "he sampler"), []).append(name)
    _print_list("Cannot take the study", [f"{', '.join(names)}: {why}" for why, names in samplers_of.items()])


def _basis(is_simulated: bool) -> str:
    return "simulated" if is_simulated else "proved"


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
        "alpha_is_simulated": any(plan.alpha_is_simulated for plan in plans),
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
    if any(plan.alpha_is_simulated for plan in giving):
        _say("These distances rest on simulation, and are not proved.")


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
