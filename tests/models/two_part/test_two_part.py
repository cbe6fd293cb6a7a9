import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support.count_cases import body, extended, fixture, noted, simulated
from support.designs import numerical_jacobian

import rglm
from rglm import hurdle, zeroinfl
from rglm.engine.counts.search import CountSearch

pytestmark = [pytest.mark.usefixtures("kernel"), pytest.mark.filterwarnings("error")]
CASES = fixture("two_part")
CHEMISTS = extended("bioChemists", [2, 400])
each_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)
each_fitter = pytest.mark.parametrize("fitter", [hurdle, zeroinfl])


def fit_of(case, **options):
    return getattr(rglm, case["fitter"])(case["formula"], CHEMISTS, **(case["options"] or {}), **options)


def close(actual, expected, rtol=1e-6, atol=1e-7):
    assert_allclose(np.asarray(actual, float), np.asarray(expected, float), rtol=rtol, atol=atol)


def test_the_published_intercepts():
    fit = hurdle("art ~ . | .", rglm.datasets.load("bioChemists"))
    assert [round(fit.coef(part)["(Intercept)"], 6) for part in ("count", "zero")] == [0.671139, 0.236796]


@each_case
def test_estimates_are_those_of_pscl(case):
    fit = fit_of(case)
    assert list(fit.coef().index) == case["names"]
    assert case["loglik"] - 1e-8 < fit.logLik() < case["loglik"] + 1e-7
    assert np.abs((fit.coef() - case["coef"]) / case["se"]).max() < 1e-4
    # pscl's Hessian is numerical.
    close(np.sqrt(np.diag(fit.vcov())), case["se"], 1e-3)
    close([fit.theta, fit.zero_theta], [case["theta"], case["zero_theta"]], 1e-4)
    close(np.sqrt(fit._estimate.covariance.diagonal()[fit.rank :]), case["se_log_thetas"], 1e-3)
    close(fit.SE_logtheta, case["theta"] and case["se_log_thetas"][0], 1e-3)
    assert (fit.logLik().df, fit.df_residual()) == (case["df"], case["df_residual"])


@each_case
def test_rows_are_those_of_pscl(case):
    fit, rows = fit_of(case), case["rows"]
    close(fit.fitted().iloc[rows], case["fitted"], 1e-5)
    for kind in ("pearson", "response"):
        close(fit.residuals(kind).iloc[rows], case[kind], 1e-5, 1e-5)
    for kind, expected in case["predict"].items():
        close(fit.predict(CHEMISTS.iloc[rows], kind, at=range(4) if kind == "prob" else None), expected, 1e-4)


@each_case
def test_text_is_that_of_pscl(case):
    # The last digits that pscl prints are those of its optimiser and numerical Hessian, so print pscl's own numbers.
    fit, thetas = fit_of(case), [theta for theta in (case["theta"], case["zero_theta"]) if theta]
    theirs = replace(
        fit._estimate,
        parameters=np.r_[case["coef"], np.log(thetas)],
        covariance=np.diag(np.r_[case["se"], case["se_log_thetas"]] ** 2),
    )
    fit = type(fit)(fit._sample, fit._call, fit._settings, theirs)
    assert body(repr(fit)) == body(case["print"])
    assert body(fit.summary()) == body(case["summary"])


@pytest.mark.parametrize("name", [name for name in CASES if name.startswith("zeroinfl")])
def test_em_reaches_the_same_optimum(name):
    close(fit_of(CASES[name], EM=True).coef(), fit_of(CASES[name]).coef(), 1e-5)


def moved(fit, parameters):
    """The fit with other coefficients and log θ."""
    other, thetas = copy.copy(fit), iter(np.exp(parameters[fit.rank :]))
    changes = {name: next(thetas) for name in ("theta", "zero_theta") if getattr(fit, name) is not None}
    other._fitted = replace(fit._fitted, coefficients=parameters[: fit.rank], **changes)
    return other


@each_case
def test_delta_method_errors_against_numerical_derivatives(case):
    fit, new = fit_of(case), CHEMISTS.iloc[case["rows"]]
    for kind, at in (("response", None), ("count", None), ("zero", None), ("prob", [0]), ("prob", [3])):
        jacobian = numerical_jacobian(
            lambda point, kind=kind, at=at: np.ravel(moved(fit, point).predict(new, kind, at=at)),
            fit._estimate.parameters,
            1e-6,
        )
        found = fit.predict(new, kind, at=at, se_fit=True, interval="confidence")
        value, error, low, high = (np.ravel(found[column]) for column in ("fit", "se_fit", "lwr", "upr"))
        close(error, np.sqrt(np.diag(jacobian @ fit._estimate.covariance @ jacobian.T)), 1e-5)
        assert ((low > 0) & (low < value) & (value < high)).all()


