"""What a site and a coordinator must agree on, for each version of the `table` sampler.

A site's rounds spend one budget between them, and the coordinator undoes the site's damping, so these numbers
are a protocol. Never change a released one, nor a formula that uses it: add a version, and add its values to
tests/common/samplers/table/test_parameters.py. The proof needs none of the values. It needs only that a site
draws all of a study's rounds under one version.
"""

from dataclasses import dataclass, replace

from aliquot.samplers.base import FIRST_VERSION

# Common to all versions, since a study's rounds are counted before a version is chosen.
DEFAULT_ROUNDS = 2

# Common to all versions: the points on which cells are laid. Samples of two versions pool on these points.
# A real without `decimals` has at least 10 to this power points. Log-scaled, it has this many digits below
# its min, or this many more where its min is 0. A float holds no more digits, and no smaller power of ten.
RANGE_DIGITS, DIGITS_BELOW_MIN, DIGITS_NEAR_ZERO = 3.7, 2, 3
MAX_DIGITS, LEAST_EXPONENT = 15, -300
# A column that cannot be negative is cut evenly in this power of its values. Where it starts at 0, the
# power is taken from this share of its range below 0.
SKEW_POWER, ORIGIN_SHARE = 0.5, 1e-6


@dataclass(frozen=True, kw_only=True)
class Parameters:
    """One version. The values were chosen by hand, with the quality benchmark as the check."""

    # The budget.
    early_share: float
    """Of the study's μ², for the round before the last. Each of k such rounds takes this over √k."""
    last_moment_share: float
    """Of the last round's μ², for associations."""
    early_moment_share: float
    """The same in an earlier round."""
    early_moment_error: float
    """An early round measures associations only where a correlation's error would be below this."""
    ample_error: float
    """They only stand in for a site that misses the last round, so a subset with this error is enough."""
    ample_rows: int
    """The least size of that subset."""
    max_early_rows: int
    """This many rows carry all that an early round has to tell."""
    fixed_cells: float
    """A column's weight in the histograms is the cube root of its cells less this. Near one gives the least
    total error, and lower values favour columns of few levels."""
    gap_clip: float
    """What a nullable column adds to the expected clip."""
    outcome_clip: float
    """The factor by which an outcome raises the expected clip."""

    # The cells of a round without hints.
    public_bins: int
    """A number's cells at ε ≤ 1. They grow as the cube root of ε."""
    max_bins_epsilon: float
    """They stop growing here."""
    only_round_bins: float
    """The factor for a study with one round."""
    points_per_bin: float
    """With no more points a bin than this, each point has a cell of its own."""

    # Damping.
    noise_room: float
    """About half the largest eigenvalue that the damped noise in the products may have."""
    widest_margin_noise: float
    """The noise, summed over a column's cells, from which an empty cell is kept two errors above zero."""
    offset_rows: int
    """With this many rows out, half the product of a site's mean scores escapes damping."""

    # The numbers' means, in a round with hints.
    mean_share: float = 0.0
    """Of the μ² that the numbers' histograms would have."""
    ample_mean_error: float = 0.002
    """In standard deviations. A site whose means would be more precise than this does without them."""
    mean_deviations: float = 3.0
    """A row's d numbers are clipped where their squares pass d by this many times √(2d), and then by..."""
    mean_margin: float = 2.0
    """...this much."""


RELEASED = Parameters(
    early_share=0.15,
    last_moment_share=0.76,
    early_moment_share=0.25,
    early_moment_error=0.1,
    ample_error=0.01,
    ample_rows=100_000,
    max_early_rows=20_000,
    fixed_cells=0.9,
    gap_clip=0.2,
    outcome_clip=1.3,
    public_bins=14,
    max_bins_epsilon=8,
    only_round_bins=1.5,
    points_per_bin=1.5,
    noise_room=0.25,
    widest_margin_noise=4,
    offset_rows=50,
)

VERSIONS = {
    FIRST_VERSION: RELEASED,
    2: replace(RELEASED, mean_share=0.45, early_moment_error=0.05, fixed_cells=-1.0),
}
"""Oldest first."""
