"""`aliquot study draft`: a commented study to finish by hand."""

from pathlib import Path
from typing import Annotated

import typer

from aliquot.cli import reading
from aliquot.cli.options import Json
from aliquot.cli.output import print_json, print_note
from aliquot.errors import StudyError


def draft(
    dictionary: Annotated[
        Path | None,
        typer.Argument(
            metavar="[FILE]",
            help="A REDCap dictionary, a Table Schema or an ATLAS cohort (.json), a SAS, Stata or SPSS file, "
            "or any table. With --vocabulary, also a study (.toml).",
        ),
    ] = None,
    columns: Annotated[
        str, typer.Option(metavar="A,B,C", help="The columns' names; with FILE, those of its fields to keep.")
    ] = "",
    name: Annotated[str | None, typer.Option("--name", metavar="NAME", help="The study's name.")] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.toml", help="A new file to write. By default it is printed.")
    ] = None,
    mapping_out: Annotated[
        Path | None,
        typer.Option(metavar="FILE.toml", help="Also write the mapping that reads the source's exports."),
    ] = None,
    sheet: reading.Sheet = None,
    settings: reading.Settings = None,
    as_json: Json = False,
    trust_metadata: Annotated[
        bool,
        typer.Option(
            "--trust-metadata",
            help="Confirm that FILE's column names and value labels hold no patient's data.",
        ),
    ] = False,
    vocabulary: Annotated[
        Path | None,
        typer.Option(
            metavar="FOLDER", help="OMOP vocabulary files, from which to list a cohort's descendants."
        ),
    ] = None,
) -> None:
    """Write a commented study from a data dictionary, an ATLAS cohort definition or column names.

    It never takes bounds or levels from rows of data. What the dictionary does not say is marked TODO.

    Example: aliquot study draft dictionary.csv --name stroke --out stroke.toml
    """
    from aliquot import drafting
    from aliquot.drafting import cohorts
    from aliquot.drafting.text import write_mapping, write_study

    names = [column.strip() for column in columns.split(",") if column.strip()]
    title = name if name is not None else out.stem if out else "study"
    mapping = patient_id = None
    if dictionary and cohorts.defines_cohort(dictionary):
        given = {"--mapping-out": mapping_out, "--sheet": sheet, "--set": settings}
        is_study = dictionary.suffix.lower() == ".toml"
        for flag, value in (given | ({"--columns": names, "--name": name} if is_study else {})).items():
            if value:
                raise StudyError(f"{flag} does nothing for a draft from {dictionary}. Leave it out.")
        if not is_study:
            study = cohorts.from_atlas(dictionary, title, names, vocabulary)
        elif vocabulary:
            study = cohorts.from_study(dictionary, vocabulary)
        else:
            raise StudyError(f"{dictionary} is a study already. To list its codes, add --vocabulary FOLDER.")
    else:
        if vocabulary:
            raise StudyError(
                "--vocabulary is for an ATLAS cohort (.json) or a study (.toml). Give one as FILE."
            )
        if dictionary:
            options = reading.read_options(sheet=sheet, settings=settings)
            fields = drafting.from_file(dictionary, options, trusted=trust_metadata)
        elif names:
            fields = drafting.from_names(names)
        else:
            raise StudyError(
                "There is nothing to draft from. Give a dictionary's file, or --columns age,sex,died."
            )
        fields = drafting.select(fields, names)
        study, mapping, patient_id = write_study(fields, title), write_mapping(fields), fields.patient_id
    _write_new([(out, study.text), (mapping_out, mapping or "# The dictionary has no codes to map.\n")])

    if as_json:
        lists = {"columns": study.columns, "unfinished": study.unfinished, "left_out": study.left_out}
        print_json({"study": study.text, "mapping": mapping, **lists, "notes": study.notes})
        return
    if out is None:
        print(study.text, end="")
    print_note(
        f"Drafted {out or 'a study'}. Columns: {len(study.columns)}; with a TODO: {len(study.unfinished)}; "
        f"fields left out: {len(study.left_out)}."
    )
    for note in study.notes:
        print_note(note)
    if patient_id:
        print_note(f"The mapping names {patient_id.name} as the patient's id.")
    if mapping and not mapping_out:
        print_note("Sites need a mapping to read this source's exports. --mapping-out FILE.toml writes it.")


def _write_new(files: list[tuple[Path | None, str]]) -> None:
    """A draft is finished by hand, so none is ever overwritten."""
    from aliquot.tables.write import check_destination, replacing

    wanted = [(path, text) for path, text in files if path]
    if len({path.resolve() for path, _ in wanted}) < len(wanted):
        raise StudyError("--out and --mapping-out name the same file. Choose two names.")
    for path, _ in wanted:
        check_destination(path, [".toml"])
        if path.exists():
            raise StudyError(f"{path} exists already. Remove it, or choose another name.")
    for path, text in wanted:
        with replacing(path) as file:
            file.write(text.encode())
