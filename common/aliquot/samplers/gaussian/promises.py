"""What a study promises about its population, checked and turned into a frame."""

import math
from collections.abc import Sequence

import numpy as np

from aliquot import limits
from aliquot.errors import StudyError
from aliquot.rows import Floats
from aliquot.samplers.gaussian.frame import Frame
from aliquot.samplers.gaussian.tails import Population
from aliquot.study import GaussianSettings, Study

# Free to tune: what keeps a study's covariance within floating point.
_MAX_CONDITION, _MAX_ASYMMETRY = 1e12, 1e-6
_LEAST_VARIANCE, _MAX_COVARIANCE = 1e-200, 1e200


def check_columns_and_budget(study: Study) -> None:
    sampler = f"The {study.sampler} sampler"
    if study.delta == 0:
        raise StudyError(f"{sampler} needs a delta above 0. Set one, such as delta = 1e-6.")
    for column in study.columns:
        if column.type not in ("integer", "real"):
            raise StudyError(
                f"{sampler} takes only integer and real columns, and {column.name!r} is a {column.type}. "
                'Remove the column, or set sampler = "table".'
            )
        if column.nullable:
            raise StudyError(
                f"{sampler} gives no missing values, and {column.name!r} is nullable. Remove `nullable` "
                '(a missing cell is then read as the centre), or set sampler = "table".'
            )
        if column.scale == "log":
            raise StudyError(
                f'{sampler} takes no scale = "log", which {column.name!r} has. Remove the key, ask the '
                'sites for the logarithms, or set sampler = "table".'
            )


def promised_population(study: Study, kappa: float) -> Population:
    """The radius is infinite where the study gives no centre."""
    radius = _settings(study).radius
    return Population(len(study.columns), kappa, math.inf if radius is None else radius)


def promised_kappa(study: Study) -> float:
    kappa = _settings(study).kappa
    if kappa is None:
        raise StudyError(
            f"The {study.sampler} sampler needs `kappa` under [gaussian]: after dividing each column by its "
            "`spread`, the variance in every direction lies between 1 and kappa. "
            'Add it, or set sampler = "gaussian-moments" or "gaussian".'
        )
    return kappa


def spread_frame(study: Study) -> Frame:
    return Frame.scaled(_centre(study), np.array([column.spread or 1.0 for column in study.columns]))


def covariance_frame(study: Study) -> Frame:
    size, given = len(study.columns), _settings(study).covariance
    if given is None or len(given) != size or any(len(row) != size for row in given):
        raise StudyError(
            f"The {study.sampler} sampler needs `covariance` under [gaussian]: {size} lists of {size} "
            "numbers, in the order of the columns. Give it that shape, "
            'or set sampler = "gaussian-moments" or "gaussian" if it is not known.'
        )
    covariance = np.array(given, dtype=np.float64)
    variances = np.diag(covariance)
    if not (variances.min() >= _LEAST_VARIANCE and np.abs(covariance).max() <= _MAX_COVARIANCE):
        raise StudyError(
            "gaussian.covariance needs a positive variance for each column on its diagonal, and no entry "
            "beyond 1e200. Correct it, or drop a constant column."
        )
    spreads = np.sqrt(variances)
    # Entries past 1 are refused below in any case; clipping first keeps the division from overflowing.
    products = np.outer(spreads, spreads)
    correlation = np.clip(covariance, -2 * products, 2 * products) / products
    if np.abs(correlation - correlation.T).max() > _MAX_ASYMMETRY:
        raise StudyError("gaussian.covariance is not symmetric. Make each row equal to its column.")
    eigenvalues, axes = np.linalg.eigh((correlation + correlation.T) / 2)
    if eigenvalues[0] * _MAX_CONDITION <= eigenvalues[-1]:
        raise StudyError(
            "gaussian.covariance is not positive definite. Check its entries, or drop a column that the "
            "others determine."
        )
    return Frame.scaled(_centre(study), spreads).whitened(axes, eigenvalues)


def describe_centre(study: Study) -> str:
    radius = _settings(study).radius
    if radius is None:
        return "No centre is given, so pilot rows find one privately."
    return f"The mean lies within {radius:g} of the study's centre, in whitened units."


def rounding_caveats(study: Study) -> list[str]:
    if any(
        column.is_whole or column.decimals is not None or column.min is not None or column.max is not None
        for column in study.columns
    ):
        return ["Alpha leaves out the rounding of rows, in and out, to the columns' precision and bounds."]
    return []


def advice_on_size(min_rows: int | None, remedies: Sequence[str]) -> tuple[str, ...]:
    """What to change where a site gives no rows."""
    size = (
        "No table within the limits on rows and memory gives a row for this study."
        if min_rows is None
        else f"A site needs at least {min_rows:,} rows to give one."
    )
    return (
        size,
        "A larger epsilon or fewer columns would lower the rows needed.",
        *remedies,
        'The "table" sampler gives approximate rows from small tables, given each column\'s bounds.',
    )


def _settings(study: Study) -> GaussianSettings:
    return study.gaussian or GaussianSettings()


def _centre(study: Study) -> Floats:
    size, settings = len(study.columns), _settings(study)
    if (settings.centre is None) != (settings.radius is None):
        raise StudyError(
            "gaussian.centre and gaussian.radius go together. Give both (radius = 0 if the centre is the "
            "mean itself), or neither, and the sampler finds a centre privately."
        )
    if settings.centre is None:
        return np.zeros(size)
    if len(settings.centre) != size:
        raise StudyError(
            f"gaussian.centre has {len(settings.centre)} numbers and the study has {size} columns. "
            "Give one for each column, in their order and their own units."
        )
    if max(map(abs, settings.centre)) > limits.MAX_REAL_BOUND:
        raise StudyError(f"gaussian.centre must lie within ±{limits.MAX_REAL_BOUND:g}. Change the units.")
    return np.array(settings.centre, dtype=np.float64)
