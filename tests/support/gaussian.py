"""Studies and populations for the Gaussian samplers' tests."""

import numpy as np

from aliquot.rows import ArrayRows
from aliquot.samplers import sampler_for
from aliquot.study import Study
from support.randomness import SeededRandomness

KNOWN, BOUNDED, UNBOUNDED = "gaussian-known", "gaussian-bounded", "gaussian"
PAIRS, ADDITIVE = "gaussian-bounded-pairs", "gaussian-bounded-additive"
SAMPLERS = (KNOWN, BOUNDED, PAIRS, ADDITIVE, UNBOUNDED)


def gaussian_study(sampler, d, *, covariance=None, kappa=1.0, centre=0.0, radius=0.0, **keys):
    """A study of d real columns; `centre=None` gives no centre."""
    settings = {}
    if sampler == KNOWN:
        settings["covariance"] = (np.eye(d) if covariance is None else covariance).tolist()
    elif sampler != UNBOUNDED:
        settings["kappa"] = kappa
    if centre is not None and sampler != UNBOUNDED:
        settings |= {"centre": (np.zeros(d) + centre).tolist(), "radius": radius}
    columns = [{"name": f"x{index}", "type": "real"} for index in range(d)]
    fields = {"name": "test", "epsilon": 1.0, "delta": 1e-6, "sampler": sampler, "columns": columns}
    return Study.from_dict(fields | {"gaussian": settings} | keys)


def moments_study(d, bounds=(-4, 8), **keys):
    low, high = bounds or (None, None)
    columns = [{"name": f"x{index}", "type": "real", "min": low, "max": high} for index in range(d)]
    fields = {"name": "test", "epsilon": 1.0, "delta": 1e-6, "sampler": "gaussian-moments"}
    return Study.from_dict(fields | {"columns": columns} | keys)


def draw(study, table, seed=0, noise_factor=1.0):
    return sampler_for(study).draw(study, ArrayRows(table), SeededRandomness(seed, noise_factor)).values


def rotated_root(variances, generator):
    """R such that RᵀR has these eigenvalues, along random axes."""
    axes = np.linalg.qr(generator.standard_normal((len(variances), len(variances))))[0]
    return np.sqrt(variances)[:, None] * axes


def awkward_root(d, generator, condition=1e6):
    """R such that RᵀR has scales from 1e-3 to 1e3 and correlations of about this condition number."""
    root = rotated_root(np.geomspace(1, 1 / condition, d), generator)
    return root / np.linalg.norm(root, axis=0) * np.geomspace(1e-3, 1e3, d)


def min_rows(study):
    return sampler_for(study).plan(study, 0).min_rows


def layout(study, rows):
    """The pilot and the main stage."""
    return sampler_for(study).layout(study, rows)


class FixedStages(SeededRandomness):
    """Deals rows to stages the same way whatever the seed. Privacy must hold for every deal."""

    def new_key(self):
        return 1
