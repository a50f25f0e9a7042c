"""Templates in which users' text is always escaped."""

from importlib.resources import files

import jinja2

from aliquot.report import margins, plots, summary


def stylesheet() -> str:
    return (files(__package__) / "templates" / "style.css").read_text("utf-8")


def environment(*packages: str) -> jinja2.Environment:
    """Looks in each package's templates/, and then in this one's."""
    templates = jinja2.Environment(
        loader=jinja2.ChoiceLoader([jinja2.PackageLoader(name) for name in (*packages, __package__)]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    templates.globals.update(
        describe=summary.describe,
        doubtful_levels=margins.doubtful_levels,
        heat_map_of=plots.heat_map_of,
        histogram_of=plots.histogram_of,
        level_bars=plots.level_bars,
        margin_in_words=margins.margin_in_words,
        zip=zip,
    )
    templates.filters.update(
        share=summary.show_share,
        thousands="{:,}".format,
        compact="{:g}".format,
        percent="{:.2f}%".format,
        counted=lambda count, noun: f"{count:,} {noun}{'s' * (count != 1)}",
    )
    return templates
