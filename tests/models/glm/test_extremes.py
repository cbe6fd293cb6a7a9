"""Fits at the limits of floating point."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rglm
from rglm import ConvergenceWarning, FitError, SeparationWarning, glm
from rglm.engine.irls import estimate as glm_estimate
from rglm.engine.irls import least_squares, step_solver

CLOGLOG = "binomial(link='cloglog')"


@pytest.fixture
def counts():
    rng = np.random.default_rng(0)
    x = rng.normal(size=80)
    y = rng.negative_binomial(2, 1 / (1 + np.exp(x) / 2))
    return pd.DataFrame({"x": x, "y": y, "event": y > 0})


@pytest.mark.parametrize("options", [{}, {"method": "newton"}])
def test_a_far_row_that_cloglog_fits_exactly_changes_nothing(counts, kernel, options):
    far = pd.concat([counts, pd.DataFrame({"x": [200.0], "event": [True]})], ignore_index=True)
    fit, without = (
        glm("event ~ x", data, CLOGLOG, control={"epsilon": 1e-14, "maxit": 99}, **options) for data in (far, counts)
    )
    assert_allclose(fit.coef(), without.coef(), rtol=1e-6)
    assert_allclose(fit.vcov(information="observed"), without.vcov(information="observed"), rtol=1e-6)


@pytest.mark.filterwarnings("ignore::rglm.ConvergenceWarning")
def test_newton_steps_find_separation_under_cloglog(counts, kernel):
    with pytest.warns(SeparationWarning):
        fit = glm("event ~ y + x", counts, CLOGLOG, method="newton")
    assert fit.deviance() < 1e-4


@pytest.mark.filterwarnings("ignore::rglm.RglmWarning")
def test_extreme_weights_do_not_drop_a_column_for_good(kernel):
    d = pd.DataFrame(
        {
            "y": [0, 0, 1, 0, 1, 1, 1, 0],
            "year": [2019, 2005, 2014, 2004, 2003, 2004, 2014, 2009],
            "o": [0.014, 0.031, 0.194, 0.229, 0.088, 0.098, 0.032, 0.138],
        }
    )
    fit = glm("y ~ year + I(year^2) + I(year^3)", d, "binomial(link='probit')", offset="o")
    # R is still on its way down, at 2.9932, after its 25 steps.
    assert fit.deviance() < 3
    assert any("separated" in note for note in fit.notes)


@pytest.mark.parametrize("scale", [1e-200, 1e-160, 1e200])
@pytest.mark.parametrize("fitter", [glm, rglm.glm_nb, rglm.logistf, rglm.hurdle, rglm.zeroinfl])
def test_a_variance_beyond_floating_point_is_refused(counts, fitter, scale):
    with pytest.raises(FitError, match=r"column 2 .* Rescale"):
        fitter("event ~ x" if fitter is rglm.logistf else "y ~ x", counts.assign(x=counts["x"] * scale))


@pytest.mark.parametrize("formula", ["y ~ g + year + I(year^2)", "y ~ year + I(year^2) + g + I(year + 1)"])
def test_a_wide_design_with_powers_of_the_year_is_not_made_dense(monkeypatch, formula):
    rng, n = np.random.default_rng(1), 3000
    d = pd.DataFrame({"g": pd.Categorical(rng.integers(0, 160, n)), "year": rng.integers(2000, 2021, n)})
    d["y"] = rng.poisson(np.exp(2 - (d["year"] - 2008) ** 2 / 200))
    by_qr = glm(formula, d, "poisson")
    for module in (least_squares, glm_estimate, step_solver):
        monkeypatch.setattr(module, "too_wide_for_qr", lambda rows: True)
    monkeypatch.delattr(least_squares, "_triangle")
    fit = glm(formula, d, "poisson")
    assert fit.iter == by_qr.iter
    assert_allclose(fit.coef(), by_qr.coef(), rtol=1e-7, atol=1e-9)
    assert_allclose(np.diag(fit.vcov()), np.diag(by_qr.vcov()), rtol=1e-7)


@pytest.mark.parametrize("contrast", ["contr.treatment", "contr.sum"])
def test_a_wide_design_with_powers_of_the_year_has_the_leverages_of_the_centred_one(contrast):
    rng, n = np.random.default_rng(2), 1530
    d = pd.DataFrame({"g": pd.Categorical(np.arange(n) % 510), "t": rng.integers(-10, 11, n), "y": rng.normal(size=n)})
    formula = "y ~ g + t + I(t^2) + I(t^3)"
    centred, far = (glm(formula, each, contrasts={"g": contrast}) for each in (d, d.assign(t=d["t"] + 2010)))
    assert_allclose(far.hatvalues(), centred.hatvalues(), rtol=1e-6)
    assert_allclose(far.predict(se_fit=True)["se_fit"], centred.predict(se_fit=True)["se_fit"], rtol=1e-6)


def test_undefined_figures_are_printed_as_r_prints_them(counts):
    d = pd.DataFrame({"x": [1.0, 2, 3, 4], "y": [0, 3, 4, 9]})
    assert "taken to be NaN)" in str(glm("y ~ x", d[:2]).summary())
    assert "Null deviance:\t    NaN" in str(glm("I(y + 1) ~ 0 + x", d, "Gamma")).replace("Null D", "Null d")
    assert glm("y ~ 0 + x", d, "poisson(link='identity')").null_deviance == np.inf


def test_profile_limits_with_vast_weights_are_walds(counts):
    fit = rglm.logistf("event ~ x", counts, weights=np.full(80, 1e10))
    assert_allclose((fit.ci_upper - fit.coef()) / np.sqrt(np.diag(fit.vcov())), 1.96, rtol=1e-3)


def test_an_unconverged_logistf_still_prints(counts):
    with pytest.warns(ConvergenceWarning):
        text = str(rglm.logistf("event ~ x", counts, offset="3 * x^2", control={"maxit": 1}).summary())
    assert "null model did not converge" in " ".join(text.split())


@pytest.mark.parametrize(("family", "method"), [("binomial", "irls"), (CLOGLOG, "irls"), (CLOGLOG, "newton")])
@pytest.mark.parametrize("start", [[3, -3], [10, 10], [-50, 50], [500, 0]])
def test_a_wild_start_does_not_pass_for_the_maximum(counts, kernel, family, method, start):
    fit = glm("event ~ x", counts, family, start=start, method=method)
    assert_allclose(fit.coef(), glm("event ~ x", counts, family).coef(), rtol=1e-3)


def test_a_capped_deviance_is_named(kernel):
    rng = np.random.default_rng(2)
    x = rng.normal(size=5000)
    d = pd.DataFrame({"x": [*x, 40], "y": [*(rng.logistic(size=5000) < 2 * x), False]})
    with pytest.warns(rglm.BoundaryWarning, match="In 1 row"):
        assert glm("y ~ x", d, "binomial").converged


def test_a_mean_that_overflows_is_infinite(counts):
    far = glm("y ~ x", counts, "poisson").predict({"x": [1e5]}, type="response", se_fit=True, interval="confidence")
    assert (far[["fit", "se_fit", "upr"]] == np.inf).all(axis=None)


@pytest.mark.parametrize("far", [200, 9999])
@pytest.mark.parametrize("fitter", [rglm.logistf, lambda *args: glm(*args, "binomial", firth=True)])
def test_firth_passes_the_false_peak_of_a_far_row(counts, kernel, fitter, far):
    more = pd.concat([counts, pd.DataFrame({"x": [far], "event": [True]})], ignore_index=True)
    assert_allclose(fitter("event ~ x", more).coef(), fitter("event ~ x", counts).coef(), rtol=1e-6)
