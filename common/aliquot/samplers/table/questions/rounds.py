"""The question rounds: their numbers, their parts of the budget, and their rows. All of it is public."""

from aliquot.privacy.gaussian import largest_mu, split_mu
from aliquot.question import question_share
from aliquot.samplers.table.budget import round_count
from aliquot.study import Study

# The protocol fixes these. The first round mends a poor start, so that the second has a short way to go.
SHARES = (0.25, 0.75)
_LEAST_ROWS, _MAX_ROWS = 4_000, 100_000


def pool_rounds(study: Study) -> int:
    return 0 if study.follows else round_count(study)


def questions_mu(study: Study) -> float:
    """For both rounds together. `budget.round_mus` gives the pool the rest."""
    share = question_share(study)
    return split_mu(largest_mu(study.epsilon, study.delta), [1 - share, share])[1]


def round_mu(study: Study, number: int) -> float:
    """`number` counts all of the study's rounds, from 1."""
    return split_mu(questions_mu(study), SHARES)[number - pool_rounds(study) - 1]


def most_rows(study: Study, rows_in: int) -> int:
    return min(max(2 * rows_in, _LEAST_ROWS), _MAX_ROWS, study.row_cap)
