import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special
from support.designs import normal_matrix, numerical_jacobian
from support.glm_cases import CASES, assert_equals_r

import rglm
from rglm import datasets, detect_separation, glm, logistf, logistftest
from rglm.engine.control import NEWTON_CONTROL
from rglm.engine.firth import FirthProblem
from rglm.engine.matrix import Matrix
from rglm.engine.rows import Chunk

pytestmark = pytest.mark.usefixtures("kernel")


@pytest.mark.parametrize("case", CASES["firth"], ids=lambda case: f"{case['family']} {case['data']}")
def test_equals_brglm2(case):
    fit = glm(case["formula"], datasets.load(case["data"]), case["family"], firth=True)
    assert_equals_r(fit.coef(), case["coef"], 1e-6)
    assert_equals_r(fit.vcov(), case["vcov"], 1e-6)
    assert_equals_r([fit.deviance(), fit.null_deviance, fit.AIC()], case["figures"], 1e-6)


def from_line(text, first):
    lines = text if isinstance(text, list) else text.split("\n")
    return lines[next(i for i, line in enumerate(lines) if line.startswith(first)) :]


@pytest.mark.parametrize("case", CASES["logistf"], ids=lambda case: f"{case['fitter']} {case['formula']}")
def test_equals_logistf(case):
    fitter = getattr(rglm, case["fitter"])
    fit = fitter(case["formula"], datasets.load(case["data"]), weights=case["weights"], pl=case["pl"])
    assert_equals_r(fit.coef(), case["coef"])
    assert_equals_r(fit.loglik, case["loglik"])
    limits = np.transpose([case["lower"], case["upper"]])
    if case["fitter"] == "flic":  # whose Wald interval logistf makes with 1.96
        limits[0] = limits[0].mean() + (limits[0] - limits[0].mean()) * special.ndtri(0.975) / 1.96
    assert_equals_r(fit.confint(), limits, 1e-7)
    assert from_line(str(fit), "Coefficients") == from_line(case["print"], "Coefficients")
    if case["fitter"] == "flic":
        # logistf's covariance for flic weights the rows by y, and contradicts its own interval for the intercept.
        assert_equals_r(fit.prob[1:], case["prob"][1:], 1e-6)
        return
    assert_equals_r(np.sqrt(np.diag(fit.vcov())), case["se"], 1e-7)
    assert_equals_r(fit.prob, case["prob"], 1e-6)
    assert from_line(str(fit.summary()), "Model fitted") == from_line(case["summary"], "Model fitted")


def test_sex2_has_the_published_estimates():
    fit = logistf("case ~ age + oc + vic + vicl + vis + dia", datasets.load("sex2"))
    assert_allclose(fit.coef(), [0.120254, -1.105981, -0.068817, 2.268875, -2.111408, -0.788317, 3.096012], atol=6e-7)


@pytest.mark.parametrize("family", ["binomial", "binomial(probit)", "binomial(cauchit)", "poisson", "poisson(sqrt)"])
def test_the_jacobian_of_the_adjusted_score_is_exact(family):
    rng = np.random.default_rng(0)
    chunk = Chunk((Matrix.of(normal_matrix(rng, 30, 2)),), (None,), 1.0 * rng.integers(0, 2, 30), rng.uniform(1, 2, 30))
    problem, point = FirthProblem(chunk, rglm.families.as_family(family), NEWTON_CONTROL), np.array([0.9, 0.1, -0.1])
    numerical = numerical_jacobian(lambda at: problem.evaluate(at, exact=False).score, point)
    assert_allclose(problem.evaluate(point, exact=True).information, -numerical, rtol=1e-6, atol=1e-7)


def penalised(x, y, beta):
    eta = x @ beta
    weights = special.expit(eta) * special.expit(-eta)
    return special.log_expit((2 * y - 1) * eta).sum() + np.linalg.slogdet(x.T * weights @ x)[1] / 2


def test_a_far_profile_limit_is_on_the_profile():
    # R's search for this limit does not converge, and reports 110 above the estimate.
    fit = logistf("am ~ wt + qsec", datasets.load("mtcars"))
    x, y, upper = fit.model_matrix().to_numpy(), fit.y.to_numpy(), fit.ci_upper.iloc[0]
    best = optimize.minimize(
        lambda b: -penalised(x, y, np.append(upper, b)), [-32, -8.5], method="Nelder-Mead", tol=1e-10
    )
    assert_allclose(2 * (fit.logLik() + best.fun), 3.841458820694124, rtol=1e-7)


