import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.mixed_fits import DATA, R, assert_table, model

import rglm

pytestmark = pytest.mark.filterwarnings("error::rglm.RglmWarning")


def assert_as_in_r(table, name, rtol=1e-4):
    assert_table(table, R["tables"][name], rtol)
    # The lines below the numbers are the legend of the stars.
    expected = R["tables"][name]["text"]
    assert repr(table).splitlines()[: len(expected)] == expected


@pytest.mark.parametrize(
    ("name", "table"),
    [
        ("sequential", lambda: model("slopes").anova()),
        ("sequential_logistic", lambda: model("logistic").anova()),
        ("drop_logistic", lambda: model("logistic").drop1(test="Chisq")),
        ("drop_inflated", lambda: model("inflated").drop1("f", test="Chisq")),
        ("type2", lambda: rglm.Anova(model("slopes"))),
        ("type3", lambda: rglm.Anova(model("logistic"), 3)),
        ("lrtest", lambda: rglm.lrtest(model("intercepts"), model("correlated"))),
        ("hypothesis", lambda: rglm.linearHypothesis(model("slopes"), "fb = fc")),
    ],
)
def test_tables_are_rs(name, table):
    assert_as_in_r(table(), name)


@pytest.mark.parametrize(
    ("name", "table"),
    [
        ("type3_inflated", lambda: rglm.Anova(model("inflated"), 3)),
        ("zero_part", lambda: rglm.Anova(model("inflated"), component="zi")),
        ("delta", lambda: rglm.deltaMethod(model("logistic"), "fb / x")),
        ("vif", lambda: rglm.vif(model("slopes"))),
    ],
)
def test_values_are_rs(name, table):
    # glmmTMB stops some 1e-5 short of its optimum, which the smallest p-value magnifies.
    assert_table(table(), R["tables"][name], rtol=1e-3)


def test_several_models_in_any_order():
    slopes, intercepts, correlated, plain = map(model, ["slopes", "intercepts", "correlated", "plain"])
    logistic, pooled, inflated, counts = map(model, ["logistic", "pooled", "inflated", "counts"])
    with pytest.warns(rglm.RglmWarning, match="anova refits by ML"):
        assert_as_in_r(rglm.anova(plain, slopes, intercepts), "several")
    assert_as_in_r(rglm.anova(intercepts, correlated, refit=False), "restricted")
    assert_as_in_r(rglm.anova(pooled, logistic), "pooled")
    assert_as_in_r(rglm.anova(inflated, counts), "tmb")


def test_models_without_random_terms_are_nested_in_mixed_ones():
    pairs = {
        "negbin": rglm.glm_nb("k ~ x + f", DATA),
        "inflated": rglm.zeroinfl("m ~ x + f | x", DATA, dist="negbin"),
        "counts": rglm.glmmTMB("m ~ x", DATA, "poisson"),
    }
    for name, small in pairs.items():
        expected = 2 * (model(name).logLik() - small.logLik())
        assert_allclose(rglm.anova(small, model(name))["Chisq"].iloc[1], expected)
        assert_allclose(rglm.lrtest(small, model(name))["Chisq"].iloc[1], expected)


def test_whatever_compares_likelihoods_refits_by_ml():
    fit, by_ml = model("slopes"), model("slopes").update(REML=False)
    with pytest.warns(rglm.RglmWarning, match="drop1 refits by ML"):
        assert_as_in_r(fit.drop1(test="Chisq"), "drop_slopes")
    for table in [lambda own: own.add1("z:f"), rglm.dropterm, rglm.lrtest, lambda own: rglm.lrtest(own, "z")]:
        with pytest.warns(rglm.RglmWarning, match="refits by ML"):
            assert_allclose(table(fit), table(by_ml), rtol=1e-6)
    with pytest.warns(rglm.RglmWarning, match="step refits by ML"):
        chosen = fit.step(trace=0)
    assert chosen.formula == "y ~ x + f + z + (x | g)"
    assert_allclose(chosen.REMLcrit(), fit.update(chosen.formula).REMLcrit())
    assert_allclose(chosen.path["AIC"].iloc[0], by_ml.AIC())
    assert_allclose(fit.extractAIC(), [11, by_ml.AIC()])


