"""`aliquot study describe` and `aliquot study preview`."""

from pathlib import Path
from typing import Annotated

import typer

from aliquot.cli.options import DEFAULT_HOME, Home, Json, StudyName
from aliquot.cli.output import print_json, print_note
from aliquot.release.about import MAX_LENGTHS
from aliquot.safe_text import printable
from aliquot_server.cli import curator_of
from aliquot_server.cli.about_options import Citation, Cohort, Contact, Note, TermsOfUse, given


def describe(
    name: StudyName,
    cohort: Cohort = None,
    terms: TermsOfUse = None,
    contact: Contact = None,
    citation: Citation = None,
    note: Note = None,
    home: Home = DEFAULT_HOME,
    as_json: Json = False,
) -> None:
    """Show or set what a study's releases say of themselves.

    An empty text removes one. The texts are signed, so a released study gets a new version of the same rows.

    Example: aliquot study describe stroke --terms "For research only." --home hub
    """
    curator = curator_of(home)
    texts = given(cohort=cohort, terms=terms, contact=contact, citation=citation, note=note)
    before = curator.status(name)
    now = curator.describe(name, **texts)
    after = curator.status(name)
    if as_json:
        print_json({"study": name, "version": after.version, **now.model_dump(include=set(MAX_LENGTHS))})
        return
    print(now.in_words() or f"{name} has no cohort, terms, contact, citation or note. Give one as an option.")
    if after.version > before.version:
        print_note(f"Version {after.version} carries these texts. Earlier versions keep theirs.")
    elif now.note:
        print_note("The note will go on the next version.")


def preview(
    name: StudyName,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the rows to this .csv file.")
    ] = None,
    home: Home = DEFAULT_HOME,
    as_json: Json = False,
) -> None:
    """Look at a study that is held for review.

    Nothing is released or signed. The release draws its own rows from the same samples.

    Example: aliquot study preview stroke --out preview.csv --home hub
    """
    from aliquot.cli.released_answers import print_released_answers

    found, analysis = curator_of(home).preview(name, out)
    if as_json:
        facts = {key: getattr(found, key) for key in ("rows", "effective_rows", "sites", "rows_shown", "url")}
        shown = {"study": name, "preview": True, "signed": False, "out": out and str(out)}
        print_json(shown | facts | analysis.as_json())
        return
    print(f"A preview of {name}. This is not a release, and nothing is signed.")
    print(
        f"{found.rows:,} synthetic rows from {found.sites:,} site(s), "
        f"worth {found.effective_rows:,} real ones."
    )
    if out:
        chosen = ", chosen at random," * (found.rows_shown < found.rows)
        print(f"Wrote {found.rows_shown:,} rows{chosen} to {out}.")
    print(f"Its page, for curators only: {printable(found.url)}")
    print_released_answers(analysis.answers)
