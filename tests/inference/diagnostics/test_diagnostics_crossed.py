"""Every diagnostic on every kind of model under every complication: R's value, a mathematical one, or a refusal."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support.diagnostics import DATA, FIXTURE, MODELS, TWO_PART, assert_like_r, data_for, digest, model

import rglm
from rglm.inference.covariance.clusters import vcovCL
from rglm.inference.covariance.coeftest import coefci, coeftest
from rglm.inference.covariance.robust import bread, estfun, sandwich, vcovHC
from rglm.inference.diagnostics.simulation import qresiduals
from rglm.inference.effects.marginal_means import emmeans
from rglm.inference.effects.slopes import avg_slopes

pytestmark = pytest.mark.parametrize(("kind", "variant"), MODELS)


def first(table):
    return np.ravel(table.iloc[:3], order="F")


def without_aliased(fit, coefficients):
    """pscl and logistf cannot fit an aliased column, so R was given none."""
    return coefficients.dropna() if fit._name in ("logistf", *TWO_PART) else coefficients


CHECKS = {
    "estfun": lambda f: first(estfun(f)),
    "bread": lambda f: digest(bread(f)),
    "sandwich": lambda f: digest(sandwich(f)),
    "HC3": lambda f: digest(vcovHC(f)),
    "const": lambda f: digest(vcovHC(f, "const")),
    "HC1": lambda f: digest(vcovHC(f, "HC1")),
    "HC5": lambda f: digest(vcovHC(f, "HC5")),
    "CL": lambda f: digest(vcovCL(f, DATA["firm"])),
    "CL_two_way": lambda f: digest(vcovCL(f, DATA[["firm", "year"]], "HC1")),
    "CL2": lambda f: digest(vcovCL(f, DATA["firm"], "HC2")),
    "CL3": lambda f: digest(vcovCL(f, DATA["firm"], "HC3")),
    "coeftest": lambda f: coeftest(f, sandwich).iloc[1],
    "coefci": lambda f: coefci(f).iloc[1],
    "hatvalues": lambda f: first(f.hatvalues()),
    "cooks_distance": lambda f: first(f.cooks_distance()),
    "rstandard": lambda f: first(f.rstandard()),
    "rstandard_pearson": lambda f: first(f.rstandard("pearson")),
    "rstudent": lambda f: first(f.rstudent()),
    "dfbeta": lambda f: f.dfbeta().iloc[1],
    "dfbetas": lambda f: f.dfbetas().iloc[1],
    "dffits": lambda f: first(f.dffits()),
    "partial": lambda f: first(f.residuals("partial")["x"]),
    "loo_coef": lambda f: without_aliased(f, f.loo_coef().iloc[1]),
    "tidy": lambda f: f.tidy().iloc[1, 1:],
    "glance": lambda f: f.glance()[["null_deviance", "logLik", "AIC", "BIC", "deviance"]].iloc[0],
    "augment": lambda f: f.augment().iloc[1, -6:],
    "emmeans": lambda f: np.ravel(emmeans(f, "g", "response").summary().iloc[:, [1, 2, 4, 5]], order="F"),
    "pairs": lambda f: emmeans(f, "g").pairs()["p_value"],
}
NEED_A_GLM = {"HC3", "const", "HC5", "CL2", "CL3", "hatvalues", "cooks_distance", "rstandard", "rstandard_pearson"}
NEED_A_GLM |= {"rstudent", "dfbeta", "dfbetas", "dffits", "partial"}
# pscl's Hessian is numerical, and its optimiser stops early; the other iterative fitters were run to about 1e-7.
TOLERANCES = {"hurdle": 2e-3, "zeroinfl": 2e-3, "negbin": 1e-5, "firth": 1e-5, "logistf": 1e-5}


def r_lacks(kind, variant):
    """The checks for which R has no method or no finite value. The tests below hold them to mathematics."""
    if kind == "logistf":
        return CHECKS.keys() - {"bread", "coefci", "loo_coef", "emmeans", "pairs"}
    if kind in TWO_PART:
        return {"HC1", "augment", "glance", "tidy"}
    return {"glance"} if (kind, variant) == ("gaussian", "weights") else set()


@pytest.mark.filterwarnings("ignore:The multi-way variance")
def test_values_equal_r_or_are_refused(kind, variant):
    fit, from_r = model(kind, variant), FIXTURE["cases"]["poisson" if kind == "matrix" else kind][variant]
    for name, check in CHECKS.items():
        if (kind in TWO_PART and name in NEED_A_GLM) or (kind == "matrix" and name in ("emmeans", "pairs")):
            with pytest.raises(rglm.RglmError, match=r"GLM|needs a formula"):
                check(fit)
        elif name in r_lacks(kind, variant):
            assert name not in from_r
            assert pd.notna(np.asarray(check(fit))).all(), name
        else:
            tolerance = TOLERANCES.get(kind, 1e-7)
            try:
                assert_like_r(check(fit), from_r[name], tolerance)
            except AssertionError as error:
                raise AssertionError(f"{name}: {error}") from None


def repeats(variant):
    return DATA["f"].to_numpy() if variant == "freq_weights" else np.ones(len(DATA))


def test_sandwich_is_made_of_estfun_and_bread(kind, variant):
    fit = model(kind, variant)
    scores, counts, n = estfun(fit).fillna(0).to_numpy(), repeats(variant), fit.nobs()
    inverse = bread(fit).to_numpy() / (fit.logLik().nobs if kind == "logistf" else n)
    if kind != "firth":  # whose scores are the plain ones, as in R
        assert_allclose(inverse @ (counts @ scores), 0, atol=1e-4)
    plain = inverse @ (scores.T * counts) @ scores @ inverse
    assert_allclose(sandwich(fit), plain, atol=1e-12)
    assert_allclose(vcovHC(fit, "HC1"), plain * n / (n - fit.rank), atol=1e-12)
    sums = pd.DataFrame(scores * counts[:, None]).groupby(DATA["firm"]).sum().to_numpy()
    assert_allclose(vcovCL(fit, DATA["firm"]), inverse @ sums.T @ sums @ inverse * 9 / 8, atol=1e-12)
    summary = fit.summary(vcov=sandwich).coefficients
    table = pd.concat(summary).drop("Log(theta)", level=1, errors="ignore") if kind in TWO_PART else summary
    assert_allclose(table.iloc[:, 1].dropna(), np.sqrt(plain.diagonal()))
    assert_allclose(fit.tidy(vcov=sandwich)["std_error"].dropna(), np.sqrt(plain.diagonal()))


def test_tidy_tables_agree_with_the_fit(kind, variant):
    fit = model(kind, variant)
    assert_allclose(fit.tidy()["estimate"], fit.coef())
    assert fit.glance()[["nobs", "df_residual"]].iloc[0].tolist() == [fit.nobs(), fit.df_residual()]
    table = fit.augment()
    assert table.index.equals(DATA.index)
    assert_allclose(table["_fitted"], fit.predict())
    assert_allclose(table["_resid"], fit.residuals())


def test_quantile_residuals_lie_in_the_step_of_the_distribution_function(kind, variant):
    fit = model(kind, variant)
    y, mean, weights = fit.y, fit.fitted(), fit.prior_weights
    reached, used = pd.Series(stats.norm.cdf(qresiduals(fit, 1))), (weights > 0).to_numpy()
    with np.errstate(all="ignore"):
        if kind in TWO_PART:
            chances = fit.predict(type="prob").to_numpy()
            low, high = ((chances * (np.arange(chances.shape[1]) < y.to_numpy()[:, None] + k)).sum(1) for k in (0, 1))
        elif kind in ("gaussian", "quasipoisson"):
            low = high = stats.norm.cdf(fit.residuals() / np.sqrt(fit.dispersion))
        elif kind == "gamma":
            low = high = stats.gamma.cdf(y, weights / fit.dispersion, scale=mean * fit.dispersion / weights)
        elif kind == "negbin":
            low, high = (stats.nbinom.cdf(y - k, fit.theta, fit.theta / (fit.theta + mean)) for k in (1, 0))
        elif kind in ("poisson", "matrix"):
            low, high = (stats.poisson.cdf(y - k, mean) for k in (1, 0))
        else:
            low, high = (stats.binom.cdf(y * weights - k, weights, mean) for k in (1, 0))
    assert ((reached >= low - 1e-9) & (reached <= high + 1e-9))[used].all()
    assert reached[mean.isna()].isna().all()


@pytest.mark.filterwarnings("ignore:The prior weights are ignored")
def test_simulated_responses_have_the_fitted_means(kind, variant):
    fit = model(kind, variant)
    if kind == "quasipoisson":
        with pytest.raises(rglm.RglmError, match="no distribution"):
            fit.simulate()
        return
    draws, used = fit.simulate(300, seed=2), fit.prior_weights > 0
    errors = ((draws.mean(axis=1) - fit.fitted()) / draws.sem(axis=1))[used]
    assert errors.notna().all()
    assert abs(errors.mean()) < 4 / np.sqrt(len(errors))
    assert 0.6 < errors.std() < 1.4


@pytest.mark.filterwarnings("ignore:Prediction from a rank-deficient")
def test_average_slopes_equal_differences_of_predictions(kind, variant):
    fit = model(kind, variant)
    if kind == "matrix":
        with pytest.raises(rglm.RglmError, match="needs a formula"):
            avg_slopes(fit)
        return
    data = data_for(variant).dropna()
    counts = repeats(variant)[data.index]

    def effects():
        def mean(**changes):
            return np.average(fit.predict(data.assign(**changes), type="response"), weights=counts)

        slope = (mean(x=data["x"] + 1e-4) - mean(x=data["x"] - 1e-4)) / 2e-4
        return np.array([mean(g="b") - mean(g="a"), slope])

    estimates, gradients, own = effects(), [], fit._fitted.coefficients
    try:
        for step in 1e-4 * np.eye(fit.rank):
            fit._fitted.coefficients = own + step
            above = effects()
            fit._fitted.coefficients = own - step
            gradients.append((above - effects()) / 2e-4)
    finally:
        fit._fitted.coefficients = own
    errors = np.sqrt(np.diag(np.transpose(gradients) @ sandwich(fit).to_numpy() @ gradients))
    if variant == "aliased":  # x cannot move without its double
        estimates[1] = errors[1] = np.nan
    table = avg_slopes(fit, vcov=sandwich).iloc[[0, -1]]
    assert table["contrast"].tolist() == ["b - a", "dY/dX"]
    assert_allclose(table["estimate"], estimates, rtol=1e-6)
    assert_allclose(table["std_error"], errors, rtol=1e-5)
