"""A source of cohorts as the rows that a sampler takes."""

from collections.abc import Iterable, Iterator
from contextlib import closing

import numpy as np
from numpy.typing import NDArray

from aliquot.cohorts.facts import Facts, Wanted
from aliquot.cohorts.selection import Selection, select
from aliquot.cohorts.sources import reader_of, require_fit
from aliquot.rows import Floats, batch_rows, legal_codes, rounded
from aliquot.study import Study
from aliquot.tables.arrays import to_numpy
from aliquot.tables.parse.by_patient import ByPatient
from aliquot.tables.progress import counted
from aliquot.tables.source import Source

_COLUMNS = ("what", "day", "value", "unit")
_MAX_SHARE_CELLS = 1 << 25


def cohort_codes(study: Study, source: Source) -> Iterator[list[Floats]]:
    """Legal codes or NaN, column by column, for some of the cohort's patients at a time."""
    wanted = wanted_from(study, source)
    for part in selections(study, wanted, counted(reader_of(source.data_model).read(source, wanted))):
        kept = meets_where(study, part)
        yield [legal_codes(*pair)[kept] for pair in zip(study.held_columns, part.values, strict=True)]


def wanted_from(study: Study, source: Source) -> Wanted:
    require_fit(source, study)
    return Wanted(study, source.opt_outs() if source.settings.opt_outs else None)


def meets_where(study: Study, part: Selection) -> NDArray[np.bool_]:
    """As for a table, `where` sees values that are rounded but not yet clamped."""
    if study.where is None:
        return np.ones(len(part.patients), bool)
    rows = np.column_stack([rounded(*pair) for pair in zip(study.held_columns, part.values, strict=True)])
    step = batch_rows(len(study.columns))
    batches = np.split(rows, range(step, len(rows), step))
    return np.concatenate([study.in_cohort(study.with_computed(batch)) for batch in batches])


def selections(study: Study, wanted: Wanted, batches: Iterable[Facts]) -> Iterator[Selection]:
    """The cohort in parts, from facts in any order. Memory holds one share of the patients at a time."""
    with closing(ByPatient()) as patients:
        for facts in batches:
            patients.add(facts.patients, {name: getattr(facts, name) for name in _COLUMNS})
        # A study of many columns must not make a share's rows much larger than its facts.
        for keys, share in patients.shares(_MAX_SHARE_CELLS // len(study.columns)):
            yield select(study, wanted, Facts(keys, *(to_numpy(share[name]) for name in _COLUMNS)))
