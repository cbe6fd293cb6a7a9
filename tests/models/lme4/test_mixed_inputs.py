"""Awkward data and formulas get the right fit, a warning that names the cause, or a refusal."""

import warnings

import dask.dataframe as dd
import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import rglm
from rglm import BoundaryWarning, DataError, FormulaError, RglmError, SeparationWarning, glmer, glmer_nb, lmer

pytestmark = pytest.mark.filterwarnings("error::rglm.RglmWarning")

INTERCEPTS, SLOPES = "Reaction ~ Days + (1 | Subject)", "Reaction ~ Days + (Days | Subject)"


@pytest.mark.parametrize("dtype", ["int64", "float64", "Int64", "string", "object", "category", "int64[pyarrow]"])
def test_any_type_of_group(sleepstudy, dtype):
    labels = sleepstudy["Subject"].astype(str)
    data = sleepstudy.assign(Subject=(labels.astype(int) if "int" in dtype.lower() else labels).astype(dtype))
    fit, expected = lmer(INTERCEPTS, data), lmer(INTERCEPTS, sleepstudy)
    pd.testing.assert_frame_equal(fit.ranef()["Subject"], expected.ranef()["Subject"])
    assert_allclose(fit.predict({"Days": [0], "Subject": [372]}), expected.fitted()[[170]])


def test_other_tables_and_groups_that_are_dates_or_long_integers(sleepstudy):
    codes, expected = sleepstudy["Subject"].cat.codes.astype("int64"), lmer(INTERCEPTS, sleepstudy).logLik()
    dated = lmer(INTERCEPTS, sleepstudy.assign(Subject=pd.to_datetime(codes, unit="D")))
    assert dated.ranef()["Subject"].index[1] == "1970-01-02"
    long = lmer(INTERCEPTS, sleepstudy.assign(Subject=2**60 + codes))
    assert_allclose(
        [dated.logLik(), long.logLik(), lmer(INTERCEPTS, pl.from_pandas(sleepstudy).lazy()).logLik()], expected
    )


def test_a_missing_group_or_slope_drops_its_row(sleepstudy):
    data = sleepstudy.assign(x=sleepstudy["Days"].where(sleepstudy.index != 7))
    data.loc[3, "Subject"] = None
    formula = "Reaction ~ Days + (x | Subject)"
    fit = lmer(formula, data, na_action="na.exclude")
    assert_allclose(fit.logLik(), lmer(formula, data.dropna()).logLik())
    assert list(np.flatnonzero(fit.residuals().isna())) == list(np.flatnonzero(fit.predict(data).isna())) == [3, 7]
    assert fit.predict(data, re_form="~0").notna().all()
    assert "2 observations deleted" in str(fit.summary())
    with pytest.raises(DataError, match=r"Subject.* is missing in 1 row"):
        lmer(INTERCEPTS, data, na_action="na.fail")


@pytest.mark.parametrize(("fitter", "options"), [(lmer, {}), (glmer, {"family": "poisson"}), (glmer_nb, {})])
def test_rows_of_weight_zero_are_as_if_absent(fitter, options):
    epil, formula = rglm.datasets.load("epil"), "y ~ trt + (1 | subject)"
    used = np.arange(len(epil)) > 5
    fit, expected = fitter(formula, epil, weights=1.0 * used, **options), fitter(formula, epil[used], **options)
    assert_allclose([fit.logLik(), fit.df_residual()], [expected.logLik(), expected.df_residual()])
    assert_allclose(fit.vcov(), expected.vcov(), rtol=1e-4)


def test_units_and_origins_do_not_matter(sleepstudy):
    fit = lmer(SLOPES, sleepstudy.assign(Days=2010e3 + 1e3 * sleepstudy["Days"]), REML=False)
    assert_allclose(fit.logLik(), lmer(SLOPES, sleepstudy, REML=False).logLik())
    assert not fit.isSingular()


def test_an_aliased_column_is_left_out_and_named(sleepstudy):
    fit = lmer("Reaction ~ Days + I(2 * Days) + (1 | Subject)", sleepstudy)
    assert list(fit.fixef().index) == list(fit.vcov().index) == list(fit.coef()["Subject"]) == ["(Intercept)", "Days"]
    assert "singularities: I(2 * Days)" in str(fit.summary(ddf="Satterthwaite"))


def test_a_dot_and_contrasts(plots):
    fit = lmer("y ~ . - row - a - b - c + (1 | a)", plots, contrasts={"f": "contr.sum"})
    assert list(fit.fixef().index) == ["(Intercept)", "x", "f1"]
    assert_allclose(fit.update(". ~ . - x", contrasts=None).fitted(), lmer("y ~ f + (1 | a)", plots).fitted())


def test_an_interaction_of_large_factors_has_only_the_levels_that_occur():
    rng = np.random.default_rng(1)
    a, b = np.repeat(np.arange(20_000), 2), np.repeat(rng.permutation(20_000), 2)
    data = {"a": a, "b": b, "y": rng.normal(size=20_000)[a] + rng.normal(size=40_000)}
    assert lmer("y ~ (1 | a:b)", data).ngrps() == {"a:b": 20_000}


