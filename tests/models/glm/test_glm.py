import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special
from support.designs import numerical_jacobian
from support.glm_cases import CASES, assert_equals_r

import rglm
from rglm import Binomial, Poisson, datasets, glm

pytestmark = pytest.mark.usefixtures("kernel")


def fit_as_r_did(call):
    options = {name.replace(".", "_"): text for name, text in call.items() if name != "data"}
    if "start" in options:
        options["start"] = [int(number) for number in options["start"][2:-1].split(",")]
    return glm(data=datasets.load(call["data"]), **options)


@pytest.mark.filterwarnings("ignore:Prediction from a rank-deficient")
@pytest.mark.parametrize("case", CASES["glm"], ids=lambda case: f"{case['call']['family']} {case['call']['formula']}")
def test_equals_r(case):
    fit = fit_as_r_did(case["call"])
    assert str(fit.summary()).split("\n") == case["summary"]
    assert str(fit).split("\n") == case["print"]
    assert_equals_r(fit.coef(), case["coef"])
    assert_equals_r(fit.vcov(), case["vcov"])
    assert_equals_r(fit.weights.dropna().iloc[:6], case["weights"])
    figures = [fit.logLik(), fit.AIC(), fit.BIC(), fit.nobs(), fit.deviance(), fit.null_deviance, fit.iter]
    assert_equals_r(figures, case["figures"])
    for kind, expected in case["residuals"].items():
        assert_equals_r(fit.residuals(kind).iloc[:6], expected)
    new = datasets.load(case["call"]["data"]).iloc[[4, 1, 6]]
    assert_equals_r(fit.predict(new, type="response", se_fit=True), case["predicted"])
    terms = fit.predict(new, type="terms", se_fit=True)
    assert_equals_r(terms["fit"], case["terms"])
    assert_equals_r(terms["se_fit"], case["terms_se"])
    assert_equals_r(terms.attrs["constant"], case["constant"])


def test_star98_has_the_published_estimates():
    fit = glm("cbind(NABOVE, NBELOW) ~ .", datasets.load("star98"), Binomial())
    assert_allclose(fit.coef()[["(Intercept)", "LOWINC"]], [2.95887793, -0.0168150366], rtol=3e-9)


def simulated(seed, n=60):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.normal(size=n), "g": rng.permutation(np.resize(["a", "b", "c"], n))})
    frame["count"], frame["size"] = rng.poisson(np.exp(1 + frame["x"] / 3)), rng.gamma(3, np.exp(frame["x"] / 3))
    frame["yes"], frame["times"] = rng.binomial(5, 0.4, n), rng.integers(0, 4, n)
    return frame


MODELS = [
    ("count ~ x + g", "poisson"),
    ("count ~ scale(x) + g", "quasipoisson(sqrt)"),
    ("size ~ poly(x, 2) * g", "gaussian"),
    ("size ~ x + g", "Gamma(log)"),
    ("cbind(yes, 5 - yes) ~ x + g", "binomial(probit)"),
    ("I(yes > 1) ~ x", "binomial"),
]


@given(seed=st.integers(0, 1000), model=st.sampled_from(MODELS))
def test_frequencies_equal_repeated_rows(seed, model):
    d = simulated(seed)
    weighted = glm(model[0], d, model[1], freq_weights="times")
    repeated = glm(model[0], d.loc[d.index.repeat(d["times"])], model[1])
    for figure in (rglm.coef, rglm.vcov, rglm.logLik, rglm.BIC, rglm.nobs, lambda fit: [fit.null_deviance, fit.iter]):
        assert_allclose(figure(weighted), figure(repeated), rtol=1e-9, atol=1e-12)
    if "poly" not in model[0] and "scale" not in model[0]:
        assert_allclose(glm(model[0], d, model[1], weights="times").coef(), repeated.coef(), rtol=1e-4, atol=1e-5)


@given(seed=st.integers(0, 1000), model=st.sampled_from(MODELS))
def test_row_order_changes_nothing(seed, model):
    d = simulated(seed)
    fit, shuffled = glm(model[0], d, model[1]), glm(model[0], d.sample(frac=1, random_state=seed), model[1])
    assert_allclose(shuffled.vcov(), fit.vcov(), rtol=1e-9, atol=1e-13)
    pd.testing.assert_series_equal(shuffled.residuals().sort_index(), fit.residuals(), rtol=1e-9)


@pytest.mark.parametrize(("formula", "family"), MODELS)
def test_newton_reaches_the_same_optimum(formula, family):
    d, control = simulated(1), {"epsilon": 1e-15, "maxit": 100}
    newton, scoring = glm(formula, d, family, method="newton"), glm(formula, d, family, control=control)
    assert_allclose(newton.coef(), scoring.coef(), rtol=1e-6)
    assert_allclose(newton.vcov(), scoring.vcov(), rtol=1e-3, atol=1e-12)


