"""What a number in a SAS, Stata or SPSS file stands for, going by the format in which it is displayed."""

import re
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from aliquot.rows import Floats, Integers
from aliquot.tables.text_values import UNSPELLABLE

Kind = Literal["text", "integer", "number", "date", "datetime", "time"]

_FIRST_SECOND, _LAST_SECOND = np.datetime64("0001-01-01T00:00:00"), np.datetime64("9999-12-31T23:59:59")
_DAY = 86_400


@dataclass(frozen=True)
class Calendar:
    """How a count becomes a date."""

    kind: Literal["date", "datetime"]
    origin: str
    seconds: float = _DAY
    """In one unit of the count, unless a year has a fixed number of them."""
    units_a_year: int | None = None

    def spell(self, counts: Floats) -> pa.Array:
        """ISO text. A count beyond the calendar is not understood."""
        with np.errstate(all="ignore"):
            offsets = np.clip(
                np.nan_to_num(counts if self.units_a_year else counts * self.seconds), -1e12, 1e12
            )
        moments = self._moments(np.floor(offsets).astype(np.int64))
        is_legal = (moments >= _FIRST_SECOND) & (moments <= _LAST_SECOND)
        unit = "M" if self.units_a_year == 12 else "D" if self.kind == "date" else "s"
        text = np.where(is_legal, moments, _FIRST_SECOND).astype(f"datetime64[{unit}]").astype("S19")
        text[~is_legal] = UNSPELLABLE
        return pa.array(text.tolist(), pa.large_binary(), mask=np.isnan(counts))

    def _moments(self, offsets: Integers) -> Any:
        if not self.units_a_year:
            return np.datetime64(self.origin, "s") + offsets.astype("timedelta64[s]")
        years, units = np.divmod(np.clip(offsets, -(10**7), 10**7), self.units_a_year)
        months, days = (0, 7 * units) if self.units_a_year == 52 else (units * 12 // self.units_a_year, 0)
        first = np.datetime64(self.origin, "M") + (12 * years + months).astype("timedelta64[M]")
        return first.astype("datetime64[s]") + days * _DAY


_SAS_DATES = (
    r"DATE|DAY|DOWNAME|JULDAY|JULIAN|MONNAME|MONTH|MONYY|QTRR?|WEEKDA(?:TE|TX|Y)|WEEK[UVW]|WORDDAT[EX]|YEAR"
    r"|YYMON|(?:DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(?:[BE]|IS)8601DA|NLDATE\w*|MINGUO|NENGO"
    r"|[A-Z]{3}DF(?:DD|DE|DN|DWN|MN|MY|WDX|WKX)"
)
_SAS_DATETIMES = (
    r"DATETIME|DATEAMPM|MDYAMPM|DT(?:DATE|MONYY|WKDATX|YEAR|YYQC)|(?:[BE]|IS)8601(?:D[NTXZ]|LX)|NLDATM\w*"
    r"|[A-Z]{3}DFDT"
)
_SAS_TIMES = r"TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|(?:[BE]|IS)8601(?:T[MXZ]|LZ)|NLTIM\w+"
_SAS: dict[str, Calendar | None] = {
    rf"(?:{_SAS_DATES})[\d.]*": Calendar("date", "1960-01-01"),
    rf"(?:{_SAS_DATETIMES})[\d.]*": Calendar("datetime", "1960-01-01", 1),
    rf"(?:{_SAS_TIMES})[\d.]*": None,
}
# Each package's patterns, of which the first to match counts. None is for a time of day or a duration.
_PATTERNS: dict[str, dict[str, Calendar | None]] = {
    "sas": _SAS,
    "xpt": _SAS,
    "spss": {
        r"(?:[AEJS]?DATE|MOYR|QYR|WKYR)[\d.]*": Calendar("date", "1582-10-14", 1),
        r"(?:DATETIME|YMDHMS)[\d.]*": Calendar("datetime", "1582-10-14", 1),
        r"[DM]?TIME[\d.]*": None,
    },
    "stata": {
        r"%-?TC(?:HH|MM|SS|AM|\.S+|[:._])+": None,
        r"%-?TC.*": Calendar("datetime", "1960-01-01", 0.001),
        r"%-?T?D.*": Calendar("date", "1960-01-01"),
        **{
            f"%-?T{letter}.*": Calendar("date", "1960-01", units_a_year=count)
            for letter, count in (("W", 52), ("M", 12), ("Q", 4), ("H", 2))
        },
    },
}


def meaning(package: str, display: str) -> Calendar | Literal["time"] | None:
    for pattern, calendar in _PATTERNS[package].items():
        if re.fullmatch(pattern, display.upper()):
            return calendar or "time"
    return None


def decimals(display: str) -> int | None:
    """The digits shown after the point, where the format fixes them."""
    fixed = re.fullmatch(r"%-?\d+[.,](\d+)fc?|(?:F|COMMAX?|DOT|DOLLAR|Z)?\d+\.(\d+)", display)
    return int(fixed[1] or fixed[2]) if fixed else None