@pytest.mark.parametrize(
    ("formula", "error", "message"),
    [
        ("Reaction ~ Days", FormulaError, "no random term.*use lm"),
        ("Reaction ~ Days | Subject", FormulaError, "in parentheses"),
        ("Reaction ~ Days * (1 | Subject)", FormulaError, "can only be added"),
        ("Reaction ~ Days - (1 | Subject)", FormulaError, "cannot be subtracted"),
        ("Reaction ~ (1 | Subject + Days)", FormulaError, "no grouping factor"),
        ("Reaction ~ (1 | Subject | Days)", FormulaError, r"has one \|"),
        ("Reaction ~ (Reaction | Subject)", FormulaError, "response cannot be a predictor"),
        ("Reaction ~ (0 | Subject)", FormulaError, "no effect left"),
        ("Reaction ~ (offset(Days) | Subject)", FormulaError, "offset has no coefficient"),
        ("Reaction ~ ar1(0 + factor(Days) | Subject)", FormulaError, r"Structured covariances such as ar1\("),
        ("Reaction ~ diag(Days | Subject)", FormulaError, r"Structured covariances such as diag\("),
        ("Reaction ~ (1 | Subjet)", FormulaError, "Did you mean Subject"),
        ("~ (1 | Subject)", FormulaError, "no response"),
        ("Reaction ~ (1 | I(Days > 20))", DataError, "only one level"),
        ("Reaction ~ (1 | Subject:Days)", DataError, "as many levels as there are rows"),
        ("Reaction ~ (factor(Days) | Subject)", DataError, "180 random effects for 180 rows"),
        ("Reaction ~ (log(Days) | Subject)", DataError, r"log\(Days\) is infinite in 18 rows"),
        ("Reaction ~ (I(0 * Days) | Subject)", DataError, "is 0 in every row"),
        ("I(0 * Reaction) ~ (1 | Subject)", DataError, "is constant"),
        (formulaic.Formula("Reaction ~ Days"), FormulaError, "formulaic"),
    ],
)
def test_refused_formulas(sleepstudy, formula, error, message):
    with pytest.raises(error, match=message):
        lmer(formula, sleepstudy)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs a family"),
        ({"family": "gaussian"}, "use lmer"),
        ({"family": "quasipoisson"}, "needs a likelihood"),
        ({"family": rglm.Tweedie(1.5)}, "needs a likelihood"),
        ({"family": "binomial"}, "incidence is not"),
        ({"family": "poisson", "nAGQ": 0}, "shortcut"),
        ({"family": "poisson", "nAGQ": 2.5}, "whole number"),
        ({"family": "poisson", "nAGQ": 5, "formula": "incidence ~ (size | herd)"}, "single random term"),
        ({"family": "poisson", "formula": "incidence / 2 ~ (1 | herd)"}, "not a whole number"),
        ({"family": "binomial", "formula": "incidence / size ~ (1 | herd)"}, "trials as weights"),
    ],
)
def test_refused_by_glmer(cbpp, options, message):
    with pytest.raises(RglmError, match=message):
        glmer(data=cbpp, **{"formula": "incidence ~ period + (1 | herd)"} | options)


def test_what_is_not_offered_is_refused_by_name(sleepstudy):
    fit, partitions = lmer(INTERCEPTS, sleepstudy), dd.from_pandas(sleepstudy, 2)
    for attempt, name in [
        (lambda: lmer(INTERCEPTS, partitions), "Dask"),
        (lambda: fit.predict(partitions), "Dask"),
        (lambda: fit.summary(ddf="Kenward-Roger"), "Kenward-Roger"),
        (lambda: fit.null_deviance, "no one null model"),
        (lambda: rglm.REMLcrit(fit.update(REML=False)), "REML=True"),
    ]:
        with pytest.raises(RglmError, match=name):
            attempt()


@pytest.mark.parametrize(
    "fitter", ["lm", "glm", "glm_nb", "hurdle", "zeroinfl", "zerotrunc", "polr", "multinom", "logistf", "glmnet"]
)
def test_other_fitters_name_the_right_one(cbpp, fitter):
    with pytest.raises(FormulaError, match=r"\(1 \| herd\) need lmer.*glmer.*glmmTMB"):
        getattr(rglm, fitter)("incidence ~ period + (1 | herd)", cbpp)


def test_singular_fits_name_their_term():
    x, g = np.tile([-1.0, 1.0, -1.0, 1.0], 6), np.repeat(np.arange(6), 4)
    noise = np.tile([1.0, 1.0, -1.0, -1.0], 6)
    with pytest.warns(BoundaryWarning, match=r"singular: the variance of \(1 \| g\) is 0"):
        flat = lmer("y ~ x + (1 | g)", {"y": x + noise, "x": x, "g": g})
    assert rglm.isSingular(flat) and flat.VarCorr()["g"].iloc[0, 0] == 0
    assert "The fit is singular" in str(flat.summary())
    with pytest.warns(BoundaryWarning, match=r"in \(x \| g\), the correlation of \(Intercept\) and x is -1"):
        lmer("y ~ x + (x | g)", {"y": g * (2 - x) + noise, "x": x, "g": g})


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("(1 | Subject) + (Days | Subject)", "repeat others"),
        ("(1 | Subject / I(Days > 20))", "repeat others"),
        ("(Days + I(2 * Days) | Subject)", "repeat others"),
        ("Subject + (1 | Subject)", "either fixed or random"),
    ],
)
def test_variances_that_the_data_cannot_tell_are_named(sleepstudy, terms, message):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert message in lmer(f"Reaction ~ Days + {terms}", sleepstudy).notes[0]


