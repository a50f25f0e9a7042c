"""Between a source's reader and the selection: what a study wants, and the facts that a reader gives.

A fact is one record, cut down to its patient, its day, a value and the code sets that it belongs to.
"""

import hashlib
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike, NDArray

from aliquot import limits
from aliquot.cohorts.checking import takes_of, used_sets
from aliquot.cohorts.codes import Code, CodeIndex
from aliquot.cohorts.definition import DEATH, Kind
from aliquot.rows import Floats
from aliquot.study import Study
from aliquot.tables.opt_outs import OptOuts
from aliquot.tables.parse.ids import Keys

# Each code set has one of the lower bits.
PERSON, PERIOD, DIED, OPTED_OUT = (1 << (limits.MAX_CODE_SETS + place) for place in range(4))
FIRST_DAY, LAST_DAY = -719_162, 2_932_896
"""The years 1 to 9999, in days since 1970-01-01."""
NO_UNIT = -1
"""For a unit that the study does not list."""


@dataclass(frozen=True)
class Facts:
    """Arrays with one entry a fact. A reader may give a patient's facts in any order and in any batches.

    | what          | day             | value                                |
    |---------------|-----------------|--------------------------------------|
    | a set's bits  | the event's     | the measured value, or NaN           |
    | PERSON        | the birth year  | 0 for female, 1 for male, or NaN     |
    | PERIOD        | its first day   | its last day                         |
    | DIED          | the day         |                                      |
    | OPTED_OUT     |                 |                                      |

    A birth year that is not known is 0.
    """

    patients: Keys
    what: NDArray[np.uint64]
    day: NDArray[np.int32]
    value: Floats
    unit: NDArray[np.int16]

    @classmethod
    def of(
        cls,
        patients: Keys,
        what: ArrayLike,
        day: ArrayLike = 0,
        value: ArrayLike = math.nan,
        unit: ArrayLike = NO_UNIT,
    ) -> Self:
        """A single number stands for every fact. Those of no set, or with a day that is none, are dropped."""

        def each(values: ArrayLike, kind: type) -> NDArray[Any]:
            return np.broadcast_to(np.asarray(values, kind), len(patients))

        bits, days = each(what, np.uint64), each(day, np.float64)
        kept = (bits != 0) & (days >= FIRST_DAY) & (days <= LAST_DAY)
        rest = each(value, np.float64)[kept], each(unit, np.int16)[kept]
        return cls(patients[kept], bits[kept], days[kept].astype(np.int32), *rest)

    def __len__(self) -> int:
        return len(self.what)


class Wanted:
    """What a reader is asked for. It follows from the study and the opt-out list, and from no record.

    Attributes:
        sets: The code sets in use, by name.
        bits: Each one's bit, and that of `death`.
        kinds: The kinds of record that they need.
        units: The number of each unit that the study lists. "" is for a value without one.
        faults: What a reader could not use, as a sentence and a count of records. Only `check` shows it.
    """

    def __init__(self, study: Study, opt_outs: OptOuts | None = None) -> None:
        self.sets = used_sets(study)
        self.bits = {name: 1 << place for place, name in enumerate(self.sets)} | {DEATH: DIED}
        self.kinds = {each.kind for each in self.sets.values()}
        takes = takes_of(study)
        units = sorted({unit for take in takes for unit, _ in take.units})
        self.units = {unit: number for number, unit in enumerate(units)}
        self.measured = self.bits_of(name for take in takes if take.is_measured for name in take.of)
        """The bits of the sets whose values are used."""
        self.opt_outs = opt_outs
        self.faults: Counter[str] = Counter()
        self.included, self.excluded = (
            CodeIndex(
                (Code.parse(code), self.bits[name])
                for name, each in self.sets.items()
                for code in getattr(each, key)
            )
            for key in ("codes", "exclude")
        )
        self.bits_by_kind = {
            kind: self.bits_of(name for name, each in self.sets.items() if each.kind == kind)
            for kind in self.kinds
        }

    def bits_of(self, names: Iterable[str]) -> int:
        return sum(self.bits[name] for name in set(names))

    def matching(self, kind: Kind, codings: Iterable[tuple[str, str]]) -> int:
        """The bits of the sets to which a record belongs, from its pairs of a system and a code."""
        included = excluded = 0
        for system, code in codings:
            included |= self.included.find(system, code)
            excluded |= self.excluded.find(system, code)
        return included & ~excluded & self.bits_by_kind.get(kind, 0)

    def is_listed(self, ids: pa.Array) -> NDArray[np.bool_]:
        """Whether each id is on the opt-out list."""
        return self.opt_outs.lists(ids) if self.opt_outs else np.zeros(len(ids), bool)


def keys_of(ids: Sequence[str]) -> Keys:
    """For ids that are text. Unlike a table's, two are the same patient's only if equal to the letter."""
    digests = {
        each: hashlib.blake2b(each.encode(errors="surrogatepass"), digest_size=16).digest()
        for each in set(ids)
    }
    return np.frombuffer(b"".join(map(digests.__getitem__, ids)), np.uint64).reshape(-1, 2)
