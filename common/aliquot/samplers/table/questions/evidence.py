"""The sites' noisy sums, read back from their rows and taken together."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from aliquot.rows import Floats
from aliquot.samplers.base import Contribution
from aliquot.samplers.table.pool.site_weights import site_weights
from aliquot.samplers.table.questions import hints, rounds
from aliquot.samplers.table.questions.carriers import Carriage
from aliquot.samplers.table.questions.measure import clipped
from aliquot.samplers.table.questions.reference import Reference
from aliquot.study import Study

# Free to tune. How far a site's mean may lie from the others', in standard deviations of a row. It is
# generous, so that only a site whose sum is nearly all noise counts for less than its patients.
SITE_SPREAD = 0.4


def carriage_of(study: Study, number: int, hinted: hints.Hints, rows_in: int) -> Carriage:
    return Carriage(hinted, rounds.most_rows(study, rows_in), 2 / (rounds.round_mu(study, number) * rows_in))


@dataclass(frozen=True, eq=False)
class _Reading:
    rows_in: int
    mean: Floats
    error: float
    rounding: Floats


@dataclass(frozen=True, eq=False)
class Evidence:
    """The mean coordinates of the patients of `sites` sites, with those of all rounds end to end."""

    hints: Sequence[hints.Hints]
    points: Floats
    """The same coordinates for each reference row."""
    mean: Floats
    noise: Floats
    """The covariance of the noise in `mean`."""
    imbalance: Floats
    """Times the covariance of `points`, what is added where sites do not count by their size."""
    sites: int
    rows_in: int


def evidence_of(study: Study, reference: Reference, contributions: Sequence[Contribution]) -> Evidence | None:
    """From contributions to question rounds; None if none can be read."""
    if not (found := _readings(study, contributions)):
        return None
    sizes = _described_sites([readings for _, readings in found])
    shares = np.array(list(sizes.values())) / sum(sizes.values())
    used, points, means, noises, excesses = [], [], [], [], []
    for hinted, readings in found:
        if not (answering := [site for site in sizes if site in readings]):
            continue
        own = [readings[site] for site in answering]
        used.append(hinted)
        points.append(clipped(reference.formulas, hinted, reference.observed) + hinted.centre[:, None])
        errors, counts = np.array([(each.error, each.rows_in) for each in own]).T
        deviation = np.sqrt(np.max(points[-1] ** 2 @ reference.weights))
        weights, _ = site_weights(counts, errors**2, SITE_SPREAD * deviation, counts.sum())
        means.append(weights @ np.array([each.mean for each in own]))
        shape = np.eye(len(hinted.centre)) + np.outer(hinted.centre, hinted.centre)
        rounding = weights**2 @ np.array([each.rounding for each in own])
        noises.append(weights**2 @ errors**2 * shape + np.diag(rounding))
        given = dict(zip(answering, weights, strict=True))
        excesses += [np.array([given.get(site, 0.0) for site in sizes]) - shares] * len(hinted.centre)
    excess = np.array(excesses)
    imbalance = excess * (SITE_SPREAD**2 + 1 / np.array(list(sizes.values()))) @ excess.T
    return Evidence(
        used,
        np.vstack(points),
        np.concatenate(means),
        block_diag(*noises),
        imbalance,
        len(sizes),
        sum(sizes.values()),
    )


def _readings(
    study: Study, contributions: Sequence[Contribution]
) -> list[tuple[hints.Hints, dict[int, _Reading]]]:
    """Each round's hints, with what each site sent under them, in the order of the rounds."""
    groups: dict[tuple[int, bytes], list[Contribution]] = {}
    for each in contributions:
        if each.round.hints:
            groups.setdefault((each.round.number, each.round.hints), []).append(each)
    found = []
    for (number, content), own in sorted(groups.items(), key=lambda group: group[0]):
        hinted, readings = hints.decode(study, content), {}
        for each in own:
            carriage = carriage_of(study, number, hinted, each.rows_in)
            if read := carriage.read(each.rows):
                readings[each.site] = _Reading(each.rows_in, read[0], carriage.error, read[1])
        if readings:
            found.append((hinted, readings))
    return found


def _described_sites(groups: Sequence[dict[int, _Reading]]) -> dict[int, int]:
    """The sizes of the sites that answered last; of all that answered, if those hold under half the rows."""
    sizes = {site: each.rows_in for readings in groups for site, each in readings.items()}
    last = {site: sizes[site] for site in groups[-1]}
    return last if 2 * sum(last.values()) >= sum(sizes.values()) else sizes