@pytest.mark.parametrize("function", [rglm.AIC, rglm.BIC, rglm.modelsummary])
def test_criteria_of_restricted_likelihoods_warn(function):
    fit = model("intercepts")
    function(fit, model("correlated"), fit.update("y ~ f + x + (1 | g)"))
    # Other contrasts span the same columns, and still change a restricted likelihood.
    for other in [model("slopes"), model("plain"), fit.update(REML=False), fit.update(contrasts={"f": "contr.sum"})]:
        with pytest.warns(rglm.RglmWarning, match="cannot rank"):
            function(fit, other)


def test_a_formula_changes_random_terms_in_lrtest():
    table = rglm.lrtest(model("intercepts"), ". ~ . - (1 | g) + (x | g)")
    assert_table(table, R["tables"]["lrtest"], rtol=1e-4)


def test_other_random_terms_are_not_nested():
    fit = model("logistic")
    with pytest.warns(rglm.RglmWarning, match="not nested"):
        fit.anova(fit.update(". ~ . - (1 | g) + (1 | g:f)"))
    with pytest.warns(rglm.RglmWarning, match="not nested"):
        rglm.lrtest(fit, model("pooled").update(". ~ . + g"))


def test_glmmtmb_keeps_its_other_parts_while_terms_change():
    fit = rglm.glmmTMB("y ~ x + (1 | g)", DATA, "gaussian", dispformula="~f")
    table = fit.add1("~ . + z")
    assert list(table.index) == ["<none>", "z"]
    assert_allclose(table["AIC"]["z"], fit.update(". ~ . + z").AIC())


def test_sums_of_squares_do_not_depend_on_a_predictors_origin():
    shifted = model("intercepts").update(data=DATA.assign(x=DATA["x"] + 1e7))
    assert_allclose(shifted.anova(), model("intercepts").anova(), rtol=1e-5)


def test_an_aliased_column_is_not_tested():
    fit = rglm.lmer("y ~ x + f + I(f == 'c') + (1 | g)", DATA)
    assert_allclose(rglm.Anova(fit).iloc[:2], rglm.Anova(model("intercepts")), rtol=1e-6)
    assert_allclose(fit.anova(), model("intercepts").anova(), rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.anova(fit.update(data=DATA[1:])), "different rows"),
        (lambda fit: fit.anova(model("slopes"), refit=False), "same fixed effects"),
        (lambda fit: fit.drop1(test="F"), "Kenward-Roger"),
        (lambda fit: rglm.Anova(fit, test="F"), "Kenward-Roger"),
        (lambda fit: rglm.linearHypothesis(fit, "x = 0", test="F"), "Kenward-Roger"),
        (lambda fit: rglm.waldtest(fit, model("slopes")), "needs nested models"),
        (lambda fit: fit.add1("~ . + z + (1 | h)"), "scope is of fixed terms"),
        (lambda fit: rglm.lrtest(fit, ". ~ . - (1 | g)"), "no random term left"),
        (lambda fit: rglm.vuong(model("plain"), fit), "share their random effects"),
        (lambda fit: rglm.cv_glm(DATA, fit), "share their random effects"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(rglm.RglmError, match=message):
        call(model("intercepts"))


@pytest.mark.parametrize("name", ["intercepts", "logistic", "negbin", "inflated"])
@pytest.mark.parametrize(
    "function", ["sandwich", "bread", "estfun", "vcovBS", "vcovOPG", "hatvalues", "loo_coef", "pR2", "predprob"]
)
def test_what_takes_each_row_by_itself_is_refused(name, function):
    with pytest.raises(rglm.RglmError, match=f"{function} takes each row by itself"):
        getattr(rglm, function)(model(name))


def test_coeftest_has_the_summarys_z_tests():
    fit = model("logistic")
    assert_allclose(np.array(rglm.coeftest(fit)), fit.summary().coefficients)
