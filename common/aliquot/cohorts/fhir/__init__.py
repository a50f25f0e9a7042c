"""The reader of FHIR R4 bulk exports: a folder of NDJSON. docs/fhir.md says what is read.

ndjson.py        the export's files, and the resources on their lines
elements.py      dates, numbers and references, from any JSON
systems.py       code systems' names and URIs
records.py       one resource as records, by fixed paths
charts.py        each patient's records together, and the facts that they give
medications.py   the Medications, which all patients share
export.py        the pass over the files
"""

from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path

from aliquot.cohorts.definition import KINDS
from aliquot.cohorts.facts import Facts, Wanted
from aliquot.cohorts.fhir.export import Export
from aliquot.cohorts.fhir.ndjson import export_files
from aliquot.cohorts.fhir.records import PATHS
from aliquot.errors import TableError
from aliquot.tables.read_options import ReadOptions
from aliquot.tables.source import Source


def recognises(folder: Path) -> bool:
    return bool(export_files(folder))


def settle(location: str, options: ReadOptions) -> Source:
    folder = Path(location).absolute()
    as_stored = Source(location=str(folder), settings=options.with_defaults(patient_id="id"))
    opt_outs = as_stored.opt_outs() if options.opt_outs else None
    with closing(Export(options.systems, None, opt_outs)) as export:
        export.scan(_some_files(folder))
        patients = export.count_patients()
    notices = [f"{fault} (Count: {count:,}.)" for fault, count in export.faults.most_common()]
    if opt_outs and opt_outs.listed and not opt_outs.found:
        notices.insert(0, "No id on the opt-out list is a Patient's id or identifier, so nobody is left out.")
    for needed, why in (("Patient", ""), ("Encounter", ", which say when a patient was observed")):
        if needed not in export.types:
            advice = f"Export them too, with {needed} in _type."
            raise TableError(" ".join([f"{folder} has no {needed} resources{why}. {advice}", *notices[:3]]))
    kinds = {kind for name, paths in PATHS.items() if name in export.types for kind in paths.kinds}
    return Source(
        location=str(folder),
        settings=options.replace(format="fhir"),
        rows=export.lines,
        patients=patients,
        contents=tuple(kind for kind in KINDS if kind in kinds),
        notices=tuple(notices),
    )


def files(source: Source) -> list[Path]:
    return export_files(Path(source.location))


patient_files = files


def read(source: Source, wanted: Wanted) -> Iterator[Facts]:
    with closing(Export(source.settings.systems, wanted, wanted.opt_outs)) as export:
        export.scan(_some_files(Path(source.location)))
        yield from export.facts()


def names(source: Source, codes: Sequence[str]) -> dict[str, str]:
    """An export has no vocabulary. The names in its resources are patients' data."""
    return {}


def _some_files(folder: Path) -> list[Path]:
    if paths := export_files(folder):
        return paths
    raise TableError(f"{folder} has no .ndjson or .ndjson.gz file. Put the bulk export's files there.")
