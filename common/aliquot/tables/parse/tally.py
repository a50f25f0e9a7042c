"""What a read did with the rows. The figures are exact: `check` shows them, and nothing sends them."""

from collections import defaultdict
from dataclasses import dataclass, field

from aliquot.tables.formats.grid import Oddity
from aliquot.tables.parse.finding import Finding


@dataclass
class Clash:
    """The patients whose rows hold different values for one joined column."""

    patients: int = 0
    lines: list[int] = field(default_factory=list)
    """The rows of one such patient."""
    events: list[str] = field(default_factory=list)
    """A few of their events, where those differ."""
    has_instances: bool = False


@dataclass
class Tally:
    """In the order of the steps."""

    rows: int = 0
    oddities: dict[Oddity, Finding] = field(default_factory=lambda: defaultdict(Finding))
    without_id: Finding = field(default_factory=Finding)
    listed: int = 0
    """The ids on the opt-out list."""
    opted_out: int = 0
    """Those of them that the table has."""
    opted_out_rows: int = 0
    ranked: int = 0
    unranked: Finding = field(default_factory=Finding)
    """Rows with no value to keep a row by."""
    joined_rows: int = 0
    """Rows that went into another row of their patient."""
    events: list[str] = field(default_factory=list)
    """The first few of the table's events."""
    unmet_events: dict[str, str] = field(default_factory=dict)
    """Events that the mapping names and no row has, each with a column that names it."""
    clashes: dict[str, Clash] = field(default_factory=lambda: defaultdict(Clash))
    unknown_inputs: dict[tuple[str, str], Finding] = field(default_factory=lambda: defaultdict(Finding))
    """For each expression and each column that it uses, the cells that were not understood."""
    where_false: Finding = field(default_factory=Finding)
    where_missing: Finding = field(default_factory=Finding)
    further_rows: int = 0
    """Rows left out since another row of their patient was kept."""
    tied: int = 0
    """Patients whose row was chosen by lot."""
    outside_cohort: int = 0
    kept: int = 0