@each_case
def test_the_covariance_inverts_the_numerical_hessian(case):
    fit = fit_of(case)
    # In these coordinates the Hessian should be minus the identity.
    root, centre = np.linalg.cholesky(fit._estimate.covariance), fit._estimate.parameters
    for direction in np.random.default_rng(0).normal(size=(4, len(centre))):
        step = 2e-3 * root @ direction / np.linalg.norm(direction)
        values = [moved(fit, centre + k * step)._fitted.log_likelihood(fit._sample.chunk) for k in range(-2, 3)]
        close(np.dot([1, -16, 30, -16, 1], values) / 12 / 4e-6, 1, 1e-4)


@each_fitter
def test_frequencies_are_repeated_rows(fitter):
    formula, repeated = "art ~ fem + ment | ment", CHEMISTS.loc[CHEMISTS.index.repeat(CHEMISTS.w)].reset_index()
    short, long = fitter(formula, CHEMISTS, dist="negbin", freq_weights="w"), fitter(formula, repeated, dist="negbin")
    close(short.vcov(), long.vcov())
    close(short.BIC(), long.BIC())
    close(fitter(formula, CHEMISTS, dist="negbin", weights="w").coef(), long.coef())
    assert body(short.summary()) == body(long.summary())


@each_fitter
def test_na_exclude_keeps_the_places_of_missing_rows(fitter):
    fit, complete = (fitter("art ~ ment | gappy", d, na_action="na.exclude") for d in (CHEMISTS, CHEMISTS.dropna()))
    for values in (lambda f: f.fitted(), lambda f: f.residuals(), lambda f: f.predict(type="prob")):
        close(values(fit), values(complete).reindex(CHEMISTS.index))
    assert fit.nobs() == 913


@each_fitter
@pytest.mark.parametrize(
    ("change", "formula"),
    [
        (". ~ . + kid5 | .", "art ~ fem + kid5 | ment"),
        (". ~ . | . + kid5", "art ~ fem | ment + kid5"),
        (". ~ . | 1", "art ~ fem | 1"),
    ],
)
def test_update_changes_either_part(fitter, change, formula):
    updated = fitter("art ~ fem | ment", CHEMISTS, link="probit").update(change)
    pd.testing.assert_series_equal(updated.coef(), fitter(formula, CHEMISTS, link="probit").coef())


@each_fitter
def test_new_rows_rebuild_both_designs(fitter):
    data = simulated()
    fit = fitter("y ~ x + g | 1", data)
    close(fit.predict(data.loc[[7], ["x", "g"]]), fit.fitted()[[7]])
    gappy = fit.predict(data[:5].assign(x=[0, 1, np.nan, 1, 0]))
    assert gappy.isna().tolist() == [False, False, True, False, False]
    with pytest.raises(rglm.DataError, match="unseen"):
        fit.predict({"x": [0], "g": ["unseen"]})


@each_fitter
def test_an_array_offset_must_be_given_again(fitter):
    fit = fitter("art ~ fem | ment", CHEMISTS, offset=np.log(CHEMISTS.t.to_numpy()))
    with pytest.raises(rglm.RglmError, match="offset="):
        fit.predict(CHEMISTS[:5])
    close(fit.predict(CHEMISTS[:5], offset=np.log(CHEMISTS.t.to_numpy()[:5])), fit.fitted()[:5])


@each_fitter
@pytest.mark.parametrize(
    ("y", "message"), [([1, 2, 3], "no zeros"), ([0, 0, 0], "only zeros"), ([0, 2.5, 3], "whole"), ([0, -1, 3], "-1")]
)
def test_an_impossible_response(fitter, y, message):
    with pytest.raises(rglm.DataError, match=message):
        fitter("y ~ 1", {"y": y})


@each_fitter
def test_the_poisson_limit(fitter):
    rng = np.random.default_rng(0)
    data = simulated().assign(y=rng.binomial(6, 0.5, 300) * (rng.random(300) > 0.3))
    fit, (warning,) = noted(fitter, "y ~ x", data, dist="negbin")
    assert "Poisson limit" in warning
    poisson = fitter("y ~ x", data)
    close(fit.logLik(), poisson.logLik(), 1e-9)
    close(fit.vcov(), poisson.vcov())


