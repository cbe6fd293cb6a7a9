"""Every comparison, on every kind of model, with every row option: R's value, or a refusal that says why."""

from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from support.comparisons import FUNCTIONS, fixture, quietly

import rglm
from rglm.errors import RglmError

R = fixture("comparing_crossed")
FITTERS = {
    "poisson": ("count", partial(rglm.glm, family="poisson")),
    "gamma": ("size", partial(rglm.glm, family=rglm.Gamma("log"))),
    "negbin": ("count", rglm.glm_nb),
    "firth": ("binary", partial(rglm.glm, family="binomial", firth=True)),
    "logistf": ("binary", rglm.logistf),
    "hurdle": ("count", rglm.hurdle),
    "zeroinfl": ("count", rglm.zeroinfl),
}
VARIANTS = {
    "plain": {},
    "weights": {"weights": "w"},
    "freq_weights": {"freq_weights": "w"},
    "offset": {"offset": "o"},
    "na.exclude": {"na_action": "na.exclude"},
    "aliased": {},
}
TWO_PARTS = ("hurdle", "zeroinfl")


@cache
def table(variant):
    data = pd.DataFrame(R["data"])
    if variant == "na.exclude":
        data.loc[R["gaps"], "x"] = np.nan
    return data


@cache
def model(kind, variant, terms):
    response, fitter = FITTERS[kind]
    return fitter(f"{response} ~ {terms}", table(variant), **VARIANTS[variant])


def call(name, fit, small, other, variant):
    f, v = FUNCTIONS, "count_v" if "count_v" in fit.coef() else "v"
    calls = {
        "profile": lambda: fit.profile(v).curve(v),
        "anova": lambda: fit.anova(test="Chisq"),
        "anova_of_two": lambda: small.anova(fit, test="Chisq"),
        "rao": lambda: fit.drop1(test="Rao"),
        "drop1": lambda: fit.drop1(test="Chisq"),
        "add1": lambda: fit.add1("~ . + u", test="Chisq"),
        "step": lambda: fit.step(trace=0),
        "lrtest": lambda: f[name](small, fit),
        "waldtest": lambda: f[name](small, fit),
        "linearHypothesis": lambda: f[name](fit, f"{v} = 0.1"),
        "glm_scoretest": lambda: f[name](fit, table(variant)["u"]),
        "vuong": lambda: f[name](fit, other),
    }
    return quietly(calls.get(name, lambda: f[name](fit)))


def check(expected, compute, tolerance):
    if "refusal" in expected:
        with pytest.raises(RglmError, match=expected["refusal"]):
            compute()
    elif "formula" in expected:
        assert compute().formula == expected["formula"]
    else:
        result, column = compute(), expected["column"]
        result = result if column is None else result.statistic if column == "statistic" else result[column]
        values = np.array(expected["values"], dtype=float)
        np.testing.assert_allclose(np.ravel(result).astype(float), values, rtol=tolerance, atol=tolerance / 10)


def three_fits(kind, variant):
    alias = " + twice" * (variant == "aliased")
    return [model(kind, variant, terms) for terms in ("g + v + x" + alias, "v + x" + alias, "u + x")]


@pytest.mark.parametrize(
    ("kind", "variant", "name"),
    [(kind, variant, name) for kind in FITTERS for variant in VARIANTS for name in R["cases"][kind][variant]],
)
def test_pair(kind, variant, name):
    # pscl differentiates numerically, which gives its covariance about four digits.
    uses_hessian = kind in TWO_PARTS and name in ("confint", "Anova", "waldtest", "linearHypothesis", "vif")
    compute = partial(call, name, *three_fits(kind, variant), variant)
    check(R["cases"][kind][variant][name], compute, 1e-3 if uses_hessian else 1e-5)


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("kind", ["firth", "logistf", *TWO_PARTS])
def test_profile_where_r_has_none_is_the_likelihood_ratio(kind, variant):
    fit, name = three_fits(kind, variant)[0], "count_v" if kind in TWO_PARTS else "v"

    def ratio(value):
        if kind not in TWO_PARTS:
            return rglm.logistftest(three_fits("logistf", variant)[0], ["v"], [value]).statistic
        return 2 * (fit.logLik() - fit.update(f". ~ g + x + offset({value:.17g} * v) | g + v + x").logLik())

    curve = fit.profile(name).curve(name)
    assert curve.is_monotonic_increasing
    np.testing.assert_allclose([ratio(curve.index[j]) for j in (0, -1)], curve.iloc[[0, -1]] ** 2, rtol=1e-6)
    limits = fit.confint(name, method="profile").iloc[0]
    np.testing.assert_allclose([ratio(limit) for limit in limits], 3.841458821, rtol=1e-6)


@pytest.mark.parametrize("variant", ["plain", "weights", "offset", "aliased"])
@pytest.mark.parametrize("name", R["cases"]["poisson"]["plain"])
def test_glm_fit(name, variant):
    data, formulas = table(variant), three_fits("poisson", variant)
    options = {option: data[column] for option, column in VARIANTS[variant].items()}
    fits = [rglm.glm_fit(fit.model_matrix(), data["count"], "poisson", **options) for fit in formulas]
    compute, expected = partial(call, name, *fits, variant), R["cases"]["poisson"][variant][name]
    if name in ("add1", "step"):
        expected = {"refusal": "fitted to a matrix"}
    elif name in ("anova", "rao", "drop1", "Anova", "vif") and "values" in expected:
        # Each column is a term, as in the formula that spells the factor out.
        terms = 'I(g == "b") + I(g == "c") + v + x' + " + twice" * (variant == "aliased")
        expected = {
            "values": np.ravel(call(name, model("poisson", variant, terms), None, None, variant)),
            "column": None,
        }
    check(expected, compute, 1e-5)
