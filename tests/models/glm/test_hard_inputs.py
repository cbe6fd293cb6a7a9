"""Inputs that break other GLM packages."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import rglm
from rglm import Binomial, BoundaryWarning, ConvergenceWarning, DataError, Poisson, SeparationWarning, datasets, glm
from rglm.engine.irls import least_squares

pytestmark = [pytest.mark.usefixtures("kernel"), pytest.mark.filterwarnings("error::rglm.RglmWarning")]


@pytest.fixture
def rates():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=40), "t": rng.uniform(1, 9, 40)}, index=np.arange(40) * 3)
    return frame.assign(y=rng.poisson(frame["t"] * np.exp(frame["x"] / 2)))


@pytest.mark.parametrize(("formula", "offset"), [("y ~ x + offset(log(t))", None), ("y ~ x", "log(t)")])
def test_the_offset_of_new_rows_is_their_own(rates, formula, offset):
    fit = glm(formula, rates, Poisson(), offset=offset)
    assert_allclose(fit.predict(rates[:5], type="response"), fit.fitted()[:5])
    assert_allclose(fit.predict(rates.assign(t=2 * rates["t"]), type="response"), 2 * fit.fitted())
    mu = rates["t"] * rates["y"].sum() / rates["t"].sum()
    assert_allclose(fit.null_deviance, Poisson().dev_resids(rates["y"], mu, 1).sum(), rtol=1e-12)


def test_an_array_offset_must_be_given_again(rates):
    fit = glm("y ~ x", rates, Poisson(), offset=np.log(rates["t"].to_numpy()))
    with pytest.raises(DataError, match=r"predict\(\.\.\., offset=\)"):
        fit.predict(rates)
    assert_allclose(fit.predict(rates, offset=np.log(rates["t"])), fit.predict())


def test_a_new_row_with_a_missing_value_gives_nan(rates):
    new = rates[:5].assign(x=[1, 2, np.nan, 4, 5])
    predicted = glm("y ~ x", rates, Poisson()).predict(new, se_fit=True)
    assert predicted.index.equals(new.index)
    assert predicted.isna().all(axis=1).tolist() == [False, False, True, False, False]


def test_every_form_of_a_binary_response(rates):
    event = rates["y"] > 4
    forms = [event, event.astype(int), event.map({False: "no", True: "yes"}), event.astype("boolean")]
    fits = [glm("y ~ x", rates.assign(y=y), Binomial()).coef() for y in forms]
    assert_allclose(fits, [glm("cbind(y, 1 - y) ~ x", rates.assign(y=1 * event), Binomial()).coef()] * 4)


def test_longley_to_ten_digits_of_the_certified_values():
    longley = datasets.load("longley")
    table = glm("TOTEMP ~ GNPDEFL + GNP + UNEMP + ARMED + POP + YEAR", longley).summary().coefficients
    estimates = [-3482258.63459582, 15.0618722713733, -0.0358191792925910, -2.02022980381683, -1.03322686717359]
    errors = [890420.383607373, 84.9149257747669, 0.0334910077722432, 0.488399681651699, 0.214274163161675]
    assert_allclose(table["Estimate"], [*estimates, -0.0511041056535807, 1829.15146461355], rtol=1e-10)
    assert_allclose(table["Std. Error"], [*errors, 0.226073200069370, 455.478499142212], rtol=1e-10)


@pytest.mark.parametrize("options", [{}, {"family": "poisson", "firth": True}])
def test_years_and_large_prices_are_not_aliased(options):
    rng = np.random.default_rng(1)
    cars = pd.DataFrame(
        {"year": rng.integers(2010, 2021, 200), "km": rng.normal(1e5, 50, 200), "y": rng.poisson(9, 200)}
    )
    fit = glm("y ~ km + year + I(year^2)", cars, **options)
    centred = glm("y ~ I(km - 1e5) + I(year - 2015) + I((year - 2015)^2)", cars, **options)
    assert_allclose(fit.summary().coefficients.iloc[[1, 3]], centred.summary().coefficients.iloc[[1, 3]], rtol=1e-7)
    assert_allclose(fit.predict(se_fit=True), centred.predict(se_fit=True), rtol=1e-7)


def test_rows_of_weight_zero_do_not_count(rates):
    weights = np.array([0, 1, 1, 0, 1, 1, 1, 1, 0, 1, 1, 1])
    fit, nine = glm("y ~ x", rates[:12], weights=weights), glm("y ~ x", rates[:12][weights > 0])
    assert fit.df_residual() == 7
    assert_allclose([*np.ravel(fit.vcov()), fit.AIC()], [*np.ravel(nine.vcov()), nine.AIC()])


def test_a_far_out_row_leaves_the_likelihood_finite():
    fit = glm("y ~ x", {"x": [1, 2, 3, 4, 5, 6, 5000], "y": [1, 0, 1, 1, 0, 0, 0]}, Binomial())
    near = glm("y ~ x", {"x": [1, 2, 3, 4, 5, 6], "y": [1, 0, 1, 1, 0, 0]}, Binomial())
    assert_allclose(fit.AIC(), near.AIC(), rtol=1e-7)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_separation_is_named(link):
    d = {"x": [1, 2, 3, 3, 4, 5], "y": [0, 0, 0, 1, 1, 1]}
    with pytest.warns(SeparationWarning, match=r"\bx\b.*firth=True") as caught:
        fit = glm("y ~ x", d, Binomial(link), control={"maxit": 100})
    assert caught[0].filename == __file__
    assert "Warning: The data are separated" in str(fit.summary())
    assert fit.update(firth=True).coef().abs().max() < 10


def test_one_small_level_of_zeros_among_many_rows():
    rng = np.random.default_rng(2)
    d = pd.DataFrame({"g": rng.choice(list("abc"), 50_000), "x": rng.normal(size=50_000), "y": rng.poisson(2, 50_000)})
    d.loc[:1, ["g", "y"]] = ["d", 0]
    with pytest.warns(SeparationWarning, match="estimate of gd, so"):
        glm("y ~ x + g", d, Poisson())


def test_a_healthy_fit_solves_no_linear_program(rates, monkeypatch):
    monkeypatch.delattr(rglm.models.glm.problems, "infinite_signs")
    assert glm("y ~ x", rates, Poisson()).converged


def test_log_binomial_stays_within_one():
    d = pd.DataFrame({"x": [1, 2, 3, 4, 5], "s": [2, 4, 7, 10, 10]})
    with pytest.warns(BoundaryWarning, match="log link"):
        fit = glm("cbind(s, 10 - s) ~ x", d, Binomial("log"))
    assert fit.fitted().between(0, 1, inclusive="right").all()
    edge = optimize.minimize_scalar(
        lambda slope: Binomial().dev_resids(d["s"] / 10, np.exp(slope * (d["x"] - 5) - 1e-14), 10).sum(),
        bounds=(0.01, 1),
    )
    assert_allclose(fit.deviance(), edge.fun, rtol=1e-6)


def test_a_start_is_found_where_r_asks_for_one():
    d = {"x": [1, 2, 3, 4, 5, 6], "y": [-0.5, 0, 2, 4, 9, 17]}
    fit = glm("y ~ x", d, rglm.Gaussian("log"))
    assert_allclose(fit.coef(), glm("y ~ x", d, rglm.Gaussian("log"), start=[-1, 0.7]).coef(), rtol=1e-4)


def test_steps_are_halved_where_r_diverges():
    # From this start R's steps run away, and it reports convergence at coefficients near 1e15.
    fit = glm("y ~ 1", {"y": [1, 1, 1, 0]}, Binomial(), start=[-1.81])
    assert_allclose(fit.coef(), np.log(3), rtol=1e-6)
    # Here R swings between deviances in the thousands until it gives up.
    fit = glm("low ~ lwt + smoke", datasets.load("birthwt"), rglm.Quasi("logit", "mu(1-mu)"))
    assert_allclose(fit.coef(), fit.update(family=Binomial()).coef(), rtol=1e-6)


def test_a_fit_that_did_not_converge_says_so(rates):
    with pytest.warns(ConvergenceWarning, match="did not converge in 2 iterations"):
        fit = glm("y ~ x", rates, Poisson(), control={"maxit": 2})
    assert not fit.converged
    assert "did not converge" in str(fit.summary())


@pytest.mark.parametrize(
    ("family", "bad"), [("poisson", -1), ("binomial", 2), ("Gamma", 0), ("inverse.gaussian", 0), ("tweedie(1.5)", -2)]
)
def test_an_impossible_response_is_located(family, bad):
    d = pd.DataFrame({"x": [1, 2, 3, 4], "out": [1, bad, 1, bad]}, index=list("pqrs"))
    with pytest.raises(DataError, match=r"out is not .* in 2 rows; the first is at index 'q'"):
        glm("out ~ x", d, family)


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("cbind(y, 3 - y) ~ x", "binomial", "negative count"),
        ("cbind(y, t) ~ x", "poisson", "2 columns"),
        ("factor(y) ~ x", "gaussian", "factor or text"),
        ("~ x", "gaussian", "no response"),
    ],
)
def test_a_response_of_the_wrong_form(rates, formula, family, message):
    with pytest.raises(rglm.RglmError, match=message):
        glm(formula, rates, family)


@pytest.mark.parametrize(("formula", "family"), [("y / 100 ~ x", "binomial"), ("y / 2 ~ x", "poisson")])
def test_fractional_counts_get_a_warning(rates, formula, family):
    with pytest.warns(rglm.RglmWarning, match="not a whole number"):
        glm(formula, rates, family)


def test_more_columns_than_rows():
    d = pd.DataFrame(np.random.default_rng(3).normal(size=(4, 8)), columns=list("yabcdefg"))
    fit = glm("y ~ .", d)
    assert fit.coef().isna().tolist() == [False] * 4 + [True] * 4
    assert_allclose(fit.fitted(), d["y"])
    assert "(4 not defined because of singularities)" in str(fit.summary())


@pytest.mark.parametrize("nearly", [0, 1e-7])
def test_a_wide_design_is_aliased_as_qr_would(monkeypatch, nearly):
    rng, n = np.random.default_rng(4), 3000
    level = rng.integers(0, 160, n)
    d = pd.DataFrame({"g": pd.Categorical(level), "region": pd.Categorical(level // 40), "x": rng.normal(size=n)})
    d["y"], d["of_level"] = rng.poisson(9, n), np.sqrt(level) * (1 + nearly * rng.normal(size=n))
    by_qr = glm("y ~ region + g + of_level + x", d, Poisson())
    monkeypatch.setattr(least_squares, "too_wide_for_qr", lambda rows: True)
    monkeypatch.delattr(least_squares, "_triangle")
    by_gram = glm("y ~ region + g + of_level + x", d, Poisson())
    assert by_gram.coef().isna().sum() == (3 if nearly else 4)
    assert_allclose(by_gram.coef(), by_qr.coef(), rtol=1e-8, atol=1e-11)


@pytest.mark.parametrize(("family", "full"), [("poisson", []), ("binomial", [9])])
@pytest.mark.parametrize("empty", [[5, 77], [0, 77]])
def test_separated_levels_of_a_large_factor_are_named(family, full, empty):
    rng, level = np.random.default_rng(6), np.repeat(np.arange(320), 6)
    y = np.where(np.isin(level, empty), 0, np.where(np.isin(level, full), 1, np.arange(len(level)) % 2))
    d = pd.DataFrame({"y": y, "g": pd.Categorical(level), "year": rng.integers(2010, 2021, len(y))})
    with pytest.warns(SeparationWarning) as caught:
        glm("y ~ year + g", d, family)
    found = rglm.detect_separation("y ~ year + g", d, family).coef()
    if 0 in empty:
        # Every other level is measured from one that runs away.
        assert "of (Intercept), g1, g2" in str(caught[0].message)
        assert "and 312 more" in str(caught[0].message)
        assert (found["(Intercept)"], found["year"], found["g1"]) == (-np.inf, 0, np.inf)
    else:
        expected = {f"g{k}": np.inf if k in full else -np.inf for k in sorted(empty + full)}
        assert found[found != 0].to_dict() == expected
        assert all(name in str(caught[0].message) for name in expected)
        assert "year" not in str(caught[0].message)


@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ 0 + g"])
@pytest.mark.parametrize("link", ["log", "inverse", "sqrt"])
def test_a_response_that_the_link_cannot_start_from(formula, link):
    d = {"y": [0, 1, 2, 5, 9, 0, 3.8], "g": ["a"] * 5 + ["b"] * 2}
    means = [20.8 / 7] * 7 if formula == "y ~ 1" else [3.4] * 5 + [1.9] * 2
    assert_allclose(glm(formula, d, rglm.Gaussian(link)).fitted(), means, rtol=1e-6)


@pytest.mark.parametrize(
    ("link", "level", "end"), [("log", [0, 0, 0], 0), ("log", [-1, 0.2, 0.1], 0), ("logit", [1.2, 0.9, 1.1], 1)]
)
def test_responses_beyond_the_reach_of_the_link_draw_a_warning(link, level, end):
    d = {"y": [0.2, 0.5, 0.6, *level], "g": list("aaabbb")}
    with pytest.warns(BoundaryWarning, match=f"run towards {end}, which the {link} link"):
        glm("y ~ g", d, rglm.Gaussian(link))


def test_a_decay_to_nearly_zero_draws_no_warning():
    x = np.linspace(0, 60, 40)
    y = 5 * np.exp(-x) + np.random.default_rng(0).normal(0, 0.02, 40)
    assert_allclose(glm("y ~ x", {"x": x, "y": y}, rglm.Gaussian("log")).coef(), [np.log(5), -1], atol=0.03)


@pytest.mark.parametrize("method", ["irls", "newton"])
def test_zeros_under_a_squared_variance_solve_the_score_equations(method):
    d, family = datasets.load("bioChemists"), rglm.Quasi("log", "mu^2")
    fit = glm("art ~ fem + ment", d, family, method=method, control={"epsilon": 1e-13, "maxit": 100})
    assert_allclose(fit.model_matrix().T @ (d["art"] / fit.fitted() - 1), 0, atol=1e-6)
    with pytest.raises(DataError, match="a zero has no deviance"):
        rglm.glmnet("art ~ fem + ment", d, family)


def test_a_threshold_keeps_every_digit_wherever_the_formula_goes():
    d = {"x": [0.1, 0.2, 0.1 + 0.2, 0.5, 0.6, 0.7], "y": [1, 2, 3, 6, 7, 8], "z": [1, 0, 1, 1, 0, 1]}
    term = f"I(x > {0.1 + 0.2})"
    fit = glm(f"y ~ {term}", d)
    assert list(fit.coef().index) == ["(Intercept)", "I(x > 0.3)TRUE"]
    chosen = glm("y ~ 1", d).step(f"~ z + {term}", trace=0)
    for same in (fit, pickle.loads(pickle.dumps(fit)), fit.update(". ~ ."), glm(fit.formula, d), chosen):
        assert_allclose(same.predict(d), [2, 2, 2, 7, 7, 7])


@pytest.mark.parametrize("fitter", [lambda formula, d: glm(formula, d, Poisson()), rglm.glm_nb], ids=["glm", "glm_nb"])
def test_a_level_that_a_year_and_its_square_explain_is_aliased(fitter):
    for seed in range(6):
        rng, g = np.random.default_rng(seed), np.repeat(np.arange(20), 6)
        d = {"g": g, "born": rng.integers(1940, 1980, 20)[g], "y": 1 + rng.poisson(5 * rng.gamma(3, 1 / 3, 120))}
        fit, levels_alone = fitter("y ~ born + I(born^2) + factor(g)", d), fitter("y ~ factor(g)", d)
        assert fit.rank == 20
        assert_allclose(fit.fitted(), levels_alone.fitted(), rtol=1e-6)
