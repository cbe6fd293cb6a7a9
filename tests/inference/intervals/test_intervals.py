"""Profile limits where R's grid fails, and against their definition."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar
from scipy.stats import binom
from support.comparisons import fits, quietly

import rglm
from rglm.errors import BoundaryWarning, ConvergenceWarning, FitError, RglmError, RglmWarning, SeparationWarning

CHI_SQUARE = 3.841458820694124


def rise(fit, others, name, value):
    held = quietly(fit.update, f". ~ {others} + offset({value:.17g} * {name})")
    return (held.deviance() - fit.deviance()) / fit.dispersion


@given(st.integers(0, 10_000), st.sampled_from(["poisson", "binomial(link='cloglog')", "Gamma(link='log')"]))
def test_the_deviance_rises_by_the_quantile_at_each_limit(seed, family):
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, 120))
    counts = rng.poisson(np.exp(0.4 * x - 0.3))
    y = {"p": counts, "b": counts > 0, "G": rng.gamma(3, np.exp(0.4 * x))}[family[0]]
    fit = rglm.glm("y ~ x + z", {"x": x, "z": z, "y": y}, family)
    np.testing.assert_allclose([rise(fit, "z", "x", b) for b in fit.confint("x").iloc[0]], CHI_SQUARE, rtol=2e-3)


@given(st.sampled_from([1e-6, 1.0, 1e9]), st.sampled_from([0.0, 1e7]))
def test_a_gaussian_profile_gives_walds_limits_at_any_scale(scale, shift):
    cars = rglm.datasets.load("mtcars")
    fit = rglm.glm("mpg ~ wt + hp", cars.assign(mpg=cars["mpg"] * scale, hp=cars["hp"] + shift))
    np.testing.assert_allclose(fit.confint(), fit.confint(method="wald"), rtol=1e-6)


def test_separation_gives_an_infinite_limit_and_an_exact_one():
    fit = quietly(rglm.glm, "HG ~ NV + PI + EH", rglm.datasets.load("endometrial"), "binomial")
    with pytest.warns(SeparationWarning, match=r"NV \(upper\)"):
        limits = fit.confint()
    assert limits.loc["NV", "97.5 %"] == np.inf
    assert rise(fit, "PI + EH", "NV", limits.loc["NV", "2.5 %"]) == pytest.approx(CHI_SQUARE, rel=1e-5)
    np.testing.assert_allclose(limits.loc["EH"], [-4.7859978771, -1.43659411557], rtol=1e-7)  # R's


def test_a_level_of_zeros_has_the_limit_of_its_poisson_mean():
    fit = quietly(rglm.glm, "y ~ g", {"g": list("aaabbb"), "y": [0, 0, 0, 1, 3, 2]}, "poisson")
    limits = quietly(fit.confint)
    np.testing.assert_allclose(limits.iloc[0], [-np.inf, np.log(CHI_SQUARE / 6)], rtol=1e-5)


def test_a_coefficient_that_separation_leaves_free_has_no_limits():
    data = {"x": [1, 2, 3, 4, 5, 6], "z": [1, 0, 1, 0, 1, 0], "y": [0, 0, 0, 1, 1, 1]}
    fit = quietly(rglm.glm, "y ~ x + z", data, "binomial")
    assert quietly(fit.confint, "z").iloc[0].tolist() == [-np.inf, np.inf]


def test_limits_on_a_boundary_are_found_and_named():
    x, successes = np.arange(1, 6), np.array([2, 4, 7, 10, 10])
    fit = quietly(rglm.glm, "cbind(s, 10 - s) ~ x", {"x": x, "s": successes}, "binomial(link='log')")

    def deviance(slope):
        """The best intercept for a slope is at most that which gives the last row a risk of 1."""

        def at(intercept):
            return -2 * binom.logpmf(successes, 10, np.exp(intercept + slope * x)).sum()

        edge = -5 * slope
        return min(at(edge), minimize_scalar(at, bounds=(edge - 3, edge), options={"xatol": 1e-10}).fun)

    with pytest.warns(BoundaryWarning, match=r"x \(lower\), x \(upper\)"):
        limits = fit.confint("x").iloc[0]
    rises = [deviance(limit) - deviance(fit.coef()["x"]) for limit in limits]
    assert rises == pytest.approx([CHI_SQUARE] * 2, rel=0.01)
    with pytest.warns(BoundaryWarning, match="profile of x"):
        fit.profile("x")


def test_a_limit_that_cannot_be_reached_is_nan_and_named():
    # The risk of one level is 1 already, and no other coefficient can make room for a higher one.
    data = {"g": ["a", "b"], "s": [4, 10]}
    fit = quietly(rglm.glm, "cbind(s, 10 - s) ~ g - 1", data, "binomial(link='log')")
    with pytest.warns(RglmWarning) as caught:
        assert np.isnan(fit.confint("gb").iloc[0, 1])
    assert any(each.category is ConvergenceWarning and "gb (upper)" in str(each.message) for each in caught)


def test_a_fit_short_of_its_optimum_is_refused():
    fit = quietly(fits()["b"].update, control={"maxit": 1})
    with pytest.raises(FitError, match="better fit"):
        fit.confint()


def test_a_profile_survives_pickling_and_prints():
    profile = pickle.loads(pickle.dumps(fits()["a"].profile()))
    assert list(profile) == ["(Intercept)", "wt", "hp"]
    pd.testing.assert_series_equal(profile.estimates, fits()["a"].coef())
    assert repr(profile).startswith("$(Intercept)\n")


@pytest.mark.parametrize("options", [{"which": "nope"}, {"alpha": 2}, {"maxsteps": 1}, {"del_": -1}])
def test_bad_options_are_refused(options):
    with pytest.raises(RglmError, match=r"nope|alpha|maxsteps|del_"):
        fits()["b"].profile(**options)


def test_bias_reduction_without_a_likelihood_has_no_profile():
    fit = fits()["b"].update(family="binomial(link='probit')", firth=True)
    with pytest.raises(RglmError, match="maximises no likelihood"):
        fit.profile()
