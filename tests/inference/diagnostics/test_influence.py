import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support.diagnostics import CORNERS, DATA, assert_like_r, model

import rglm

MEASURES = ("hatvalues", "cooks_distance", "rstandard", "rstudent", "dffits", "dfbeta", "dfbetas")


def measures(fit):
    return pd.concat([getattr(fit, name)() for name in MEASURES], axis=1)


def test_a_leverage_of_one(kernel):
    fit = rglm.glm("y ~ x + own", DATA.assign(own=DATA.index == 2), "quasipoisson")
    assert_like_r(measures(fit)[:4], CORNERS["lone"])
    assert fit.loo_coef().iloc[2].isna().tolist() == [False, False, True]


def test_excluded_rows_are_padded_as_in_r():
    fit = rglm.glm("y ~ x + g", DATA.assign(x=DATA["x"].mask(DATA.index == 1)), "poisson", na_action="na.exclude")
    assert_like_r(measures(fit)[:4], CORNERS["holed"])


def test_rows_of_weight_zero_are_left_out():
    fit = rglm.glm("y ~ x", DATA, "poisson", weights="w")
    assert [str(label + 1) for label in measures(fit).index] == CORNERS["unweighted"]["rows"]
    assert_like_r(fit.hatvalues(), CORNERS["unweighted"]["hat"])


def test_repeated_labels_in_the_index():
    fit = rglm.glm("y ~ x + g", DATA.set_axis([0] * len(DATA)), "poisson", weights="w")
    assert_allclose(fit.dfbetas(), model("poisson", "weights").dfbetas())


@given(st.integers(0, 10**6))
def test_one_step_is_exact_for_a_linear_model(seed):
    rng = np.random.default_rng(seed)
    data = {name: rng.normal(size=12) for name in "yxz"}
    fit = rglm.glm("y ~ x + z", data, weights=rng.uniform(0.5, 2, 12), freq_weights=rng.integers(1, 3, 12))
    assert_allclose(fit.coef() - fit.loo_coef(), fit.dfbeta(), atol=1e-10)


def test_a_refit_that_fails_is_flagged():
    fit = rglm.hurdle("y ~ 1", {"y": [2, 0, 1, 3, 4]})
    with pytest.warns(rglm.ConvergenceWarning, match="without index 1. The response has no zeros"):
        assert fit.loo_coef().iloc[:, 0].isna().tolist() == [False, True, False, False, False]


@pytest.mark.parametrize("formula", ["y ~ 0", "y ~ factor(x)"])
def test_models_without_coefficients_or_without_residuals(formula):
    fit = rglm.glm(formula, {"y": [1.0, 3.0, 4.0], "x": [1, 2, 3]})
    assert fit.hatvalues().tolist() == [fit.rank / 3] * 3
    assert fit.cooks_distance().isna().all()
    assert fit.dfbeta().shape == (3, fit.rank)