@pytest.mark.parametrize("shift", [0, 1e5])
def test_observed_information_is_the_curvature_of_the_likelihood(shift):
    d = simulated(2)
    fit = glm("I(yes > 1) ~ x", d, Binomial("cloglog"), control={"epsilon": 1e-14})
    x, y = fit.model_matrix().to_numpy(), fit.y.to_numpy()

    def score(beta):
        hazard = np.exp(x @ beta)
        return x.T @ np.where(y > 0, hazard / np.expm1(hazard), -hazard)

    expected = np.linalg.inv(-numerical_jacobian(score, fit.coef().to_numpy()))
    moved = fit.update(data=d.assign(x=d["x"] + shift))
    assert_allclose(moved.vcov(information="observed").iloc[1, 1], expected[1, 1], rtol=1e-7)
    assert not np.allclose(fit.vcov(), expected, rtol=1e-4)


def test_own_link_and_family():
    class MyProbit(rglm.Link):
        def linkfun(self, mu):
            return special.ndtri(mu)

        def linkinv(self, eta):
            return special.ndtr(eta)

        def mu_eta(self, eta):
            return np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi)

    class MyPoisson(rglm.Family):
        default_link, dispersion, mean_range = "log", 1.0, (0, np.inf)

        def variance(self, mu):
            return mu

        def dev_resids(self, y, mu, wt):
            return 2 * wt * (special.xlogy(y, y / mu) - y + mu)

    d = simulated(3)
    for formula, own, built_in in [
        ("I(yes > 1) ~ x + g", Binomial(MyProbit), Binomial("probit")),
        ("count ~ x + g", MyPoisson("sqrt"), Poisson("sqrt")),
    ]:
        for options in ({}, {"method": "newton"}, {"firth": True}):
            got, expected = (
                glm(formula, d, family, control={"epsilon": 1e-15}, **options) for family in (own, built_in)
            )
            assert_allclose(got.summary().coefficients, expected.summary().coefficients, rtol=1e-5, atol=1e-12)


def test_exponential_is_gamma_with_a_dispersion_of_one():
    d = simulated(4)
    exponential, gamma = glm("size ~ x", d, rglm.Exponential("log")), glm("size ~ x", d, rglm.Gamma("log"))
    assert_allclose(exponential.vcov(), gamma.vcov() / gamma.dispersion)
    assert exponential.logLik().df == 2


def test_later_edits_to_the_data_change_nothing():
    d = simulated(5)
    weights, arrays = np.ones(len(d)), {name: d[name].to_numpy(copy=True) for name in d}
    before = d.copy(deep=True)
    fits = [glm("count ~ x", data, "poisson", weights=weights) for data in (d, arrays)]
    pd.testing.assert_frame_equal(d, before)
    d.loc[:, "x"] = 0.0
    d.iloc[0, d.columns.get_loc("size")] = 99.0
    weights[:], arrays["x"][:], arrays["size"][:] = 5, 0, 0
    expected = glm("count ~ x", before, "poisson")
    for fit in fits:
        for result in (fit.coef(), fit.vcov(), fit.fitted()):
            result.iloc[0] = 0
        assert_array_equal(fit.residuals(), expected.residuals())
        assert_array_equal(fit.vcov(), expected.vcov())
        assert_array_equal(fit.update(". ~ . + size").vcov(), expected.update(". ~ . + size").vcov())


def test_intervals_are_found_on_the_link_scale():
    d = simulated(6)
    fit = glm("count ~ x", d, "poisson")
    link, mean = (
        fit.predict(d[:3], type=kind, se_fit=True, interval="confidence", level=0.9) for kind in ("link", "response")
    )
    assert_allclose(link["upr"] - link["fit"], 1.6448536269514722 * link["se_fit"])
    assert_allclose(mean[["fit", "lwr", "upr"]], np.exp(link[["fit", "lwr", "upr"]]))
    inverse = glm("size ~ x", d, "Gamma")
    far = {"x": [0.0, -0.9 * inverse.coef().iloc[0] / inverse.coef().iloc[1]]}
    limits = inverse.predict(far, type="response", interval="confidence")
    assert ((limits["lwr"] < limits["fit"]) & (limits["fit"] < limits["upr"])).all()
    assert np.isinf(limits["upr"]).tolist() == [False, True]


def test_methods_are_functions_too():
    d = simulated(7)
    fit = glm("count ~ x", d, Poisson)
    assert rglm.model_matrix(fit).equals(rglm.model_matrix("count ~ x", d))
    assert rglm.predict(fit, d, type="response").equals(fit.fitted())
    assert rglm.AIC(fit, rglm.update(fit, ". ~ 1"))["df"].tolist() == [2, 1]
    assert str(pickle.loads(pickle.dumps(fit)).summary()) == str(rglm.summary(fit))
    assert (
        fit.update(". ~ . + g", subset="x > 0").call
        == "glm(formula = count ~ x + g, family = poisson, data = d, subset = x > 0)"
    )
    with pytest.raises(rglm.RglmError, match="not defined for a DataFrame"):
        rglm.coef(d)