@pytest.mark.filterwarnings("ignore::rglm.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(2))
def test_many_predictors_and_complete_separation(seed):
    x = np.random.default_rng(seed).normal(size=(60, 20))
    d = pd.DataFrame(x).add_prefix("x").assign(y=x[:, 0] > 0)
    fit = logistf("y ~ .", d)
    assert fit.converged
    gradient = numerical_jacobian(lambda b: penalised(fit.model_matrix().to_numpy(), fit.y, b), fit.coef().to_numpy())
    assert_allclose(gradient, 0, atol=1e-6)
    for name, limits in fit.confint(["x0", "x1"]).iterrows():
        assert limits.iloc[0] < fit.coef()[name] < limits.iloc[1]
        for limit in limits:
            # The penalised likelihood has several ridges here. A test may find a lower one, but no higher.
            assert logistftest(fit, name, limit).statistic > 3.8414


def test_a_profile_limit_that_fails_is_flagged(monkeypatch):
    fit = logistf("case ~ age", datasets.load("sex2"))
    monkeypatch.setattr(rglm.models.logistf.result, "profile_limit", lambda *_: np.nan)
    with pytest.warns(rglm.ConvergenceWarning, match="No profile limit was found for .*age"):
        assert "No profile limit" in str(fit.summary())
    assert fit.ci_upper.isna().all()


def test_logistf_options():
    sex2 = datasets.load("sex2").assign(times=lambda d: 1 + d["vic"], year=lambda d: 2e5 + d["age"])
    fit = logistf("case ~ age + oc + dia", sex2, alpha=0.1)
    assert fit.confint().equals(logistf("case ~ age + oc + dia", sex2).confint(level=0.9))
    assert_allclose(logistftest(fit, [1, 2], [0.1, 0.2]).statistic, 9.292754, rtol=1e-6)
    assert_allclose(logistftest(fit).p_value, 0.004827208, rtol=1e-6)
    shifted = logistf("case ~ year + oc + I(2 * oc) + dia", sex2, alpha=0.1)
    assert_allclose(shifted.summary().coefficients[1:], fit.summary().coefficients[1:], rtol=1e-6)
    assert_allclose(shifted.loglik, fit.loglik, rtol=1e-9)
    for fitter in (logistf, rglm.flic, rglm.flac):
        repeated = fitter("case ~ age + dia", sex2.loc[sex2.index.repeat(sex2["times"])])
        weighted = fitter("case ~ age + dia", sex2, freq_weights="times")
        assert_allclose(weighted.summary().coefficients, repeated.summary().coefficients, rtol=1e-6)
    assert rglm.flac(fit).coef().equals(rglm.flac("case ~ age + oc + dia", sex2).coef())
    with pytest.raises(rglm.DataError, match="neither 0 nor 1"):
        logistf("I(case / 2) ~ age", sex2)
    with pytest.raises(rglm.FormulaError, match="vis is not among"):
        logistftest(fit, "~ vis")


def separable_by_one_program(x, y):
    """Whether each coefficient can change in a direction that lowers no row's likelihood."""
    rows = x * (2 * y - 1)[:, None]
    goals = [sign * unit for unit in np.eye(x.shape[1]) for sign in (1, -1)]
    best = [optimize.linprog(goal, -rows, np.zeros(len(y)), bounds=(-1, 1)).fun for goal in goals]
    return (np.reshape(best, (-1, 2)) < -1e-7).any(axis=1)


@given(seed=st.integers(0, 10_000), n=st.integers(12, 30))
@pytest.mark.filterwarnings("ignore::rglm.RglmWarning")
def test_separation_equals_the_plain_linear_programs(seed, n):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame({"x": rng.integers(-3, 4, n), "z": rng.normal(size=n), "g": np.resize(list("abcd"), n)})
    d["y"] = 1 * (rng.random(n) < special.expit(d["x"] / 2))
    fit = glm("y ~ x + z + g", d, "binomial")
    expected = separable_by_one_program(fit.model_matrix().to_numpy(), d["y"].to_numpy())
    found = detect_separation("y ~ x + z + g", d)
    assert found.infinite == list(fit.coef().index[expected])
    assert any("separated" in note for note in fit.notes) == expected.any() == bool(found)


def test_separation_signs():
    found = detect_separation("HG ~ NV + PI + EH + I(2 * EH)", datasets.load("endometrial"))
    assert_allclose(found.coefficients, [0, np.inf, 0, 0, np.nan])
    assert "Separation: TRUE" in str(found)
    with pytest.raises(rglm.RglmError, match="no infinite estimates"):
        detect_separation("PI ~ NV", datasets.load("endometrial"), "gaussian")
