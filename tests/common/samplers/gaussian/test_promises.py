import pytest

from aliquot.errors import StudyError
from aliquot.samplers import sampler_for
from support.gaussian import ADDITIVE, BOUNDED, KNOWN, PAIRS, SAMPLERS, gaussian_study


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"delta": 0.0}, "delta above 0"),
        ({"columns": [{"name": "sex", "type": "category", "levels": ["f", "m"]}]}, "'sex' is a category"),
        ({"columns": [{"name": "died", "type": "boolean"}]}, "'died' is a boolean"),
        ({"columns": [{"name": "seen", "type": "date"}]}, "'seen' is a date"),
        ({"columns": [{"name": "bmi", "type": "real", "nullable": True}]}, "'bmi' is nullable"),
        ({"columns": [{"name": "crp", "type": "real", "min": 0, "scale": "log"}]}, "which 'crp' has"),
        ({"rounds": 2}, "cannot run 2 rounds"),
    ],
)
def test_refuses_what_a_gaussian_cannot_give(sampler, keys, message):
    with pytest.raises(StudyError, match=message):
        sampler_for(gaussian_study(sampler, 1, **keys))


@pytest.mark.parametrize(
    ("covariance", "message"),
    [
        (None, "needs `covariance`"),
        ([], "2 lists of 2 numbers"),
        ([[1.0]], "2 lists of 2 numbers"),
        ([[1.0, 0.0], [0.0]], "2 lists of 2 numbers"),
        ([[1.0, 0.5], [0.2, 1.0]], "not symmetric"),
        ([[1.0, 1.0], [1.0, 1.0]], "not positive definite"),
        ([[1e-200, 1e200], [1e200, 1e-200]], "not positive definite"),
        ([[1.0, 0.0], [0.0, 0.0]], "positive variance"),
        ([[1.0, 0.0], [0.0, 1e308]], "beyond 1e200"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_refuses_an_unusable_covariance(covariance, message):
    with pytest.raises(StudyError, match=message):
        sampler_for(gaussian_study(KNOWN, 2, gaussian={"covariance": covariance}))


@pytest.mark.parametrize("sampler", [BOUNDED, PAIRS, ADDITIVE])
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (None, "needs `kappa`"),
        ({"kappa": 2.0, "centre": [0.0, 0.0]}, "go together"),
        ({"kappa": 2.0, "radius": 1.0}, "go together"),
        ({"kappa": 2.0, "centre": [0.0], "radius": 1.0}, "1 numbers and the study has 2 columns"),
        ({"kappa": 2.0, "centre": [0.0, 1e308], "radius": 1.0}, "must lie within"),
    ],
)
def test_refuses_missing_or_ill_shaped_bounds(sampler, settings, message):
    with pytest.raises(StudyError, match=message):
        sampler_for(gaussian_study(sampler, 2, gaussian=settings))


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_one_study_with_every_key_suits_every_sampler(sampler):
    settings = {"covariance": [[2.0]], "kappa": 3.0, "centre": [5.0], "radius": 1.0}
    study = gaussian_study(sampler, 1, gaussian=settings, columns=[{"name": "age", "type": "integer"}])
    assert sampler_for(study).can_draw(study, 10**6)
