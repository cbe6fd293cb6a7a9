"""A cubic in the year spans what one in the centred year does, so whatever is not about a coefficient must agree."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_triangular

import rglm

FITTERS = {
    "poisson": (rglm.glm, "y", {"family": "poisson"}),
    "gaussian": (rglm.glm, "y", {}),
    "negbin": (rglm.glm_nb, "y", {}),
    "logistf": (rglm.logistf, "hit", {"pl": False}),
    "flac": (rglm.flac, "hit", {"pl": False}),
    "hurdle": (rglm.hurdle, "y", {}),
    "zeroinfl": (rglm.zeroinfl, "y", {}),
}
pytestmark = pytest.mark.filterwarnings("error::rglm.RglmWarning")


@cache
def fit_of(kind, centre):
    rng, n = np.random.default_rng(1), 400
    year = rng.integers(-7, 8, n)
    y = rng.negative_binomial(2, 2 / (2 + np.exp(1 + 0.05 * year))) * (rng.random(n) < 0.7)
    data = pd.DataFrame({"year": 1.0 * year + centre, "g": rng.choice(list("abc"), n), "y": y, "hit": y > 1})
    fitter, response, options = FITTERS[kind]
    return fitter(f"{response} ~ g + year + I(year^2) + I(year^3)", data, **options)


@pytest.mark.parametrize("kind", ["poisson", "gaussian", "negbin", "logistf", "flac"])
def test_a_glm_keeps_its_digits(kind):
    far, near = fit_of(kind, 2012), fit_of(kind, 0)
    assert_allclose(rglm.emmeans(far, "g").summary()["SE"], rglm.emmeans(near, "g").summary()["SE"], rtol=1e-6)
    assert_allclose(rglm.avg_slopes(far)["std_error"], rglm.avg_slopes(near)["std_error"], rtol=1e-3)
    tests = [rglm.waldtest(fit, test="Chisq")["Chisq"][2] for fit in (far, near)]
    assert_allclose(*tests, rtol=1e-6)


@pytest.mark.parametrize("term", ["poly(year, 3, raw = TRUE)", "g:poly(year, 3, raw = TRUE)"])
def test_the_error_of_a_term_keeps_its_digits(term):
    data = fit_of("poisson", 2012)._sample.frame.data()
    fit = rglm.glm(f"y ~ g + {term}", data, "poisson")
    design = rglm.model_matrix(f"~ g + {term}", data).to_numpy()
    centred = np.where(np.arange(design.shape[1]) < 3, 0, design - design.mean(axis=0))
    root = np.linalg.qr(design * np.sqrt(fit.weights.to_numpy())[:, None], mode="r")
    expected = np.linalg.norm(solve_triangular(root, centred.T, trans="T"), axis=0)
    assert_allclose(fit.predict(type="terms", se_fit=True)["se_fit"].iloc[:, 1], expected, rtol=1e-6)


def test_hypotheses_about_the_curve():
    def at(years):
        return [[1, 0, 0, year, year**2, year**3] for year in years]

    far, near = fit_of("poisson", 2012), fit_of("poisson", 0)
    tests = rglm.linearHypothesis(far, at([2010.0, 2015.0])), rglm.linearHypothesis(near, at([-2, 3]))
    assert_allclose(*(test["Chisq"][2] for test in tests), rtol=1e-6)
    with pytest.raises(rglm.RglmError, match="not positive definite"):
        rglm.linearHypothesis(far, at(range(2010, 2015)))  # four points fix a cubic


@pytest.mark.parametrize("kind", ["logistf", "flac"])
def test_penalised_tests_hold_several_powers_at_once(kind):
    far, near = fit_of(kind, 2012), fit_of(kind, 0)
    assert_allclose(far.anova()["Chisq"][1:], near.anova()["Chisq"][1:], atol=1e-5)
    lines = [next(line for line in str(fit.summary()).split("\n") if "Wald test" in line) for fit in (far, near)]
    assert_allclose(*(float(line.split()[3]) for line in lines), rtol=1e-5)


def test_a_given_covariance_has_too_few_digits_and_says_so():
    fit = fit_of("poisson", 2012)
    with pytest.warns(rglm.RglmWarning, match="lost to rounding"):
        table = rglm.avg_slopes(fit, "year", vcov=rglm.sandwich)
    assert table["std_error"].isna().all()
    with pytest.warns(rglm.RglmWarning, match="only a digit or two"):
        rglm.waldtest(fit, vcov=rglm.sandwich)


@pytest.mark.parametrize("kind", ["hurdle", "zeroinfl"])
def test_so_has_that_of_a_two_part_model(kind):
    far, near = fit_of(kind, 2012), fit_of(kind, 0)
    with pytest.warns(rglm.RglmWarning, match="lost to rounding"):
        table = far.predict(se_fit=True, interval="confidence")
    assert_allclose(table["fit"], near.predict(se_fit=True)["fit"], rtol=1e-6)
    assert table[["se_fit", "lwr", "upr"]].isna().all(axis=None)
    with pytest.warns(rglm.RglmWarning, match="lost to rounding"):
        assert rglm.emmeans(far, "g").summary()["SE"].isna().all()


@cache
def panel(levels, centre):
    rng, n = np.random.default_rng(2), 14 * levels
    y = np.where(np.arange(n) < 3 * levels, np.arange(n) // levels, rng.negative_binomial(3, 0.4, n))
    return pd.DataFrame({"g": pd.Categorical(np.arange(n) % levels), "year": rng.integers(-10, 11, n) + centre, "y": y})


WIDE_FITTERS = {
    "hurdle": lambda terms, data: rglm.hurdle(f"y ~ {terms} | 1", data),
    "negbin": lambda terms, data: rglm.glm_nb(f"y ~ {terms}", data),
    "firth": lambda terms, data: rglm.glm(f"y > 1 ~ {terms}", data, "binomial", firth=True),
}


@pytest.mark.parametrize("terms", ["g + year + I(year^2) + I(year^3)", "year + I(year^2) + C(g, sum) + I(year^3)"])
@pytest.mark.parametrize("kind", WIDE_FITTERS)
def test_newton_fits_keep_their_digits_beside_a_large_factor(kind, terms):
    far, near = (WIDE_FITTERS[kind](terms, panel(310, centre)) for centre in (2010, 0))
    cubic = next(name for name in far.coef().index if "year^3" in name)
    assert_allclose(far.fitted(), near.fitted(), rtol=1e-6)
    assert_allclose(far.vcov().loc[cubic, cubic], near.vcov().loc[cubic, cubic], rtol=1e-6)


def test_so_they_do_in_partitions():
    dd = pytest.importorskip("dask.dataframe")
    tables = dd.from_pandas(panel(310, 2010), npartitions=2), panel(310, 0)
    far, near = (WIDE_FITTERS["hurdle"]("g + year + I(year^2)", table).vcov("count").iloc[-1, -1] for table in tables)
    assert_allclose(far, near, rtol=1e-6)


def test_so_does_a_sandwich():
    far, near = (rglm.glm("y ~ g + year + I(year^2) + I(year^3)", panel(510, at), "poisson") for at in (2010, 0))
    for robust in (rglm.vcovHC, lambda fit: rglm.vcovCL(fit, "g")):
        assert_allclose(robust(far).iloc[-1, -1], robust(near).iloc[-1, -1], rtol=1e-6)
