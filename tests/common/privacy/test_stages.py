import numpy as np

from aliquot.privacy.stages import split
from aliquot.rows import StreamedRows, gather
from support.randomness import SeededRandomness


def in_batches(values):
    return StreamedRows(len(values), lambda: iter(np.array_split(values[:, None], 7)))


def test_stages_are_disjoint_exact_and_the_same_on_each_pass():
    stages = split(in_batches(np.arange(1_000.0)), [100, 0, 900], SeededRandomness(0))
    parts = [gather(stage, 1).ravel() for stage in stages]
    assert [len(part) for part in parts] == [100, 0, 900]
    assert np.array_equal(np.sort(np.concatenate(parts)), np.arange(1_000))
    assert np.array_equal(parts[0], gather(stages[0], 1).ravel())


def test_every_row_is_equally_likely_to_be_in_the_pilot():
    chosen = np.zeros(28)
    for seed in range(600):
        pilot, _ = split(in_batches(np.arange(28.0)), [7, 21], SeededRandomness(seed))
        chosen[gather(pilot, 1).ravel().astype(int)] += 1
    assert np.abs(chosen / 600 - 0.25).max() < 0.06


def test_the_split_does_not_look_at_cells():
    values = np.arange(200.0)
    plain, negated = (
        split(in_batches(table), [50, 150], SeededRandomness(4))[0] for table in (values, -values)
    )
    assert np.array_equal(gather(plain, 1), -gather(negated, 1))
