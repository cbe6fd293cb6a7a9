import mpmath
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support.count_cases import body, extended, fixture, noted, simulated

import rglm
from rglm import glm_nb

pytestmark = [pytest.mark.usefixtures("kernel"), pytest.mark.filterwarnings("error", "ignore:Prediction from a rank")]
CASES = fixture("negbin")
QUINE = extended("quine", [2, 40])
each_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def fit_of(case):
    return glm_nb(case["formula"], QUINE, **(case["options"] or {}))


def close(actual, expected, rtol=1e-6):
    assert_allclose(np.asarray(actual, float), np.asarray(expected, float), rtol=rtol, atol=1e-7)


def test_the_published_theta():
    assert round(glm_nb("Days ~ Sex + Age + Eth + Lrn", rglm.datasets.load("quine")).theta, 6) == 1.274893


@each_case
def test_estimates_are_those_of_mass(case):
    fit = fit_of(case)
    assert list(fit.coef().index) == case["names"]
    close(fit.coef(), case["coef"])
    close(np.sqrt(np.diag(fit.vcov()))[fit.coef().notna()], [se for se in case["se"] if se is not None])
    close(fit.theta, case["theta"])
    # MASS takes the information from before its last step in θ, which may be 1e-4 long. See the test with mpmath.
    close(fit.SE_theta, case["SE_theta"], 2e-4)
    close([fit.logLik(), fit.AIC(), fit.deviance()], [case["loglik"], case["aic"], case["deviance"]])
    close(fit.null_deviance, case["null_deviance"])
    assert (fit.logLik().df, fit.df_residual()) == (case["df"], case["df_residual"])


@each_case
def test_rows_are_those_of_mass(case):
    fit = fit_of(case)
    columns = {"fitted": fit.fitted(), "deviance_residuals": fit.residuals()}
    for name, values in (columns | {kind: fit.residuals(kind) for kind in ("pearson", "response")}).items():
        close(values.reset_index(drop=True).reindex(case["rows"]), case[name], 1e-5)
    for kind, expected in case["predict"].items():
        predicted = fit.predict(QUINE.iloc[case["rows"]], kind, se_fit=True)
        close(predicted["fit"], expected["fit"])
        close(predicted["se_fit"], expected["se.fit"])


@each_case
def test_text_is_that_of_mass(case):
    fit = fit_of(case)
    assert body(repr(fit)) == body(case["print"])
    assert body(fit.summary()) == body(case["summary"])


@pytest.mark.parametrize("link", ["log", "sqrt", "identity"])
def test_frequencies_are_repeated_rows(link):
    short = glm_nb("Days ~ Sex + Eth", QUINE, link=link, freq_weights="w")
    long = glm_nb("Days ~ Sex + Eth", QUINE.loc[QUINE.index.repeat(QUINE.w)].reset_index(), link=link)
    close(short.vcov(), long.vcov())
    close([short.theta, short.BIC()], [long.theta, long.BIC()])
    assert body(short.summary()) == body(long.summary())


def test_update_estimates_theta_again():
    fit = glm_nb("Days ~ Sex", QUINE).update(". ~ . + Age + Eth + Lrn")
    close(fit.theta, CASES["log"]["theta"])


def test_an_offset_is_taken_from_the_new_rows():
    fit = glm_nb("Days ~ Eth", QUINE, offset="log(t)")
    close(fit.coef(), CASES["offset"]["coef"])
    close(fit.predict(QUINE.assign(t=2 * QUINE.t), "response"), 2 * fit.fitted())


@pytest.mark.parametrize(
    ("theta", "mean"), [(0.01, 5), (0.01, 1e6), (1, 1e7), (30, 20), (1e3, 1e3), (1e4, 5e6), (1e7, 5e6), (3e8, 1e9)]
)
def test_accuracy_against_mpmath(theta, mean):
    rng = np.random.default_rng(4)
    x = rng.normal(size=150)
    y = rng.poisson(rng.gamma(theta, mean * np.exp(0.3 * x) / theta))
    fit = glm_nb("y ~ x", {"y": y, "x": x})
    with mpmath.workdps(50):
        size, (a, b) = mpmath.mpf(fit.theta), map(mpmath.mpf, fit.coef())
        value = slope = curvature = 0
        score = [0, 0]
        for k, at in zip(y.tolist(), x.tolist(), strict=True):
            mu = mpmath.exp(a + b * at)
            value += mpmath.loggamma(k + size) - mpmath.loggamma(size) - mpmath.loggamma(k + 1)
            value += k * mpmath.log(mu / (mu + size)) - size * mpmath.log1p(mu / size)
            slope += mpmath.psi(0, k + size) - mpmath.psi(0, size) - mpmath.log1p(mu / size) + (mu - k) / (mu + size)
            curvature += mpmath.psi(1, size) - mpmath.psi(1, k + size) - 1 / size + 2 / (mu + size)
            curvature -= (k + size) / (mu + size) ** 2
            score = [s + v * (k - mu) * size / (mu + size) for s, v in zip(score, (1, at), strict=True)]
    # The score in standard errors is the distance from the optimum.
    assert abs(float(slope / mpmath.sqrt(curvature))) < 1e-5
    assert np.abs(np.array(score, float) * np.sqrt(np.diag(fit.vcov()))).max() < 1e-5
    assert_allclose(fit.SE_theta, float(curvature) ** -0.5, rtol=1e-5)
    # Terms as large as y log y cancel in the log-likelihood, and leave their rounding error.
    assert_allclose(fit.logLik(), float(value), rtol=1e-13, atol=np.finfo(float).eps * y @ np.log1p(y))