def test_a_model_without_coefficients():
    fit = glm("mpg ~ 0 + offset(wt)", datasets.load("mtcars"))
    assert "No Coefficients\n\n(Dispersion parameter for gaussian family taken to be 330.7408)" in str(fit.summary())
    assert (fit.iter, fit.df_residual()) == (0, 32)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"start": [1]}, rglm.RglmError, "start needs 2"),
        ({"start": [-1, 0], "family": Poisson("identity")}, rglm.FitError, "start gives means"),
        ({"control": {"maxiter": 5}}, rglm.RglmError, "unknown control option"),
        ({"control": {"maxit": 0}}, rglm.RglmError, "maxit"),
        ({"method": "bfgs"}, rglm.RglmError, "method must be"),
        ({"firth": True}, rglm.RglmError, "known dispersion"),
        ({"weights": "0 * x"}, rglm.DataError, "No rows are left"),
        ({"weight": "x"}, TypeError, "weight"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        glm("count ~ x", simulated(8), **options)


def test_a_pickle_keeps_what_the_formula_takes_from_env():
    d = simulated(9)
    fit = glm("count ~ own + log(size + k)", d, "poisson", env={"own": d["x"].to_numpy(), "k": 2, "unused": lambda: 0})
    assert pickle.loads(pickle.dumps(fit)).update(". ~ . + g").coef().equals(fit.update(". ~ . + g").coef())


@pytest.mark.parametrize(
    "family", ["binomial", "poisson", "gaussian", "quasi(logit, mu(1-mu))", "negative.binomial(1)"]
)
@pytest.mark.parametrize(
    ("column", "bad"), [("y", np.nan), ("x7", np.nan), ("y", np.inf), ("x7", -np.inf), ("x7", 0.5)]
)
def test_a_large_frame_is_screened_by_its_first_pass(family, column, bad):
    rng = np.random.default_rng(10)
    d = pd.DataFrame(rng.normal(size=(30_000, 20))).add_prefix("x").assign(y=1.0 * rng.integers(0, 2, 30_000))
    d.loc[20_000, column] = bad
    if np.isinf(bad):
        with pytest.raises(rglm.DataError, match="index 20000"):
            glm("y ~ .", d, family)
        return
    fit = glm("y ~ .", d, family)
    assert fit.nobs() == 30_000 - np.isnan(bad)
    assert_allclose(fit.coef(), glm("y ~ .", d.dropna(), family, subset="x0 < 99").coef(), rtol=1e-12)
    # The last pass may have been foreseen and not made.
    assert_allclose(fit.deviance(), (fit.residuals() ** 2).sum(), rtol=1e-12)


def test_a_given_dispersion_scales_the_errors_and_gives_z_tests():
    d = simulated(1)
    gamma = glm("size ~ x + g", d, rglm.Gamma("log"))
    exponential = glm("size ~ x + g", d, rglm.Exponential("log"))
    pd.testing.assert_frame_equal(gamma.summary(dispersion=1).coefficients, exponential.summary().coefficients)
    for fit in (glm("count ~ x + g", d, Poisson()), rglm.glm_nb("Days ~ Age", datasets.load("quine"))):
        summary = rglm.summary(fit, dispersion=2.25)
        assert_allclose(summary.coefficients["Std. Error"], 1.5 * np.sqrt(np.diag(fit.vcov())))
        assert "family taken to be 2.25)" in str(summary)
        assert (summary.dispersion, fit.dispersion) == (2.25, 1)
    with pytest.raises(rglm.RglmError, match="dispersion must be a number above 0"):
        gamma.summary(dispersion=-1)
    with pytest.raises(rglm.RglmError, match="only one"):
        gamma.summary(rglm.sandwich, dispersion=1)


def test_the_summary_names_its_covariance_if_that_has_a_name():
    fit = glm("count ~ x", simulated(1), Poisson())
    assert "Standard errors are from sandwich." in str(fit.summary(rglm.sandwich))
    assert "Standard errors are from the given covariance matrix." in str(fit.summary(lambda own: own.vcov()))


def test_fitted_values_are_the_means():
    fit = glm("count ~ x", simulated(1), Poisson())
    assert_allclose(fit.fitted_values, np.exp(fit.linear_predictors))


def test_coeftest_shows_an_aliased_row_for_glm_but_not_for_glm_nb():
    quine, formula = datasets.load("quine"), "Days ~ Sex + I(Sex == 'M')"
    assert len(rglm.coeftest(glm(formula, quine, Poisson()))) == 3
    assert list(rglm.coeftest(rglm.glm_nb(formula, quine)).index) == ["(Intercept)", "SexM"]
