import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support.diagnostics import CORNERS, DATA, assert_like_r, model

import rglm
from rglm.inference.diagnostics.simulation import qresiduals
from rglm.models.glm.dispersion import gamma_shape


@pytest.mark.parametrize("name", CORNERS["qresiduals"])
def test_continuous_quantile_residuals_equal_statmod(name):
    family = {"Gamma": rglm.Gamma("log"), "inverse.gaussian": rglm.InverseGaussian("log")}.get(name, name)
    fit = rglm.glm("s ~ x", DATA, family, weights=None if name == "inverse.gaussian" else "t")
    assert_like_r(qresiduals(fit)[:5], CORNERS["qresiduals"][name])


def test_the_gamma_shape_equals_mass():
    assert_like_r(gamma_shape(rglm.glm("s ~ x", DATA, rglm.Gamma("log"), weights="t")), CORNERS["shape"])


def test_a_far_outlier_has_a_finite_residual():
    fit = rglm.glm("y ~ 1", {"y": [2] * 99 + [60]}, "poisson")
    low, high = stats.norm.isf(stats.poisson.sf([59, 60], 2.58))
    assert low <= qresiduals(fit, 0).iloc[-1] <= high


def test_a_seed_repeats_the_draws():
    fit = model("zeroinfl")
    assert fit.simulate(2, seed=3).equals(fit.simulate(2, seed=3))
    assert not fit.simulate(2, seed=3).equals(fit.simulate(2, seed=4))
    assert not fit.simulate(2).equals(fit.simulate(2))
    assert qresiduals(fit, np.random.default_rng(1)).equals(qresiduals(fit, np.random.default_rng(1)))


def test_binomial_draws_have_the_form_of_the_response():
    pairs = rglm.glm("cbind(y, firm) ~ x", DATA, "binomial").simulate(2, seed=1)
    assert_allclose(pairs["sim_2"].sum(axis=1), DATA["y"] + DATA["firm"])
    words = rglm.glm("word ~ x", DATA.assign(word=np.where(DATA["b"], "yes", "no")), "binomial").simulate(seed=1)
    numbers = rglm.glm("b ~ x", DATA, "binomial").simulate(seed=1)
    assert (words == "yes").equals(numbers == 1)


def test_ignored_weights_are_mentioned():
    with pytest.warns(rglm.RglmWarning, match="weights are ignored"):
        model("poisson", "weights").simulate()


@pytest.mark.filterwarnings("ignore::rglm.RglmWarning")
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: model("poisson").simulate(0), "nsim"),
        (lambda: model("poisson").simulate(seed=1.5), "seed"),
        (lambda: rglm.glm("b ~ x", DATA, "binomial", weights="t").simulate(), "whole"),
        (lambda: qresiduals(rglm.glm("s ~ x", DATA, "poisson")), "whole"),
        (lambda: qresiduals(model("poisson"), dispersion=2), "no dispersion"),
        (lambda: rglm.glm("y ~ x", pd.DataFrame({"y": [1, 3], "x": [0, 1]})).simulate(), "no residual variation"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(rglm.RglmError, match=message):
        call()