@pytest.mark.parametrize("link", ["log", "sqrt", "identity"])
def test_the_poisson_limit(link):
    data = {"y": [3, 4, 5] * 20}
    fit, (warning,) = noted(glm_nb, "y ~ 1", data, link=link)
    assert warning.startswith("BoundaryWarning")
    assert "Poisson limit" in warning
    poisson = rglm.glm("y ~ 1", data, rglm.Poisson(link))
    close([*fit.coef(), fit.logLik()], [*poisson.coef(), poisson.logLik()])


@pytest.mark.parametrize(("level", "names"), [("b", "gb"), ("a", "(Intercept), gb, gc")])
def test_a_level_of_zeros_is_separation(level, names):
    data = simulated()
    data.loc[data.g == level, "y"] = 0
    fit, (warning,) = noted(glm_nb, "y ~ g + x", data)
    assert warning.startswith("SeparationWarning")
    assert f"estimates of {names} are infinite" in warning
    rest = glm_nb("y ~ g + x", data[data.g != level])
    close([fit.logLik(), fit.theta, fit.coef()["x"]], [rest.logLik(), rest.theta, rest.coef()["x"]])


@pytest.mark.parametrize("link", ["sqrt", "identity"])
def test_the_edge_of_a_power_link(link):
    data = simulated()
    data.loc[data.x < -0.5, "y"] = 0
    fit, (warning,) = noted(glm_nb, "y ~ x", data, link=link)
    assert f"on the boundary: with the {link} link" in warning
    assert 0 < fit.fitted().min() < 1e-6
    # On the edge, the line passes through zero at the lowest x.
    through_zero = glm_nb("y ~ 0 + u", data.assign(u=data.x - data.x.min()).query("u > 0"), link=link)
    close(fit.logLik(), through_zero.logLik(), 1e-8)


@pytest.mark.parametrize("link", ["sqrt", "identity"])
def test_a_power_link_with_a_tiny_theta(link):
    rng = np.random.default_rng(2)
    data = {"y": rng.poisson(rng.gamma(0.005, 2e5, 2000)), "g": rng.choice(["a", "b"], 2000)}
    # With one mean a level, the link makes no difference.
    close(glm_nb("y ~ g", data, link=link).logLik(), glm_nb("y ~ g", data).logLik(), 1e-9)


def test_more_columns_than_rows():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(5, 8)), columns=list("abcdefgh"))
    fit, (warning,) = noted(glm_nb, "y ~ .", data.assign(y=[1, 3, 2, 9, 4]))
    assert "Poisson limit" in warning
    assert fit.coef().isna().tolist() == [False] * 5 + [True] * 4
    close(fit.fitted(), [1, 3, 2, 9, 4])


@pytest.mark.parametrize("weight", [1e-12, 1e12])
def test_the_scale_of_the_weights_changes_no_estimate(weight):
    data = simulated()
    plain, weighted = glm_nb("y ~ x", data), glm_nb("y ~ x", data, weights=np.full(len(data), weight))
    close([*weighted.coef(), weighted.theta], [*plain.coef(), plain.theta])


@pytest.mark.parametrize("far", [-5e3, -1e8])
def test_a_far_out_row_that_fits_changes_nothing(far):
    data = simulated()
    data.loc[0, ["x", "y"]] = far, 0
    close(glm_nb("y ~ x", data).coef(), glm_nb("y ~ x", data[1:]).coef(), 1e-5)


def test_rare_events_give_no_warning():
    assert not glm_nb("y ~ x", simulated(50_000, inflation=0.999)).notes


def test_too_few_iterations_are_reported():
    with pytest.warns(rglm.ConvergenceWarning):
        assert not glm_nb("y ~ x", simulated(), control={"maxit": 1}).converged


@pytest.mark.parametrize(("y", "message"), [([0, 0, 0], "only zeros"), ([1, -2, 3], "y")])
def test_an_impossible_response(y, message):
    with pytest.raises(rglm.DataError, match=message):
        glm_nb("y ~ 1", {"y": y})