def test_theta_goes_to_zero():
    from scipy import optimize, stats

    positive = np.array([1] * 60 + [2] * 10 + [3] * 4 + [50, 400])
    fit, (warning,) = noted(hurdle, "y ~ 1", {"y": np.r_[positive, 0 * positive]}, dist="negbin")
    assert "theta goes to 0" in warning
    # The limit is the logarithmic series.
    series = optimize.minimize_scalar(
        lambda p: -stats.logser.logpmf(positive, p).sum(), bounds=(0.5, 0.9999), options={"xatol": 1e-12}
    )
    close(fit.logLik(), 2 * len(positive) * np.log(0.5) - series.fun, 1e-8)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "cauchit", "log"])
def test_no_inflation(link):
    data = simulated().assign(y=np.random.default_rng(0).binomial(4, 0.4, 300))
    fit, (warning,) = noted(zeroinfl, "y ~ x | 1", data, link=link)
    assert "no zero inflation" in warning
    close(fit.logLik(), rglm.glm("y ~ x", data, "poisson").logLik(), 1e-8)


@each_fitter
@pytest.mark.parametrize("only_zeros", [False, True])
def test_a_level_with_no_zeros_or_only_zeros(fitter, only_zeros):
    data = simulated()
    data.loc[data.g == "b", "y"] = 0 if only_zeros else data.y + 1
    fit, (warning,) = noted(fitter, "y ~ x | g", data, dist="negbin")
    assert warning.startswith("BoundaryWarning: The data do not determine zero_gb:")
    if only_zeros:
        close(fit.logLik(), fitter("y ~ x | g", data[data.g != "b"], dist="negbin").logLik(), 1e-8)


def test_a_level_that_the_count_part_never_sees():
    data = simulated()
    data.loc[data.g == "b", "y"] = 0
    fit, (warning,) = noted(hurdle, "y ~ g | 1", data)
    assert "positive counts do not determine count_gb," in warning
    assert np.isnan(fit.coef()["count_gb"])


@pytest.mark.parametrize("dist", ["poisson", "negbin", "geometric"])
def test_positive_counts_that_are_all_one(dist):
    data = simulated().eval("y = 1 * (y > 0)")
    fit, (warning,) = noted(hurdle, "y ~ x", data, dist=dist)
    assert "every positive count is 1" in warning
    close(fit.logLik(), rglm.glm("y ~ x", data, "binomial").logLik(), 1e-8)


@each_fitter
def test_the_edge_of_the_log_link(fitter):
    data = simulated()
    data.loc[data.x > 0.6, "y"] = 0 if fitter is zeroinfl else data.y + 1
    fit, (warning,) = noted(fitter, "y ~ 1 | x", data, link="log")
    assert "with the log link" in warning
    assert -1e-6 < fit.linear_predictors["zero"].max() <= 0
    with pytest.raises(rglm.FitError, match="intercept"):
        fitter("y ~ 1 | 0 + x", data, link="log")


@pytest.mark.parametrize("zero_part", ["1", "g"])
def test_a_censored_negative_binomial_that_is_not_identified(zero_part):
    fit, (warning,) = noted(hurdle, f"y ~ x | {zero_part}", simulated(), zero_dist="negbin")
    assert "not identified" in warning
    close(fit.logLik(), hurdle(f"y ~ x | {zero_part}", simulated()).logLik(), 1e-9)


def test_a_censored_theta_that_goes_to_zero():
    rng = np.random.default_rng(3)
    x = rng.uniform(size=400)
    data = pd.DataFrame({"x": x, "y": (rng.random(400) < 0.8 * x**0.25) * rng.integers(1, 5, 400)})
    fit, (warning,) = noted(hurdle, "y ~ 1 | x", data, zero_dist="negbin")
    assert "zero_theta goes to 0" in warning
    # In the limit, log P(y = 0) is linear.
    zeros = rglm.glm("I(y == 0) ~ x", data, rglm.Binomial("log"), control={"epsilon": 1e-13, "maxit": 200})
    positives = hurdle("y ~ 1", data).logLik() - rglm.glm("I(y == 0) ~ 1", data, "binomial").logLik()
    close(fit.logLik(), zeros.logLik() + positives, 1e-8)
    close(fit.predict(type="prob", at=[0])[0], zeros.fitted(), 1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_a_censored_theta_with_rare_events_ends_on_the_highest_peak(seed):
    data = simulated(280, seed, inflation=0.95)
    fit = noted(hurdle, "y ~ 1 | x + g", data, zero_dist="negbin")[0]
    # Poisson and geometric parts are special cases, and the log link for the zeros is the limit at θ = 0.
    for zero_dist in ("poisson", "geometric"):
        assert fit.logLik() > noted(hurdle, "y ~ 1 | x + g", data, zero_dist=zero_dist)[0].logLik() - 1e-6
    flipped = data.assign(y=1 * (data.y == 0))
    limit = noted(hurdle, "y ~ 1 | x + g", flipped, link="log")[0].logLik()
    positives = hurdle("y ~ 1", data).logLik() - rglm.glm("y ~ 1", flipped, "binomial").logLik()
    assert fit.logLik() > limit + positives - 1e-5


@each_fitter
def test_more_columns_than_rows(fitter):
    from scipy import stats

    y = np.array([0, 3, 0, 1, 7, 2])
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(6, 8)), columns=list("abcdefgh")).assign(y=y)
    fit, warnings = noted(fitter, "y ~ .", data)
    assert any("do not determine zero_" in warning for warning in warnings)
    assert fit.logLik() > stats.poisson.logpmf(y, y).sum() - 1e-6
    close(fit.fitted()[y > 0], y[y > 0], 1e-5)


