"""An empirical lower bound on epsilon, from a statistic of outputs on two neighbouring tables."""

import numpy as np
from scipy.special import betaincinv


def _bound(hits, other_hits, runs, delta, risk):
    """ln((P − δ)/Q), with Clopper-Pearson limits taken against the attacker."""
    low = np.where(hits > 0, betaincinv(np.maximum(hits, 1), runs - hits + 1, risk), 0)
    high = np.where(
        other_hits < runs, betaincinv(other_hits + 1, np.maximum(runs - other_hits, 1), 1 - risk), 1
    )
    return np.log(np.maximum(low - delta, 1e-300) / high)


def audited_epsilon(first, second, delta, risk=0.005):
    """Choose the best threshold test on a quarter of the runs, and measure it on the rest."""
    first, second = np.asarray(first, float), np.asarray(second, float)
    assert len(first) == len(second)
    trial = len(first) // 4
    candidates = []
    for sign in (1, -1):
        for one, other in ((sign * first, sign * second), (sign * second, sign * first)):
            cuts = np.unique(np.quantile(one[:trial], np.linspace(0.02, 0.995, 60)))
            hits, other_hits = ((side[:trial, None] >= cuts).sum(axis=0) for side in (one, other))
            bounds = _bound(hits, other_hits, trial, delta, risk)
            candidates.append((bounds.max(), cuts[bounds.argmax()], one[trial:], other[trial:]))
    _, cut, one, other = max(candidates, key=lambda candidate: candidate[0])
    return max(0.0, float(_bound((one >= cut).sum(), (other >= cut).sum(), len(one), delta, risk)))
