"""Estimates, names and printed forms beside lme4's and lmerTest's."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rglm
from rglm import glmer, glmer_nb, lmer
from rglm.models.mixed.text import abbreviated

WEIGHTED = {"REML": False, "weights": "Days + 1", "offset": "Days^2", "subset": "Days > 0"}
CASES = {
    "slopes": (lmer, "Reaction ~ Days + (Days | Subject)", "sleepstudy", {}),
    "weighted": (lmer, "Reaction ~ Days + (Days || Subject)", "sleepstudy", WEIGHTED),
    "no_fixed": (lmer, "y ~ 0 + (1 | a)", "plots", {}),
    "quadratic": (lmer, "Reaction ~ poly(Days, 2) + (poly(Days, 2) | Subject)", "sleepstudy", {}),
    "nested": (lmer, "y ~ x + (1 | a / b / c)", "plots", {}),
    "reordered": (lmer, "y ~ x * f + (1 | a) + (0 + f | a:b)", "plots", {}),
    "only_random": (lmer, "Reaction ~ 1 + (1 | Subject) + (0 + Days | Subject)", "sleepstudy", {}),
    "herds": (glmer, "cbind(incidence, size - incidence) ~ period + (1 | herd)", "cbpp", {"family": "binomial"}),
    "proportions": (
        glmer,
        "incidence / size ~ period + (1 | herd)",
        "cbpp",
        {"family": rglm.Binomial("cloglog"), "weights": "size"},
    ),
    "counts": (
        glmer,
        "y ~ lbase * trt + offset(lage) + (1 | subject) + (1 | subject:period)",
        "epil",
        {"family": "poisson"},
    ),
    "known_theta": (glmer, "y ~ trt + (1 | subject)", "epil", {"family": rglm.NegativeBinomial(7)}),
    "gamma": (glmer, "Reaction ~ Days + (1 | Subject)", "sleepstudy", {"family": rglm.Gamma("log")}),
    "negbin": (glmer_nb, "y ~ trt + (1 | subject)", "epil", {}),
}


@pytest.fixture(scope="module", params=CASES)
def case(request, from_r):
    fitter, formula, name, options = CASES[request.param]
    plots = pd.DataFrame(from_r["plots"])
    fit = fitter(formula, plots if name == "plots" else rglm.datasets.load(name), **options)
    return fit, from_r["fits"][request.param]


def test_estimates(case):
    fit, r = case
    assert_allclose(rglm.fixef(fit), r["fixef"], rtol=1e-4)
    assert_allclose(np.sqrt(np.diag(fit.vcov())), r["errors"], rtol=1e-3)
    assert_allclose([fit.logLik(), fit.AIC(), fit.BIC(), fit.df_residual()], r["figures"], rtol=1e-8)
    assert_allclose([fit.sigma(), fit.deviance()], [r["sigma"], r["deviance"]], rtol=1e-5)
    assert list(rglm.ngrps(fit).items()) == list(r["ngrps"].items())


def test_variance_components(case):
    fit, r = case
    found, expected = rglm.VarCorr(fit).to_frame(), pd.DataFrame(r["VarCorr"])
    assert found.iloc[:, :3].fillna("").to_numpy().tolist() == expected.iloc[:, :3].fillna("").to_numpy().tolist()
    assert_allclose(found[["vcov", "sdcor"]], expected[["vcov", "sdcor"]], rtol=1e-4)


def test_effects_by_group(case):
    fit, r = case
    effects = rglm.ranef(fit, condVar=True)
    for found, expected in ((effects, r["ranef"]), (rglm.coef(fit), r["coef"])):
        assert list(found) == list(expected)
        for name, table in found.items():
            assert (list(table.index), list(table.columns)) == (r["ranef"][name]["index"], expected[name]["columns"])
            assert_allclose(table.iloc[:4], expected[name]["values"], rtol=1e-4, atol=1e-5)
    assert_allclose(effects.to_frame()["condsd"].iloc[[0, 1, -1]], r["condsd"], rtol=1e-4)


def test_residuals(case):
    fit, r = case
    for type, expected in r["residuals"].items():
        assert_allclose(fit.residuals(type)[:3], expected, rtol=1e-4, atol=1e-5)


def assert_same_text(found, expected):
    """The same characters, but that a number's last digit may be rounded the other way."""
    found, expected, number = str(found), "\n".join(expected), r"\d+\.\d+"
    assert re.sub(number, lambda m: "#" * len(m[0]), found) == re.sub(number, lambda m: "#" * len(m[0]), expected)
    for ours, theirs in zip(re.findall(number, found), re.findall(number, expected), strict=True):
        assert abs(int(ours.replace(".", "")) - int(theirs.replace(".", ""))) <= 1, (ours, theirs)


def test_text(case):
    fit, r = case
    assert_same_text(fit, r["printed"])
    assert_same_text(fit.summary(), r["summary"])
    assert_same_text(fit.VarCorr(), r["VarCorr_text"])


def test_theta(from_r):
    assert_allclose(glmer_nb("y ~ trt + (1 | subject)", rglm.datasets.load("epil")).theta, from_r["theta"], rtol=1e-4)


def test_a_higher_optimum_than_the_one_that_lme4_stops_at(from_r, sleepstudy):
    with pytest.warns(rglm.BoundaryWarning, match=r"the variance of \(1 \| Days\) is 0"):
        fit = lmer("Reaction ~ 1 + (Days || Subject) + (1 | Days)", sleepstudy)
    assert fit.logLik() > from_r["local_optimum"] + 3
    assert_allclose(fit.logLik(), from_r["fits"]["only_random"]["figures"][0])


def test_satterthwaite(from_r, plots):
    fit, r = lmer("y ~ x * f + (1 | a / b)", plots), from_r["satterthwaite"]
    summary = fit.summary(ddf="Satterthwaite")
    assert_allclose(summary.coefficients, r["table"], rtol=1e-4)
    assert_same_text(summary, r["summary"])
    assert str(fit.update(REML=False).summary(ddf="Satterthwaite")).splitlines()[:2] == r["ml_heading"]


@pytest.mark.parametrize(
    ("name", "re_form"),
    [("all", None), ("intercepts", "~ (1 | Subject)"), ("slopes", "~ (0 + Days | Subject)"), ("none", "~0")],
)
def test_predictions(from_r, sleepstudy, name, re_form):
    fit = lmer("Reaction ~ Days + (Days | Subject)", sleepstudy)
    new = {"Days": [2, 11, 4], "Subject": ["372", "308", "none"]}
    assert_allclose(fit.predict(new, re_form=re_form, allow_new_levels=True), from_r["predictions"][name], rtol=1e-6)


def test_abbreviations(from_r):
    r = from_r["abbreviations"]
    assert (abbreviated(r["names"], 6), abbreviated(r["names"], 11)) == (r["six"], r["eleven"])
