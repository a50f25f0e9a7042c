"""Patients' charts: their resources as records of a fixed size, and the facts that each chart gives.

Many charts are worked through at once. Records are sorted by patient and then by resource, and every
comparison or look-up is by both, so none leaves a patient's own records.
"""

import struct
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from aliquot.cohorts.facts import DIED, PERIOD, PERSON, Facts, keys_of
from aliquot.tables.parse.by_patient import ByPatient
from aliquot.tables.parse.ids import Keys

BATCH_RECORDS = 100_000

# Big-endian, so that sorting the bytes sorts by the fields in turn.
_FIELDS = {
    "patient": "16s",
    "key": "q",  # of its type and id; 0 without an id
    "version": "Q",
    "updated": "Q",
    "is_void": "?",
    "type": "B",  # a place in the list of types that `facts_of` is given
    "component": "I",
    "day": "d",  # for a Patient, the year of birth
    "last_day": "d",  # an Encounter's, or the day of a Patient's death
    "bits": "Q",
    "value": "d",  # for a Patient, the sex
    "unit": "h",
    "encounter": "q",  # the key of the Encounter that must date it, or 0
    "refers": "q",  # the key of the Medication or Device that holds its codes, or 0
}
_RECORD = np.dtype([(name, "S16" if code == "16s" else f">{code}") for name, code in _FIELDS.items()])
_KEY_BYTES, _VERSION_BYTES = 24, 40
Records = NDArray[np.void]
Mask = NDArray[np.bool_]

pack = struct.Struct(">16x" + "".join(list(_FIELDS.values())[1:])).pack
"""A record from every field but the patient."""


class Charts:
    """Takes records in any order, in bounded memory, and gives them back in shares of whole charts."""

    def __init__(self) -> None:
        self._stored = ByPatient()
        self._patients: list[str] = []
        self._records: list[bytes] = []

    def add(self, patient: str, records: Sequence[bytes]) -> None:
        self._records += records
        self._patients += [patient] * len(records)
        if len(self._records) >= BATCH_RECORDS:
            self._store()

    def shares(self) -> Iterator[Records]:
        """Each resource once, in its newest version. Among equally new copies, one that is void decides."""
        self._store()
        for keys, share in self._stored.shares():
            column = share["record"]
            records = np.frombuffer(
                column.buffers()[1], _RECORD, len(column), column.offset * _RECORD.itemsize
            ).copy()
            records["patient"] = np.ascontiguousarray(keys).view("S16").ravel()
            whole = np.sort(records.view(f"S{_RECORD.itemsize}"))
            records = whole[_starts(whole)].view(_RECORD)
            is_first = _starts(_leading(records, _KEY_BYTES))
            newest = np.flatnonzero(np.roll(is_first, -1))[np.cumsum(is_first) - 1]
            versions = _leading(records, _VERSION_BYTES)
            is_current = (versions == versions[newest]) & ~records["is_void"][newest]
            yield records[(is_current | (records["key"] == 0)) & ~records["is_void"]]

    def close(self) -> None:
        self._stored.close()

    def _store(self) -> None:
        content = [None, pa.py_buffer(b"".join(self._records))]
        column = pa.Array.from_buffers(pa.binary(_RECORD.itemsize), len(self._records), content)
        self._stored.add(keys_of(self._patients), {"record": column})
        self._patients, self._records = [], []


def count_patients(records: Records, types: Sequence[str]) -> int:
    return int(_starts(records["patient"][records["type"] == types.index("Patient")]).sum())


def facts_of(
    records: Records, types: Sequence[str], medication: Callable[[int], int | None], faults: Counter[str]
) -> Iterator[Facts]:
    """`medication` gives the bits of the Medication with a key, or None if the export lacks it."""

    def of_type(name: str) -> Mask:
        return np.asarray(records["type"] == types.index(name))

    def count(faulty: Mask, fault: str) -> None:
        for place, number in zip(*np.unique(records["type"][faulty], return_counts=True), strict=True):
            faults[f"{types[place]} resources {fault}."] += int(number)

    people = records[of_type("Patient")]
    yield Facts.of(_keys(people), PERSON, people["day"], people["value"])
    yield Facts.of(_keys(people), DIED, people["last_day"])

    encounters = records[of_type("Encounter") & ~np.isnan(records["day"])]
    starts = np.flatnonzero(_starts(encounters["patient"]))
    period = (
        np.minimum.reduceat(encounters["day"], starts),
        np.maximum.reduceat(encounters["last_day"], starts),
    )
    yield Facts.of(_keys(encounters[starts]), PERIOD, *period)

    days, bits = records["day"].astype(np.float64), records["bits"].astype(np.uint64)
    undated = np.flatnonzero(records["encounter"])
    is_found, found = _follow(records[undated], "encounter", encounters, "day", np.minimum)
    days[undated[is_found]] = found

    lacks = records["refers"] != 0
    uses = np.flatnonzero(lacks & of_type("DeviceUseStatement"))
    is_found, found = _follow(records[uses], "refers", records[of_type("Device")], "bits", np.bitwise_or)
    bits[uses[is_found]] |= found
    lacks[uses[is_found]] = False
    drugs = np.flatnonzero(lacks & ~of_type("DeviceUseStatement"))
    keys, places = np.unique(records["refers"][drugs], return_inverse=True)
    known = [medication(key) for key in keys.tolist()]
    bits[drugs] |= np.array([each or 0 for each in known], np.uint64)[places]
    lacks[drugs] = np.array([each is None for each in known], bool)[places]
    count(lacks, "refer to a Medication that the export lacks, or to a Device that is not the patient's")

    bits[of_type("Device")] = 0
    count((bits != 0) & np.isnan(days), "have no date, and no Encounter with one")
    yield Facts.of(_keys(records), bits, days, records["value"], records["unit"])


def _follow(
    sources: Records, reference: str, targets: Records, field: str, combine: np.ufunc
) -> tuple[Mask, NDArray[Any]]:
    """Which sources refer to a target of the same patient, and that target's field, over all its copies."""
    sources["key"] = sources[reference]
    sought, held = _leading(sources, _KEY_BYTES), _leading(targets, _KEY_BYTES)
    starts = np.flatnonzero(_starts(held))
    first, last = (np.searchsorted(held[starts], sought, side) for side in ("left", "right"))
    return first < last, combine.reduceat(targets[field], starts)[first[first < last]]


def _leading(records: Records, size: int) -> NDArray[np.bytes_]:
    return records.view(f"S{_RECORD.itemsize}").astype(f"S{size}")


def _keys(records: Records) -> Keys:
    return np.ascontiguousarray(records["patient"]).view(np.uint64).reshape(-1, 2)


def _starts(values: NDArray[np.bytes_]) -> Mask:
    """True where a run of equal values starts."""
    starts = np.ones(len(values), bool)
    starts[1:] = values[1:] != values[:-1]
    return starts
