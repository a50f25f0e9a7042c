"""A real table beside a synthetic one. These figures are exact, so they are not private."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from aliquot.column import levels_of
from aliquot.errors import TableError
from aliquot.release.reading import read_release
from aliquot.report.association import Associations, associations_of
from aliquot.report.inference import infer_study
from aliquot.report.summary import ColumnSummary, bin_edges, summarise_column, thin
from aliquot.rows import Rows
from aliquot.study import Study
from aliquot.tables import ReadOptions, read_rows
from aliquot.tables.detect.settle import settle_from_start


@dataclass(frozen=True)
class Side:
    rows: int
    rows_summarised: int
    columns: list[ColumnSummary]
    associations: Associations


@dataclass(frozen=True)
class Comparison:
    study: Study
    real: Side
    synthetic: Side

    @property
    def distances(self) -> list[float]:
        """For each column, the total variation distance over its bins or levels and its missing cells."""

        def shares(summary: ColumnSummary) -> Any:
            return np.append(np.array(summary.shares) * (1 - summary.missing), summary.missing)

        pairs = zip(self.real.columns, self.synthetic.columns, strict=True)
        return [float(np.abs(shares(real) - shares(synthetic)).sum() / 2) for real, synthetic in pairs]

    @property
    def association_error(self) -> float | None:
        """The mean absolute difference over pairs of columns."""
        rows = zip(self.real.associations.strengths, self.synthetic.associations.strengths, strict=True)
        pairs = [pair for row in rows for pair in zip(*row, strict=True)]
        errors = [
            abs(real - synthetic) for real, synthetic in pairs if real is not None and synthetic is not None
        ]
        return sum(errors) / len(errors) if errors else None

    def figures(self) -> dict[str, object]:
        distances = zip(self.study.column_names, self.distances, strict=True)
        return {
            "real_rows": self.real.rows,
            "synthetic_rows": self.synthetic.rows,
            "columns": [{"name": name, "distance": distance} for name, distance in distances],
            "association_error": self.association_error,
        }


def compare(study: Study, real: Rows, synthetic: Rows) -> Comparison:
    for name, rows in (("real", real), ("synthetic", synthetic)):
        if not rows.count:
            raise TableError(f"The {name} table has no rows, so there is nothing to compare. Check the file.")
    tables = thin(study, real), thin(study, synthetic)
    edges = [
        None if levels_of(column) else bin_edges(column, cells)
        for column, cells in zip(study.columns, np.concatenate(tables).T, strict=True)
    ]
    sides = (
        Side(
            rows.count,
            len(values),
            list(map(summarise_column, study.columns, values.T, edges)),
            associations_of(study, values),
        )
        for rows, values in zip((real, synthetic), tables, strict=True)
    )
    return Comparison(study, *sides)


def compare_files(real: str, options: ReadOptions, synthetic: Path, study_file: Path | None) -> Comparison:
    """`options` say how the real table is read."""
    release = read_release(synthetic) if synthetic.suffix.lower() == ".zip" else None
    if study_file:
        study = Study.load(study_file)
    else:
        study = release.study if release else infer_study(real, options, str(synthetic))
    source = settle_from_start(real, options, study, is_inferred=not (study_file or release))
    with read_rows(study, source) as real_rows:
        if release and release.study.columns == study.columns:
            return compare(study, real_rows, release.rows)
        # The synthetic rows are a table, even where the real ones are taken from records.
        as_table = study.model_copy(update={"cohort": None})
        with read_rows(as_table, release.table if release else synthetic) as synthetic_rows:
            return compare(study, real_rows, synthetic_rows)