@each_fitter
def test_aliased_columns(fitter):
    data = simulated().eval("z = 2 * x")
    fit = fitter("y ~ x + z", data, dist="negbin")
    assert fit.coef().isna().tolist() == [False, False, True] * 2
    close(fit.coef().dropna(), fitter("y ~ x", data, dist="negbin").coef())


@each_fitter
@pytest.mark.parametrize(("empty", "whole"), [("0 | 1", "offset(u) - 1 | 1"), ("x | 0", "x | offset(u) - 1")])
def test_an_empty_part(fitter, empty, whole):
    from scipy import stats

    data = simulated().assign(u=0.0)
    fit = fitter(f"y ~ {empty}", data)
    count, zero = fit.linear_predictors.to_numpy().T
    f, p = stats.poisson(np.exp(count)), 1 / (1 + np.exp(-zero))
    at_zero, scale = (1 - p, p / f.sf(0)) if fitter is hurdle else (p + (1 - p) * f.pmf(0), 1 - p)
    close(fit.logLik(), np.log(np.where(data.y > 0, scale * f.pmf(data.y), at_zero)).sum())
    close(fit.coef(), fitter(f"y ~ {whole}", data).coef())
    assert "Log-likelihood" in str(fit.summary())


@each_fitter
@pytest.mark.parametrize("weight", [1e-12, 1e12])
def test_the_scale_of_the_weights_changes_no_estimate(fitter, weight):
    plain = fitter("y ~ x", simulated(), dist="negbin")
    weighted = plain.update(weights=np.full(300, weight))
    close([*weighted.coef(), weighted.theta], [*plain.coef(), plain.theta])
    close(weighted.vcov() * weight, plain.vcov())


@each_fitter
@pytest.mark.parametrize("far", [-5e3, -1e8])
def test_a_far_out_row_that_fits_gives_no_warning(fitter, far):
    data = simulated()
    data.loc[0, ["x", "y"]] = far, 0
    # Without that row, the likelihood can only be higher.
    assert 0 <= fitter("y ~ x", data[1:]).logLik() - fitter("y ~ x", data).logLik() + 1e-6 < 2


@each_fitter
def test_rare_events_give_no_warning(fitter):
    assert not fitter("y ~ x", simulated(30_000, theta=np.inf, inflation=0.998)).notes


@each_fitter
def test_a_healthy_fit_runs_the_optimiser_once_for_each_likelihood(fitter, monkeypatch):
    runs, run = [], CountSearch.run
    monkeypatch.setattr(CountSearch, "run", lambda *args, **options: runs.append(1) or run(*args, **options))
    fitter("y ~ x", simulated(3000), dist="negbin")
    assert len(runs) == (2 if fitter is hurdle else 1)


@pytest.mark.parametrize("seed", range(8))
def test_weak_inflation_ends_on_the_highest_peak(seed):
    data = simulated(80, seed, theta=1.0, inflation=0.02)
    fit, by_em = (noted(zeroinfl, "y ~ x", data, dist="negbin", EM=em)[0] for em in (False, True))
    close(by_em.logLik(), fit.logLik(), 0, 1e-5)
    # A cliff can take away all the zeros beyond either end of the positive counts.
    positive = data.x[data.y > 0]
    for rest in (data[data.x >= positive.min()], data[data.x <= positive.max()]):
        assert fit.logLik() > noted(rglm.glm_nb, "y ~ x", rest)[0].logLik() - 1e-5


@each_fitter
def test_too_few_iterations_are_reported(fitter):
    with pytest.warns(rglm.ConvergenceWarning):
        assert not fitter("y ~ x", simulated(), dist="negbin", control={"maxit": 1}).converged
