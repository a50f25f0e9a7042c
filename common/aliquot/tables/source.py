"""A table together with how it is read."""

import filecmp
import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

from pydantic import ConfigDict, Field

from aliquot.errors import TableError
from aliquot.frozen import Frozen
from aliquot.study import Study
from aliquot.tables.formats import describe_format, is_url, open_grid
from aliquot.tables.formats.grid import Grid
from aliquot.tables.header import Header, list_names
from aliquot.tables.opt_outs import OptOuts
from aliquot.tables.parse.fields import missing_columns
from aliquot.tables.read_options import DATA_MODELS, ReadOptions

_PERSON_IDS = ("person_id", "person_source_value")


class Source(Frozen):
    """What `settle` returns and a site stores. Only its location and JSON hold a password.

    Attributes:
        version: The version of the stored format.
        location: An absolute path or a database URL.
        settings: How the table is read, with nothing left open.
        fingerprint: A digest of the rows when they were settled. It depends on cells, so it never leaves
            the site.
        header: The columns' names when the table was settled.
        assumed: The settings that were filled in though no cell showed them.
        rows: All of its rows when it was settled, if they were counted. Exact, so it never leaves the site.
        patients: Likewise the patients, after opt-outs and the mapping's `where`; None without an id.
        bare_numbers: The columns that held numbers which could be day numbers, for later studies.
        notices: The warnings that its rows gave when it was settled.
        contents: For an OMOP or FHIR source, the kinds of record and the parts of a vocabulary that it had.
    """

    model_config = ConfigDict(hide_input_in_errors=True)

    version: Literal[1] = 1
    location: str = Field(repr=False)
    settings: ReadOptions
    fingerprint: str | None = Field(default=None, repr=False)
    header: tuple[str, ...] = Field(default=(), repr=False)
    assumed: tuple[str, ...] = ()
    rows: int | None = Field(default=None, repr=False)
    patients: int | None = Field(default=None, repr=False)
    bare_numbers: tuple[str, ...] = Field(default=(), repr=False)
    notices: tuple[str, ...] = Field(default=(), repr=False)
    contents: tuple[str, ...] = ()

    @property
    def data_model(self) -> str | None:
        """Either "omop" or "fhir" for a source of cohorts, and None for a table."""
        return self.settings.format if self.settings.format in DATA_MODELS else None

    @property
    def is_database(self) -> bool:
        return self.settings.format == "sql" or (self.settings.format == "omop" and is_url(self.location))

    @property
    def patient_id(self) -> str | None:
        return self.settings.patient_id

    @property
    def name(self) -> str:
        """The path, or the database's address without credentials."""
        if not self.is_database:
            return self.location
        from aliquot.tables.formats.database import public_url

        return public_url(self.location)

    def describe(self) -> str:
        """The table's name and how it is read, in one line."""
        settings = self.settings
        parts = [
            describe_format(settings),
            settings.cdm_schema and f"schema {settings.cdm_schema}",
            settings.vocabulary == "complete" and "complete vocabulary",
            (settings.header_row or 1) > 1 and f"header on line {settings.header_row}",
            settings.decimal == "comma" and "decimal comma",
            settings.date_order not in (None, "unknown") and f"dates as {settings.date_order}",
            settings.empty_rows == "skip" and "empty rows skipped",
            bool(settings.columns) and "with a mapping",
            settings.opt_outs and f"without the ids in {settings.opt_outs}",
            settings.where and "filtered by the mapping's where",
            self.patient_id
            and not self.data_model
            and f"one {'joined row' if settings.join else 'row'} for each {self.patient_id!r}",
            settings.keep_by and f"by the {settings.keep or 'lowest'} {settings.keep_by!r}",
        ]
        return f"{self.name} ({', '.join(part for part in parts if isinstance(part, str))})"

    def warnings(self) -> list[str]:
        """What its steward should know, from what was stored when it was settled. Nothing is read."""
        from aliquot.tables.check.mapping_keys import mapping_faults
        from aliquot.tables.check.row_notes import KEEP_BY, export_warnings
        from aliquot.tables.detect.stored import settings_warnings

        options = self.settings
        if self.data_model:
            return list(self.notices)
        found = [*export_warnings(Header([name.encode() for name in self.header]), options), *self.notices]
        # Only 0.1.0 left `join` open beside a patient id.
        if options.patient_id and options.join is None and not found:
            found.append(
                f"Where a patient has several rows, one is kept at random, not the first. {KEEP_BY} "
                "`aliquot site refresh-table` takes that flag, and finds out whether any patient has."
            )
        found += settings_warnings(self)
        return found + [
            f"A new table with this mapping would be refused. {each}" for each in mapping_faults(options)
        ]

    def check_opt_outs(self) -> None:
        """Raise TableError if it has an opt-out list that cannot be used now. The table is not read."""
        if self.settings.opt_outs:
            self.opt_outs()

    def opt_outs(self) -> OptOuts:
        """Its opt-out list as it is now."""
        return OptOuts(self.settings, _PERSON_IDS if self.data_model == "omop" else self.header)

    def identities(self) -> set[str]:
        """Opaque keys. Two sources that share one are the same table under two names."""
        if self.is_database:
            part = self.settings.query or self.settings.cdm_schema or ""
            place = [self.name, " ".join(part.strip().rstrip(";").split())]
        else:
            place = [str(Path(self.location).resolve()), self.settings.sheet or ""]
        digest = hashlib.sha256("\0".join(place).encode(errors="backslashreplace")).hexdigest()
        return {f"place:{digest}"} | ({f"rows:{self.fingerprint}"} if self.fingerprint else set())

    def is_copy_of(self, other: "Source") -> bool:
        """Whether `other` has the same bytes today; either may have been replaced since it was settled."""
        if self.is_database or other.is_database:
            return False
        try:
            return self.settings.sheet == other.settings.sheet and filecmp.cmp(
                self.location, other.location, shallow=False
            )
        except OSError:
            return False

    @contextmanager
    def open(self) -> Iterator[Grid]:
        """Refuses a file laid out anew: a patient's row could stand where the header was, and be probed."""
        if self.data_model:
            raise TableError(
                f"{self.name} holds {describe_format(self.settings)} records, and not one table."
            )
        with open_grid(self.location, self.settings) as grid:
            self._compare(grid.header, self.header)
            yield grid

    def check_header(self, earlier: Sequence[str]) -> None:
        """For settings carried over from an export whose header had the `earlier` names."""
        self._compare(Header([name.encode() for name in self.header]), earlier)

    def _compare(self, header: Header, earlier: Sequence[str]) -> None:
        gone = [name for name in earlier if not header.matches(name)]
        if self.settings.format in ("csv", "workbook") and 2 * len(gone) > len(earlier):
            raise TableError(
                f"{self.name} has changed since its settings were settled: line "
                f"{self.settings.header_row} no longer names {list_names(gone)}. Settle them again."
            )

    def missing_columns(self, study: Study) -> list[str]:
        """The columns of `study` that today's header cannot give. May raise TableError.

        "the mapping's where" comes last, if the header lacks a column that it uses.
        """
        if self.data_model or study.cohort:
            return []
        with self.open() as grid:
            header = grid.header
        return missing_columns(study, self.settings, header)
