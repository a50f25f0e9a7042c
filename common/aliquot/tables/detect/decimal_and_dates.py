"""Which decimal mark and which order of day and month a table uses.

No one patient's rows can turn one answer into another: between the two lies a refusal. A column's verdict
needs a lead of two patients, so after any one is replaced the column still has a vote for it. And a column
that has a vote for one answer stops every other, unless that other is its own verdict.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from aliquot.errors import TableError
from aliquot.rows import Integers
from aliquot.tables.arrays import per_spelling, to_numpy
from aliquot.tables.text_values import EITHER_MARK, decode, fold, shown

_LEAD = 2
_MANY_PATIENTS = 50
_MAX_DOUBTS_A_VOTE = 20
_AMPLE = 5_000
_UNCLEAR = "unclear"


@dataclass(frozen=True)
class Question:
    setting: str
    kinds: dict[str, str | None]
    """Patterns for a whole cell, each with the answer that it shows. The first that matches counts."""
    marks: bytes
    """No pattern matches a cell that has none of these."""
    doubt: str
    fix: str


_SMALL, _LARGE = r"(?:0?[1-9]|1[0-2])", r"(?:1[3-9]|2[0-9]|3[01])"
_BETWEEN, _YEAR = r"[-/.] ?", r"[-/.] ?(?:[0-9]{4}|[0-9]{2})\.?(?:[ ,T_:].*|-[0-9]{2}[.:].*)?"
_SAME = "|".join(f"0?{number}{_BETWEEN}0?{number}" for number in range(1, 13))
DATE_ORDER = Question(
    "date_order",
    {
        rf"(?:{_SAME}){_YEAR}": None,
        rf"{_SMALL}{_BETWEEN}{_SMALL}{_YEAR}": _UNCLEAR,
        rf"{_LARGE}{_BETWEEN}{_SMALL}{_YEAR}": "dmy",
        rf"{_SMALL}{_BETWEEN}{_LARGE}{_YEAR}": "mdy",
    },
    b"-/.",
    "could have the day or the month first",
    "--date-order dmy (day first) or --date-order mdy (month first)",
)
_OR_YEAR_FIRST = r"^ *(?P<first>[0-9]{2})[-/.][0-9]{2}[-/.](?P<last>[0-9]{2})(?:[ T].*)?$"
_LIMIT = r"(?:[<>]=? *)?"
DECIMAL = Question(
    "decimal",
    {
        _LIMIT + EITHER_MARK: _UNCLEAR,
        rf"{_LIMIT}[+-]?(?:[0-9, ]*\.[0-9]+(?:[eE][+-]?[0-9]+)?|[0-9]{{1,3}}(?:,[0-9]{{3}}){{2,}})": "point",
        rf"{_LIMIT}[+-]?(?:[0-9. ]*,[0-9]+(?:[eE][+-]?[0-9]+)?|[0-9]{{1,3}}(?:\.[0-9]{{3}}){{2,}})": "comma",
    },
    b".,",
    "could have a decimal mark or a thousands separator",
    "--decimal point (1,234 is over a thousand) or --decimal comma (1,234 is just over one)",
)


@dataclass
class Evidence:
    """What one column's cells say on one question."""

    question: Question
    column: str
    votes: Counter[str] = field(default_factory=Counter)
    unclear: tuple[int, bytes] | None = None
    """The first cell that reads both ways, and its line."""
    has_unclear_comma: bool = False
    ends: dict[str, set[bytes]] = field(default_factory=lambda: {"first": set(), "last": set()})
    """The numbers seen at each end of dates such as 20/03/14."""
    short_date: tuple[int, bytes] | None = None
    unclear_points: int = 0
    voters: dict[str, set[str]] = field(default_factory=dict)
    """For each answer, the first few patients whose cells show it. Empty without a patient id."""

    @property
    def is_ample(self) -> bool:
        return self.votes.total() >= _AMPLE

    @property
    def verdict(self) -> str | None:
        (leader, most), (_, fewer) = [*self.votes.most_common(), ("", 0), ("", 0)][:2]
        if most - fewer < _LEAD or fewer > max(1, most // 20):
            return None
        if self.voters:
            others = sum(len(ids) for answer, ids in self.voters.items() if answer != leader)
            if len(self.voters[leader]) < min(_MANY_PATIENTS, others + _LEAD):
                return None
        # A few slips such as 3,25 are too little to turn every 1.234 into a thousand.
        return None if leader == "comma" and most * _MAX_DOUBTS_A_VOTE < self.unclear_points else leader

    def speaks_against(self, answer: str) -> bool:
        return self.verdict != answer and any(other != answer for other in self.votes)

    @property
    def is_mixed(self) -> bool:
        return len(self.votes) > 1 and self.verdict is None

    @property
    def may_start_with_year(self) -> bool:
        """Years that pass for days give themselves away: the other end varies more, and stops at 31."""
        first, last = self.ends["first"], self.ends["last"]
        return len(last) > len(first) + 1 and all(b"01" <= number <= b"31" for number in last)

    def add(self, cells: pa.Array, lines: Integers, ids: pa.Array | None = None) -> None:
        content = cells.buffers()[2]
        text = content.to_pybytes() if content else b""
        if not any(mark in text for mark in self.question.marks):
            return
        kinds = per_spelling(cells, self._kinds, -1)
        if self.question is DATE_ORDER and (kinds >= 0).any():
            self._add_ends(cells, lines)
        for kind, answer in enumerate(self.question.kinds.values()):
            rows = np.flatnonzero(kinds == kind)
            if answer == _UNCLEAR and len(rows):
                commas = to_numpy(pc.match_substring(cells.take(rows), ","))
                self.unclear_points += int(np.count_nonzero(~commas))
                if self.unclear is None or (commas.any() and not self.has_unclear_comma):
                    row = rows[commas.argmax()]
                    self.unclear = lines[row], cells[row].as_py()
                    self.has_unclear_comma = bool(commas.any())
            elif answer and len(rows):
                self.votes[answer] += len(rows)
                if ids is not None:
                    self._add_voters(self.voters.setdefault(answer, set()), ids.take(rows))

    @staticmethod
    def _add_voters(voters: set[str], ids: pa.Array) -> None:
        for cell in ids.unique() if len(voters) < _MANY_PATIENTS else ():
            voters.add(fold(decode(cell.as_py() or b"")).removesuffix(".0").lstrip("0"))
            if len(voters) == _MANY_PATIENTS:
                return

    def _add_ends(self, cells: pa.Array, lines: Integers) -> None:
        parts = pc.extract_regex(cells, _OR_YEAR_FIRST)
        for end, seen in self.ends.items():
            seen.update(pc.struct_field(parts, end).drop_null().unique().to_pylist())
        if self.short_date is None and parts.null_count < len(parts):
            row = int(to_numpy(parts.is_valid()).argmax())
            self.short_date = lines[row], cells[row].as_py()

    def _kinds(self, spellings: pa.Array) -> Integers:
        matches = [
            to_numpy(pc.match_substring_regex(spellings, rf"^ *{kind} *$")) for kind in self.question.kinds
        ]
        return np.select(matches, range(len(matches)), -1)


def decide(evidence: Sequence[Evidence], table: str, *, default: str | None = None) -> str:
    """The table's convention. `default` serves where nothing speaks against it."""
    for column in evidence:
        if column.short_date and column.verdict == "dmy" and column.may_start_with_year:
            fix = "--date-order ymd (year first) or --date-order dmy (day first)"
            raise _ambiguity(column, column.short_date, table, "could have the year or the day first", fix)
    doubtful = [column for column in evidence if column.unclear]
    own = {column.verdict for column in doubtful}
    if len(own) == 1 and (agreed := own.pop()):
        return agreed
    verdicts = {column.verdict for column in evidence if column.verdict}
    if not doubtful:
        verdicts = verdicts or {default or "unknown"}
        return verdicts.pop() if len(verdicts) == 1 else "unknown"
    if default and not any(column.has_unclear_comma for column in doubtful):
        verdicts.add(default)
    if len(verdicts) == 1:
        (answer,) = verdicts
        # Lists such as "1,2" in another column are too little to turn 1.234 into a thousand.
        overrides = default not in (None, answer) and any(column.unclear_points for column in doubtful)
        heard = doubtful if answer == default else evidence
        if not overrides and not any(column.speaks_against(answer) for column in heard):
            return answer
    column = min(doubtful, key=lambda column: (column.verdict is not None, not column.has_unclear_comma))
    assert column.unclear is not None
    question = column.question
    differ = f". The table has both ways; a --mapping file can set {question.setting} for each column"
    fix = question.fix + (differ if len(verdicts) > 1 or column.is_mixed else "")
    raise _ambiguity(column, column.unclear, table, question.doubt, fix)


def _ambiguity(column: Evidence, example: tuple[int, bytes], table: str, doubt: str, fix: str) -> TableError:
    line, cell = example
    return TableError(
        f"{shown(cell)} in column {shown(column.column)} on line {line} of {table} is ambiguous: it "
        f"{doubt}. Settle it with {fix}."
    )
