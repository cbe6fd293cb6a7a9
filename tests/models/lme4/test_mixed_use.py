"""Predicting from a mixed model, updating it, saving it, and fitting it from the command line."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import rglm
from rglm import DataError, FormulaError, RglmError, glmer, glmer_nb, lmer
from rglm.cli import main

SLOPES, HERDS = "Reaction ~ Days + (Days | Subject)", "cbind(incidence, size - incidence) ~ period + (1 | herd)"


def test_new_rows_are_built_as_the_fitted_ones_were(plots):
    fit = lmer("y ~ scale(x) + offset(row / 9) + (1 | a) + (0 + f | a:b) + (0 + scale(x) | b)", plots)
    for rows in (plots.iloc[[40, 3]], plots.iloc[[9]], plots.iloc[:0]):
        assert_allclose(fit.predict(rows.drop(columns="y")), fit.fitted()[rows.index])


def test_new_levels(plots):
    fit = lmer("y ~ x + (1 | a / b)", plots[(plots["a"] != "west") | (plots["b"] != 9)])
    new = {"x": [0.0, 0.0], "a": ["west", "up"], "b": [9, 9]}
    with pytest.raises(DataError, match=r"b:a has a new level in 2 row.*'9:west', '9:up'.*allow_new_levels"):
        fit.predict(new)
    expected = fit.fixef().iloc[0] + np.array([fit.ranef()["a"].loc["west"].iloc[0], 0])
    assert_allclose(fit.predict(new, allow_new_levels=True), expected)
    assert_allclose(
        fit.predict({"x": [0.0, 0.0], "a": ["west", None], "b": [None] * 2}, allow_new_levels=True), expected
    )
    with pytest.raises(FormulaError, match=r'no column b.*re_form="~0"'):
        fit.predict({"x": [0.0], "a": ["west"]})
    assert_allclose(fit.predict({"x": [0.0], "a": ["west"]}, re_form="~ (1 | a)"), expected[0])


@pytest.mark.parametrize("re_form", ["~ (1 | Days)", "~ (Reaction | Subject)", "~ Days", False])
def test_re_form_must_name_terms_of_the_model(sleepstudy, re_form):
    with pytest.raises(RglmError, match="re_form"):
        lmer(SLOPES, sleepstudy).predict(re_form=re_form)


def test_offsets_of_new_rows(cbpp):
    fit = glmer("incidence ~ period + (1 | herd)", cbpp, "poisson", offset="log(size)")
    assert_allclose(fit.predict(cbpp.assign(size=2 * cbpp["size"]), "response"), 2 * fit.fitted())
    with pytest.raises(DataError, match="offset="):
        fit.update(offset=np.log(cbpp["size"].to_numpy())).predict(cbpp)


@pytest.mark.parametrize("groups", [["a:b"], ["a:b", "a"], ["a", "b"]])
def test_errors_of_predictions_are_those_of_the_mixed_model_equations(plots, groups):
    fit = lmer("y ~ x + " + " + ".join(f"(1 | {group})" for group in groups), plots, weights="row")
    labels = plots.assign(**{"a:b": plots["a"] + plots["b"].astype(str)})
    indicators = [pd.get_dummies(labels[group]).to_numpy(dtype=float) for group in groups]
    design = np.hstack([fit.model_matrix(), *indicators])
    precisions = [np.full(z.shape[1], 1 / fit.VarCorr()[g].iloc[0, 0]) for g, z in zip(groups, indicators, strict=True)]
    information = design.T * plots["row"].to_numpy() @ design / fit.sigma() ** 2
    covariance = np.linalg.inv(information + np.diag(np.concatenate([[0, 0], *precisions])))
    assert_allclose(fit.predict(se_fit=True)["se_fit"] ** 2, np.diag(design @ covariance @ design.T), rtol=1e-6)
    population = fit.predict({"x": [0.0]}, re_form="~0", se_fit=True)
    assert_allclose(population["se_fit"] ** 2, covariance[0, 0], rtol=1e-6)


def test_an_interval_for_a_probability_comes_from_the_link(cbpp):
    fit = glmer(HERDS, cbpp, "binomial")
    link, response = (fit.predict(type=type, interval="confidence") for type in ("link", "response"))
    assert_allclose(special.expit(link), response)


def test_quadrature_gives_the_whole_likelihood(cbpp):
    fit = glmer(HERDS, cbpp, "binomial", nAGQ=25)
    eta, spread = fit.predict(re_form="~0").to_numpy(), fit.VarCorr().to_frame()["sdcor"][0]
    effects = np.linspace(-8, 8, 801) * spread
    rows = stats.binom.logpmf(cbpp[["incidence"]], cbpp[["size"]], special.expit(eta[:, None] + effects))
    herds = np.exp(pd.DataFrame(rows).groupby(cbpp["herd"].cat.codes).sum()) * stats.norm.pdf(effects, 0, spread)
    assert_allclose(fit.logLik(), np.log(integrate.trapezoid(herds, effects)).sum(), rtol=1e-8)
    assert "Gauss-Hermite Quadrature, nAGQ = 25) [glmerMod]" in str(fit)


def test_update(sleepstudy):
    fit = lmer("Reaction ~ Days + (1 | Subject)", sleepstudy)
    assert fit.update(". ~ . - Days").formula == "Reaction ~ (1 | Subject)"
    larger = fit.update(". ~ . + (0 + Days | Subject)")
    assert_allclose(larger.logLik(), lmer("Reaction ~ Days + (Days || Subject)", sleepstudy).logLik())
    assert larger.update("log(.) ~ . - (1 | Subject)").formula == "log(Reaction) ~ Days + (0 + Days | Subject)"


def test_results_are_copies(sleepstudy):
    fit = lmer(SLOPES, sleepstudy)
    before = str(fit.summary()), fit.fitted()
    for table in (fit.fixef(), fit.vcov(), fit.ranef()["Subject"], fit.VarCorr()["Subject"]):
        table.iloc[0] = 0.0
    assert str(fit.summary()) == before[0] and fit.fitted().equals(before[1])


@pytest.fixture(scope="module")
def examples(from_r):
    plots, epil = pd.DataFrame(from_r["plots"]), rglm.datasets.load("epil")
    return {
        "lmer": (lmer("y ~ x + (1 | a) + (0 + f | a:b)", plots, subset="x < 1.5"), plots),
        "glmer": (glmer("y ~ trt + (scale(period) || subject)", epil, "poisson"), epil),
        "glmer_nb": (glmer_nb("y ~ trt + (1 | subject)", epil, weights="period"), epil),
    }


@pytest.mark.parametrize("with_data", [True, False])
def test_save_and_load(examples, tmp_path, with_data):
    for fit, data in examples.values():
        fit.save(tmp_path / "fit.rglm", data=with_data)
        loaded = pickle.loads(pickle.dumps(rglm.load(tmp_path / "fit.rglm")))
        assert (str(loaded), str(loaded.summary())) == (str(fit), str(fit.summary()))
        assert loaded.ranef().to_frame().equals(fit.ranef().to_frame()) and not loaded.isSingular()
        assert loaded.predict(data).equals(fit.predict(data))
        assert_allclose(loaded.predict(data, re_form="~0", se_fit=True), fit.predict(data, re_form="~0", se_fit=True))
        assert_allclose(loaded.update(data=data).logLik(), fit.logLik())
        if with_data:
            assert_allclose(loaded.ranef(True).to_frame()["condsd"], fit.ranef(True).to_frame()["condsd"])
            assert loaded.residuals().equals(fit.residuals())
            continue
        for needs_data in (loaded.fitted, loaded.predict, lambda: loaded.ranef(condVar=True)):  # noqa: B023
            with pytest.raises(RglmError, match="data were not saved"):
                needs_data()


def test_files_of_the_first_format_open(examples):
    for name, (fit, data) in examples.items():
        loaded = rglm.load(Path(__file__).parents[2] / "fixtures" / "saved" / "mixed" / f"{name}.rglm")
        assert_allclose(loaded.predict(data), fit.predict(data), atol=1e-4)
        assert_allclose(loaded.logLik(), fit.logLik())


def test_a_refit_with_other_random_terms_keeps_the_rows(plots):
    plots.loc[0, "x"] = np.nan
    fit = lmer("y ~ x + (1 | a)", plots)
    refit = fit._refit(fit._sample.with_formula("y ~ 1 + (0 + f | a:b)"))
    assert_allclose(refit.predict(plots[1:]), lmer(refit.formula, plots[1:]).fitted())


def test_the_command(capsys, sleepstudy, cbpp):
    def output(*arguments):
        assert main(arguments) == 0
        return capsys.readouterr().out

    fit = lmer(SLOPES, sleepstudy)
    assert output(SLOPES, "sleepstudy", "--model", "lmer") == f"{fit.summary()}\n"
    assert "| Subject " in output(SLOPES, "sleepstudy", "--model", "lmer", "--format", "markdown")
    found = json.loads(output(SLOPES, "sleepstudy", "--model", "lmer", "--format", "json"))
    assert found["coefficients"][1]["p_value"] is None and found["groups"] == {"Subject": 18}
    assert_allclose([row["sdcor"] for row in found["random_effects"]], fit.VarCorr().to_frame()["sdcor"])
    probit = output(HERDS, "cbpp", "--model", "glmer", "--family", "binomial", "--link", "probit", "--format", "json")
    assert_allclose(json.loads(probit)["logLik"], glmer(HERDS, cbpp, rglm.Binomial("probit")).logLik())
    for choice in (["glmer_nb"], ["glmer", "--family", "negbin"]):
        assert "Negative Binomial(7.19" in output("y ~ trt + (1 | subject)", "epil", "--model", *choice)


def test_update_subtracts_a_term_that_a_double_bar_stands_for(sleepstudy):
    fit = rglm.lmer("Reaction ~ Days + (Days || Subject)", sleepstudy, REML=False)
    assert fit.update(". ~ . - (0 + Days | Subject)").formula == "Reaction ~ Days + (1 | Subject)"
    assert rglm.lrtest(fit, ". ~ . - (0 + Days | Subject)")["Df"].iloc[1] == -1
    with pytest.raises(rglm.FormulaError, match=r"no term \(Days \| Subject\) to subtract"):
        fit.update(". ~ . - (Days | Subject)")


def test_lme4s_other_spellings_get_a_cure(sleepstudy):
    with pytest.raises(TypeError, match="call glmer"):
        rglm.lmer("Reaction ~ (1 | Subject)", sleepstudy, family="poisson")
    fit = rglm.lmer("Reaction ~ (1 | Subject)", sleepstudy)
    with pytest.raises(AttributeError, match="REML=False"):
        fit.refitML()
    with pytest.raises(rglm.RglmError, match="tol"):
        fit.isSingular(None)