def test_groups_that_differ_by_a_space_are_named(sleepstudy):
    labels = sleepstudy["Subject"].astype(str).mask(sleepstudy.index == 0, "308 ")
    with pytest.warns(rglm.RglmWarning, match="levels of Subject differ only"):
        lmer(INTERCEPTS, sleepstudy.assign(Subject=labels))


@pytest.mark.parametrize("family", ["binomial", rglm.Binomial("probit"), "poisson"])
def test_separation_is_named(cbpp, family):
    data = cbpp.assign(y=1 * ((cbpp["incidence"] > 1) & (cbpp["period"] != "4")))
    with pytest.warns(SeparationWarning, match="no finite estimate of period4,"):
        glmer("y ~ period + (1 | herd)", data, family)


def test_groups_without_both_outcomes_are_named(cbpp):
    with pytest.warns(SeparationWarning, match="separated by herd"):
        glmer("y ~ size + (1 | herd)", cbpp.assign(y=cbpp["herd"].cat.codes % 2), "binomial")


def _identity_log_likelihood(counts, means, deviation):
    """By Gauss-Legendre quadrature over the effects that leave all of a group's means positive."""
    nodes, weights = np.polynomial.legendre.leggauss(150)
    lowest = -means.min(axis=1, keepdims=True)
    half = (8 * deviation - lowest) / 2
    effects = lowest + half * (1 + nodes)
    given = stats.poisson.pmf(counts[..., None], means[..., None] + effects[:, None]).prod(axis=1)
    return np.log((given * stats.norm.pdf(effects, 0, deviation) * half) @ weights).sum()


@pytest.mark.parametrize("terms", ["trt", "trt + base"])
def test_a_group_of_zeros_does_not_hold_the_variance_down(terms, tmp_path):
    epil = rglm.datasets.load("epil")
    with pytest.warns(BoundaryWarning, match="put their means on the edge"):
        fit = glmer(f"y ~ {terms} + (1 | subject)", epil, rglm.Poisson("identity"))
    counts, means = (np.reshape(own.to_numpy(), (-1, 4)) for own in (epil["y"], fit.predict(re_form="~0")))
    deviation = fit.VarCorr().to_frame()["sdcor"][0]
    lower, own, higher = (_identity_log_likelihood(counts, means, deviation * k) for k in (0.97, 1, 1.03))
    assert own > max(lower, higher)
    assert fit.logLik() == pytest.approx(own, abs=1.5)
    assert np.isfinite(fit.ranef(condVar=True).to_frame()["condsd"]).all()
    fit.save(tmp_path / "fit.rglm")
    with pytest.raises(rglm.RglmError, match="too rough for a profile"):
        rglm.load(tmp_path / "fit.rglm").confint()


def test_means_at_their_edge_are_no_silent_matter():
    epil, family = rglm.datasets.load("epil"), rglm.Poisson("identity")
    with pytest.warns(BoundaryWarning) as caught:
        glmer("y ~ x + (1 | g)", {"y": [0, 0, 2, 7] * 6, "x": [0, 1, 2, 3] * 6, "g": np.arange(24) // 8}, family)
    assert "held at the edge of their range, 0" in str(caught[0].message)
    assert not glmer("y ~ trt + (1 | subject)", epil, family, subset="subject != 58").notes


def test_a_name_in_backticks(sleepstudy):
    fit = lmer("Reaction ~ Days + (1 | `the subject`)", sleepstudy.rename(columns={"Subject": "the subject"}))
    assert fit.ngrps() == {"the subject": 18}


def test_the_poisson_limit():
    data = {"y": np.repeat([4, 8, 16, 36], 6) + np.tile([-1, 0, 1], 8), "g": np.repeat(np.arange(4), 6)}
    with pytest.warns(BoundaryWarning, match="theta is infinite") as caught:
        fit = glmer_nb("y ~ (1 | g)", data)
    assert len(caught) == 1
    assert_allclose(fit.logLik(), glmer("y ~ (1 | g)", data, "poisson").logLik(), rtol=1e-6)


@pytest.mark.parametrize("response", ["incidence > 0", "ifelse(incidence > 0, 'yes', 'no')"])
def test_any_type_of_binary_response(cbpp, response):
    fits = [glmer(f"{y} ~ (1 | period)", cbpp, "binomial") for y in (f"I({response})", "as.numeric(incidence > 0)")]
    assert_allclose(fits[0].logLik(), fits[1].logLik())
