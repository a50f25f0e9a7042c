import struct
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings

from aliquot import limits
from aliquot.errors import HintError
from aliquot.rows import ArrayRows
from aliquot.samplers.base import Round
from aliquot.samplers.table import hints
from aliquot.samplers.table.cells import Binning, lattice_of
from aliquot.samplers.table.design import ColumnLayout, Layout
from aliquot.samplers.table.fit.choose_design import choose_layout, quantile_binning
from aliquot.samplers.table.fit.marginal import Marginal
from support.randomness import SeededRandomness
from support.studies import mixed_study, mixed_table, mutations
from support.table import SAMPLER, assert_legal, contribute, study_of

STUDY = mixed_study(rows=200)
TABLE = mixed_table(2_000)
HINTS = contribute(STUDY, [TABLE], SeededRandomness(0))[-1].round.hints
LAYOUT = hints.decode(STUDY, HINTS)


def with_first_column(**changes):
    first, *others = LAYOUT.columns
    return hints.encode(STUDY, replace(LAYOUT, columns=[replace(first, **changes), *others]))


def test_hints_survive_a_round_trip():
    assert hints.encode(STUDY, LAYOUT) == HINTS


AGE = LAYOUT.columns[0]
REFUSALS = {
    "not a table sampler's": b"{}",
    "larger than the limit": HINTS + bytes(limits.MAX_HINT_BYTES),
    "version 2": HINTS[:4] + struct.pack("<H", 2) + HINTS[6:],
    "another study": hints.encode(STUDY.replace(epsilon=2.0), LAYOUT),
    "cut short": HINTS[:-1],
    "left over": HINTS + b"\0",
    "clipping norm": hints.encode(STUDY, replace(LAYOUT, clip=float("nan"))),
    "do not rise": with_first_column(binning=replace(AGE.binning, edges=AGE.binning.edges[::-1])),
    "count of cells": with_first_column(binning=replace(AGE.binning, edges=np.arange(5_000))),
    "a share is absurd": with_first_column(marginal=replace(AGE.marginal, shares=-AGE.marginal.shares)),
    "add up to one": with_first_column(marginal=replace(AGE.marginal, shares=AGE.marginal.shares * 2)),
    "a score is absurd": with_first_column(scores=AGE.scores * np.inf),
    "not standardised": with_first_column(scores=AGE.scores * 3),
    "a weight is absurd": with_first_column(weights=AGE.weights * 0),
}


@pytest.mark.parametrize("problem", REFUSALS)
def test_absurd_hints_are_refused_before_any_noise_is_drawn(problem):
    round, randomness = Round(2, REFUSALS[problem]), SeededRandomness(0)
    with pytest.raises(HintError, match=problem):
        SAMPLER.check_round(STUDY, round)
    with pytest.raises(HintError, match=problem):
        SAMPLER.draw(STUDY, ArrayRows(TABLE), randomness, round)
    assert not randomness.calls


@pytest.mark.parametrize(
    ("column", "edges", "problem"),
    [
        ({"type": "category", "levels": list(range(25))}, range(26), "there are too many scores"),
        ({"type": "integer", "min": 0, "max": 24}, [0, 1, 2, 3, 4, 5, 6, 25], "a column has too many scores"),
        ({"type": "integer", "min": 0, "max": 24}, [1, 9, 25], "do not rise"),
        ({"type": "integer", "min": 0, "max": 24}, [0, 9, 24], "do not rise"),
    ],
)
def test_otherwise_sound_hints_are_held_to_the_limits(column, edges, problem):
    study = study_of(*[column] * 17)
    binning = Binning(lattice_of(study.columns[0]), np.array(edges))
    ones = np.ones(binning.count)
    scores = np.linalg.qr(np.c_[ones, np.eye(len(ones))[:, 1:]])[0].T[1:] * len(ones) ** 0.5
    layout = Layout([ColumnLayout(binning, Marginal.of(binning, ones), scores, ones[1:])] * 17, clip=1.0)
    with pytest.raises(HintError, match=problem):
        SAMPLER.check_round(study, Round(2, hints.encode(study, layout)))


@pytest.mark.parametrize("round", [Round(0), Round(-1), Round(3), Round(3, HINTS), Round(1, HINTS)])
def test_a_round_that_the_study_lacks_is_refused(round):
    with pytest.raises(HintError, match="round"):
        SAMPLER.check_round(STUDY, round)


@pytest.mark.filterwarnings("error")
@settings(max_examples=300)
@given(mutations(HINTS))
def test_damaged_hints_are_refused_or_give_legal_rows(damaged):
    try:
        SAMPLER.check_round(STUDY, Round(2, damaged))
    except HintError:
        return
    assert_legal(STUDY, SAMPLER.draw(STUDY, ArrayRows(TABLE), SeededRandomness(0), Round(2, damaged)).values)


@pytest.mark.parametrize("categories", [0, 10])
def test_the_hints_of_the_largest_study_fit_the_limit(categories):
    number = {"type": "real", "min": -1e3, "max": 1e3, "decimals": 6, "nullable": True}
    category = {"type": "category", "levels": list(range(limits.MAX_LEVELS)), "nullable": True}
    study = study_of(*[number] * (limits.MAX_COLUMNS - categories), *[category] * categories)
    marginals = []
    for lattice in map(lattice_of, study.columns):
        pieces = Binning(lattice, np.linspace(0, lattice.size, limits.MAX_LEVELS + 1).astype(np.int64))
        marginals.append(Marginal.of(pieces, np.ones(pieces.count)))
    binnings = [quantile_binning(marginal, 1e-9) for marginal in marginals]
    content = hints.encode(study, choose_layout(study, marginals, binnings, 1e-12))
    assert len(hints.decode(study, content).weights) >= limits.MAX_COLUMNS
    assert len(content) <= limits.MAX_HINT_BYTES
