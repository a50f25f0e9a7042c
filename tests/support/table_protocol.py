"""Everything of the table sampler that a site and a coordinator each work out for themselves."""

import numpy as np

from aliquot.samplers.table.budget import budget_of, public_binnings, round_count, round_mus, typical_clip
from aliquot.samplers.table.fit.damping import offset_kept, score_damping, share_damping
from support.studies import MIXED_COLUMNS, mixed_study

AWKWARD_COLUMNS = [
    {"name": "short", "type": "integer", "min": 0, "max": 20},
    {"name": "longer", "type": "integer", "min": 0, "max": 21},
    {"name": "signed", "type": "real", "min": -30, "max": 20.2},
    {"name": "narrow", "type": "real", "min": 0, "max": 50},
    {"name": "log", "type": "real", "min": 0.5, "max": 600, "scale": "log"},
    {"name": "log from zero", "type": "real", "min": 0, "max": 600, "scale": "log"},
    {"name": "huge", "type": "real", "min": 0, "max": 1e6, "decimals": 15},
    {"name": "tiny", "type": "real", "min": 0, "max": 1e-300},
]
STUDIES = {
    "usual": mixed_study(),
    "one round": mixed_study(rounds=1, epsilon=3.0, rows=500),
    "three rounds": mixed_study(rounds=3, epsilon=20.0),
    "one column": mixed_study(columns=MIXED_COLUMNS[-1:], epsilon=0.1),
    "awkward": mixed_study(columns=AWKWARD_COLUMNS, outcome=None),
}


def agreed_values(study, *parameters):
    binnings = public_binnings(study, *parameters)
    counts = [binning.count for binning in binnings]
    values = {"round mus": round_mus(study, *parameters), "clip": [typical_clip(study, *parameters)]}
    for column, binning in zip(study.columns, binnings, strict=True):
        values[f"cells of {column.name}"] = [binning.lattice.exponent, *binning.edges.tolist()]
    for number in range(1, round_count(study) + 1):
        for rows in (40, 1_700, 1_800, 30_000, 5_000_000):
            budget = budget_of(study, number, rows, *parameters)
            values[f"round {number}, {rows} rows"] = [
                *(budget.rows_out, budget.histogram_mu, budget.moment_mu, budget.moment_rows),
                *budget.share_errors(counts),
                *share_damping(budget, counts),
                *score_damping(budget, 7.0, np.array([0.5, 1.0, 2.0])),
                offset_kept(budget.rows_out, *parameters),
            ]
            if (hinted := budget_of(study, number, rows, *parameters, hinted=True)) != budget:
                values[f"round {number}, {rows} rows, with hints"] = [
                    *(hinted.histogram_mu, hinted.moment_mu, hinted.mean_mu, hinted.mean_radius)
                ]
    return values
