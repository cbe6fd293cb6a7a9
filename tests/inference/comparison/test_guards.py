"""What comparisons refuse or warn about, and what they do that R does not."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.comparisons import FUNCTIONS, fits, quietly, run

import rglm
from rglm.errors import ConvergenceWarning, DataError, RglmError, RglmWarning

PAIRED = [FUNCTIONS[name] for name in ("anova", "lrtest", "waldtest", "vuong")]
lrtest = FUNCTIONS["lrtest"]


@pytest.mark.parametrize("compare", PAIRED)
def test_other_rows_responses_and_weights_are_refused(compare):
    data = {"y": [0, 0, 0, 0, 1, 1, 1, 1], "x": [1, 5, 2, 7, 3, 8, 4, 9], "w": [1, 2] * 4}
    fit = rglm.glm("y ~ x", data, "binomial", subset="x != 5")
    for options, message in [
        ({"subset": "x > 0"}, "different rows: 7 and 8"),
        ({"subset": "x != 2"}, "both have 7 rows, but they have different rows"),
        ({"formula": "I(1 - y) ~ x"}, "different responses"),
        ({"weights": "w"}, "different weights"),
    ]:
        with pytest.raises(DataError, match=message):
            compare(fit, fit.update(**options))


def test_the_same_rows_of_another_table_are_accepted():
    air = rglm.datasets.load("airquality")
    big = rglm.glm("Ozone ~ Wind + Solar.R", air, "poisson")
    small = rglm.glm("Ozone ~ Wind", air.dropna().reset_index(drop=True), "poisson")
    assert lrtest(small, big)["Chisq"][2] == pytest.approx(lrtest(big, "Solar.R")["Chisq"][2])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ('anova(b, b2, test="Chisq")', "not nested"),
        ("lrtest(b, b2)", "not nested"),
        ("lrtest(h, z)", "not nested"),
        ('lrtest(empty, a.update(". ~ wt + offset(log(gear))"))', "not nested"),
        ('lrtest(b, b.update(". ~ . + hp", family=rglm.Binomial("probit")))', "not nested"),
        ("anova(nb)", "hold theta"),
        ('anova(p, test="F")', "estimated dispersion"),
        ('drop1(p, test="F")', "quasi-poisson"),
        ("vif(origin)", "no intercept"),
        ('pR2(a.update(". ~ wt + offset(log(gear))"))', "offset"),
        ('dispersiontest(a.update(weights="gear"))', "each row once"),
        ('glm_scoretest(g, "2 * wt")', "already explains"),
    ],
)
def test_warns(call, message):
    with pytest.warns(RglmWarning) as caught:
        run(call)
    assert any(message in str(warning.message) for warning in caught)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "call",
    [
        'lrtest(g0, g0.update(". ~ poly(wt, 2)"))',
        'lrtest(empty.update(". ~ offset(log(gear))"), empty.update(". ~ log(gear)"))',
        'lrtest(three.update(". ~ Sex"), nb)',
        'lrtest(z, z.update(dist="negbin"))',
        'anova(h.update(". ~ ment | 1"), h)',
    ],
)
def test_nesting_is_judged_by_what_the_columns_span(call):
    assert run(call).iloc[1, -1] < 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("waldtest(b, b2)", "needs nested"),
        ("anova(three, nb)", "different families"),
        ('anova(nb0, nb, test="F")', "own theta"),
        ('anova(h, test="F")', "residual deviance"),
        ('anova(p, test="nope")', "test must be one of"),
        ("anova(p, 3)", "takes a fit"),
        ("anova(l, l2)", "different penalties"),
        ('lrtest(l, rglm.glm("case ~ age", rglm.datasets.load("sex2"), "binomial"))', "different penalties"),
        ("lrtest(b, b.update(firth=True))", "penalised"),
        ("lrtest(q)", "no likelihood"),
        ("step(q)", "no likelihood"),
        ("pR2(q)", "no likelihood"),
        ("vuong(p, p)", "same likelihood"),
        ('vuong(p, p.update(family="gaussian"))', "density"),
        ('drop1(p, "nope")', "not among"),
        ("drop1(p, k=-1)", "k must be"),
        ("add1(p)", "needs a scope"),
        ('add1(p, "~ .")', "nothing to add"),
        ('add1(p, "~ wool")', "lacks the model's term tension"),
        ('step(p0, {"lower": "~ tension"})', "lower scope"),
        ('step(p0, {"top": "~ tension"})', "'lower' and 'upper'"),
        ("Anova(p, type=1)", "type must be"),
        ("Anova(p, vcov=vcov(p))", "Wald"),
        ("Anova(empty)", "no terms"),
        ('linearHypothesis(p, "woolA = 0")', "cannot be read at 'woolA = 0'"),
        ('linearHypothesis(p, "woolB * tensionM")', "cannot be read"),
        ('linearHypothesis(p, "woolB = 0 = 1")', "cannot be read"),
        ('linearHypothesis(p, "woolB =")', "cannot be read"),
        ('linearHypothesis(p, ["woolB", "2 woolB"])', "not positive definite"),
        ("linearHypothesis(p, [1, 0])", "needs 4 columns"),
        ('linearHypothesis(a, "w2", singular_ok=True)', "w2 is aliased"),
        ("vif(p0)", "two terms"),
        ('vif(p, model="zero")', "zero part"),
        ("glm_scoretest(p, [1, 2])", "X2"),
        ('glm_scoretest(p0, "tension")', "numbers"),
    ],
)
def test_refuses(call, message):
    with pytest.raises(RglmError, match=message):
        run(call)


def test_a_refit_that_does_not_converge_is_named():
    fit = quietly(fits()["p"].update, control={"maxit": 1})
    with pytest.warns(ConvergenceWarning, match="without wool"):
        fit.drop1("wool")


def test_add1_refuses_a_variable_that_would_lose_rows():
    with pytest.raises(DataError, match="116 rows"):
        rglm.glm("Ozone ~ Wind", rglm.datasets.load("airquality")).add1("Solar.R")


def test_step_keeps_its_rows_when_it_drops_an_incomplete_variable():
    fit = rglm.glm("Ozone ~ Temp + Solar.R", rglm.datasets.load("airquality"))
    with pytest.warns(RglmWarning, match="keeps the 111 rows"):
        chosen = fit.step(k=15, trace=0)
    assert (chosen.formula, chosen.nobs()) == ("Ozone ~ Temp", 111)
    assert chosen.deviance() == pytest.approx(chosen.path["Resid. Dev"].iloc[-1])


def test_step_returns_an_ordinary_fit_and_leaves_its_own_alone():
    assert fits()["n"].step(trace=0).call == "glm(formula = mpg ~ wt + hp, data = cars)"
    assert len(fits()["p"].step(trace=0).path) == 1
    assert not hasattr(fits()["p"], "path")


def test_each_part_of_a_two_part_formula_has_terms_of_its_own():
    fit = fits()["h"]
    table = fit.drop1(test="Chisq")
    assert list(table.index) == ["<none>", "count_fem", "count_ment", "count_kid5", "zero_ment", "zero_mar"]
    assert table.loc["zero_ment", "AIC"] == pytest.approx(fit.update(". ~ . | mar").AIC())
    added = fit.add1("~ . + phd | . + kid5")["AIC"]
    assert added["zero_kid5"] == pytest.approx(fit.update(". ~ . | . + kid5").AIC())
    assert added["count_phd"] == pytest.approx(fit.update(". ~ . + phd | .").AIC())
    assert fit.step("~ . + phd | . + kid5", trace=0).formula == "art ~ fem + ment + kid5 | ment + mar + kid5"
    zero_part = FUNCTIONS["Anova"](fit, test="LR", model="zero")["LR Chisq"]
    np.testing.assert_allclose(zero_part, table["LRT"][["zero_ment", "zero_mar"]])


def test_the_null_model_of_lrtest_keeps_the_offset():
    fit = fits()["a"].update(". ~ wt + offset(log(gear))")
    assert lrtest(fit)["Chisq"][2] == pytest.approx(fit.null_deviance - fit.deviance())


@pytest.mark.parametrize("fitter", [rglm.logistf, rglm.flic, rglm.flac])
def test_firths_variants_are_tested_under_the_full_penalty(fitter):
    fit = fitter("case ~ age + oc + dia", rglm.datasets.load("sex2"))
    assert fit.drop1().loc["dia", "ChiSq"] == pytest.approx(rglm.logistftest(fit, ["dia"]).statistic)
    assert lrtest(fit)["Chisq"][2] == pytest.approx(rglm.logistftest(fit).statistic)
    curve = fit.profile().curve("dia")
    assert curve.iloc[0] ** 2 == pytest.approx(rglm.logistftest(fit, ["dia"], [curve.index[0]]).statistic)


def test_warm_starts_change_no_deviance():
    rng = np.random.default_rng(0)
    data = dict(zip("abc", rng.normal(size=(3, 6000)), strict=True))
    data["y"] = rng.poisson(np.exp(0.8 * data["a"] + 0.1 * data["b"]))
    fit = rglm.glm("y ~ a + b + c", data, "quasipoisson")
    expected = [fit.update(f". ~ . - {name}").deviance() for name in "abc"]
    np.testing.assert_allclose(fit.drop1()["Deviance"][1:], expected, rtol=1e-10)


@given(st.lists(st.integers(-9, 9), min_size=6, max_size=6).filter(any), st.integers(-9, 9))
def test_a_printed_hypothesis_reads_back_as_its_matrix(row, value):
    test = FUNCTIONS["linearHypothesis"]
    table = test(fits()["p2"], row, value)
    assert test(fits()["p2"], table.heading[3])["Chisq"][2] == pytest.approx(table["Chisq"][2])
