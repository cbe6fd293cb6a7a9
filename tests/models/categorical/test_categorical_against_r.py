"""polr and multinom beside MASS and nnet; tests/fixtures/categorical.R has R's side."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rglm

R = json.loads((Path(__file__).parents[2] / "fixtures" / "categorical.json").read_text(encoding="utf-8"))
FORMULA = "Sat ~ Infl + Type + Cont"
housing = rglm.datasets.load("housing")


def lines(thing):
    return str(thing).split("\n")


def after_call(thing):
    return lines(thing)[lines(thing).index("") + 1 :]


@pytest.fixture(scope="module")
def plr():
    return rglm.polr(FORMULA, housing, weights="Freq", Hess=True)


@pytest.fixture(scope="module")
def mu():
    return rglm.multinom(FORMULA, housing, weights="Freq")


@pytest.mark.parametrize("method", R["ordinal"])
def test_each_method_of_polr(method, kernel):
    fit, expected = rglm.polr(FORMULA, housing, weights="Freq", method=method), R["ordinal"][method]
    assert_allclose(fit.summary().coefficients, expected["table"], rtol=1e-5)
    assert_allclose(fit.deviance(), expected["deviance"], rtol=1e-9)
    assert_allclose(fit.fitted().iloc[[0, 39]], expected["probs"], rtol=1e-6)
    assert_allclose(fit.drop1(test="Chisq")["LRT"][1:], expected["drop1"], rtol=1e-6)
    # car's own refits are logistic whatever the method, so R's drop1 is the witness here.
    assert_allclose(rglm.Anova(fit)["LR Chisq"], expected["drop1"], rtol=1e-6)


def test_cauchit():
    table = rglm.polr(FORMULA, housing, weights="Freq", method="cauchit").summary().coefficients
    assert_allclose(table.iloc[:, :2], np.roll(R["cauchit"], -2, axis=0), rtol=1e-5)


def test_polr_prints_as_r(plr):
    expected, smaller = R["polr"], plr.update(". ~ . - Cont")
    assert lines(plr.summary()) == expected["summary"]
    assert lines(plr.summary(digits=3)) == expected["summary_3"]
    assert lines(rglm.polr("Sat ~ 1", housing, Hess=True).summary()) == expected["empty"]
    assert lines(plr.anova(smaller)) == expected["anova"]
    assert lines(rglm.Anova(plr)) == expected["Anova"]
    assert lines(rglm.waldtest(smaller, plr)) == expected["waldtest"]
    # R's search stops short of the seventh digit.
    assert re.sub(r"(\.\d{6})\d", r"\1", str(plr)) == re.sub(r"(\.\d{6})\d", r"\1", "\n".join(expected["printed"]))


def test_polr_figures(plr):
    expected = R["polr"]
    assert_allclose([plr.nobs(), plr.df_residual(), plr.AIC(), plr.BIC()], expected["figures"], rtol=1e-9)
    assert list(plr.vcov().index) == expected["labels"] == [*plr.coef().index, *plr.zeta.index]
    assert plr.predict().tolist() == expected["class"]
    assert_allclose(plr.confint(), expected["confint"], atol=2e-5)
    assert_allclose(rglm.confint(rglm.profile(plr)), expected["confint"], atol=2e-5)
    assert_allclose(plr.profile()["ContHigh"]["z"], expected["z"], atol=1e-4)
    assert_allclose(rglm.vif(plr)["GVIF"], expected["vif"], rtol=1e-5)
    assert_allclose(plr.tidy(conf_int=True)["conf_low"], [*plr.confint().iloc[:, 0], np.nan, np.nan])


def test_polr_robust_errors():
    fit, expected = rglm.polr("Sat ~ Infl + Cont", housing, freq_weights="Freq"), R["polr"]
    assert_allclose(np.sqrt(np.diag(rglm.sandwich(fit))), expected["sandwich"], rtol=1e-5)
    assert_allclose(np.sqrt(np.diag(rglm.vcovCL(fit, "Type"))), expected["vcovCL"], rtol=1e-5)
    assert_allclose(rglm.pR2(fit), expected["pR2"], rtol=1e-7)


def test_polr_offset():
    cars = rglm.datasets.load("mtcars")
    cars = cars.assign(drat=cars["drat"].mask(np.arange(32) == 1))
    fit = rglm.polr("factor(cyl) ~ qsec + offset(-drat)", cars)
    assert_allclose([*fit.coef(), *fit.zeta], R["polr"]["offset"], rtol=1e-5)
    assert lines(fit)[-1] == "(1 observation deleted due to missingness)"
    assert_allclose(fit.null_deviance, fit.update(". ~ . - qsec").deviance())
    moved = fit.predict(cars.assign(drat=cars["drat"] + 1), "link").dropna()
    assert_allclose(moved, fit.linear_predictors - 1)


def test_multinom_figures(mu, kernel):
    fit, expected = mu.update(), R["multinom"]
    assert_allclose(fit.coef(), expected["coef"], atol=1e-6)
    assert_allclose(fit.summary().standard_errors, expected["errors"], rtol=1e-6)
    assert list(fit.vcov().index) == expected["labels"] == list(fit.confint().index)
    assert_allclose(fit.confint(), expected["confint"], atol=1e-6)
    assert list(fit.confint("ContHigh").index) == ["Medium:ContHigh", "High:ContHigh"]
    assert_allclose(fit.fitted().iloc[[0, 39]], expected["probs"], atol=1e-6)
    assert_allclose(fit.residuals().iloc[[0, 39]], expected["residuals"], atol=1e-6)
    assert fit.predict().tolist() == expected["class"]
    assert_allclose([fit.AIC(), fit.BIC()], expected["figures"], rtol=1e-9)


def test_multinom_prints_as_r(mu):
    expected = R["multinom"]
    assert after_call(mu.summary(digits=4, Wald_ratios=True)) == expected["summary"]
    assert lines(mu.anova(mu.update(". ~ . - Cont"))) == expected["anova"]
    assert lines(rglm.Anova(mu)) == expected["Anova"]


def test_multinom_of_two_numbers():
    fit = rglm.multinom("low ~ age + lwt + offset(smoke)", rglm.datasets.load("birthwt"))
    assert after_call(fit.summary(digits=4)) == R["multinom"]["binary"]
    assert_allclose(fit.fitted().iloc[:3], R["multinom"]["binary_probs"], rtol=1e-6)
    assert list(fit.coef().index) == list(fit.vcov().index) == ["(Intercept)", "age", "lwt"]
