import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.mixed_fits import DATA, R, model

import rglm

pytestmark = pytest.mark.filterwarnings("error::rglm.RglmWarning")


@pytest.mark.parametrize(
    ("name", "table"),
    [
        ("means", lambda: rglm.emmeans(model("slopes"), "f").summary()),
        ("pairs", lambda: rglm.emmeans(model("slopes"), "f").pairs(infer=True)),
        ("holm", lambda: rglm.emmeans(model("slopes"), "f").pairs("holm", infer=True)),
        ("trends", lambda: rglm.emtrends(model("slopes"), "f", "x").summary()),
        ("logistic", lambda: rglm.emmeans(model("logistic"), "f", "response").summary()),
        ("inflated", lambda: rglm.emmeans(model("inflated"), "f", "response").summary()),
        ("zero_part", lambda: rglm.emmeans(model("inflated"), "x", "response", component="zi").summary()),
    ],
)
def test_marginal_means_are_rs(name, table):
    expected = np.nan_to_num(np.array(R["means"][name], dtype=float), nan=np.inf)
    assert_allclose(table().select_dtypes("number"), expected, rtol=1e-4)


def test_given_degrees_of_freedom_replace_satterthwaites():
    table = rglm.emmeans(model("slopes"), "f", df=np.inf).summary()
    assert "asymp_LCL" in table
    assert "satterthwaite" not in repr(table)


@pytest.mark.parametrize("name", ["logistic", "negbin", "inflated"])
def test_effects_are_at_the_population_level_and_say_so(name):
    fit = model(name)

    def mean(shift):
        return fit.predict(DATA.assign(x=DATA["x"] + shift), "response", re_form="~0").mean()

    slopes = rglm.avg_slopes(fit, "x")
    assert_allclose(slopes["estimate"], (mean(1e-5) - mean(-1e-5)) / 2e-5, rtol=1e-6)
    assert_allclose(rglm.avg_predictions(fit)["estimate"], mean(0))
    panel = rglm.effectplot(fit, "x", at={"f": "a"}).axes[0]
    x, y = panel.lines[0].get_data()
    assert_allclose(y, fit.predict({"x": x, "f": ["a"] * len(x)}, "response", re_form="~0"))
    assert "Population level" in repr(slopes)
    assert "Population level" in panel.get_title("left")


def test_tidy_has_the_fixed_effects_and_the_variances():
    fit = model("correlated")
    table = fit.tidy(conf_int=True, conf_method="profile").set_index("term")
    assert list(table.index[4:]) == ["sd__(Intercept)", "cor__(Intercept).x", "sd__x", "sd__Observation"]
    assert_allclose(table[["estimate", "std_error", "statistic"]][:4], fit.summary().coefficients)
    assert_allclose(table["estimate"][4:], fit.VarCorr().to_frame()["sdcor"][[0, 2, 1, 3]])
    assert_allclose(table[["conf_low", "conf_high"]], np.roll(R["confint"]["correlated"]["values"], 4, 0), atol=3e-4)
    assert "p_value" not in table


def test_tidy_has_the_effects_of_each_level():
    fit = model("correlated")
    for effects, expected in [("ran_vals", fit.ranef()["g"]), ("ran_coefs", fit.coef()["g"])]:
        table = fit.tidy(effects=effects).pivot(index="level", columns="term", values="estimate")
        assert_allclose(table[expected.columns], expected)


def test_tidy_exponentiates_the_fixed_effects_alone():
    plain, ratios = (model("inflated").tidy(True, exponentiate) for exponentiate in (False, True))
    assert ratios["component"].tolist() == ["cond"] * 4 + ["zi"] * 2 + ["cond"]
    expected = np.array(R["confint"]["inflated"]["values"])
    assert_allclose(ratios[["conf_low", "conf_high", "estimate"]], [*np.exp(expected[:6]), expected[6]], rtol=1e-4)
    assert_allclose(ratios["std_error"], plain["std_error"] * ratios["estimate"])


def test_augment_and_glance():
    fit = model("correlated")
    table = fit.augment()
    assert_allclose(table["_fitted"] + table["_resid"], DATA["y"])
    assert_allclose(table["_fixed"], fit.model_matrix() @ fit.fixef())
    assert table["g"].tolist() == DATA["g"].tolist()
    assert_allclose(fit.glance()[["sigma", "REMLcrit"]], [[fit.sigma(), fit.REMLcrit()]])


def test_tables_of_models_show_the_standard_deviations():
    fit = model("logistic")
    deviation = f"{fit.VarCorr().to_frame()['sdcor'][0]:.3f}"
    assert rglm.modelsummary(model("pooled"), fit).loc["SD (Intercept g)"].tolist() == ["", deviation]
    assert_allclose(rglm.coefplot(fit).axes[0].lines[0].get_xdata(), fit.fixef()[1:])
    table = pytest.importorskip("maketables").ETable([fit]).df
    assert table.xs("SD (Intercept g)", level=-1).iloc[0, 0] == deviation


def test_sklearn_predicts_with_the_groups():
    estimators = pytest.importorskip("rglm.sklearn")
    columns = DATA[["x", "f", "g"]]
    regressor = estimators.FormulaRegressor("x + f + (1 | g)", fitter="lmer").fit(columns, DATA["y"])
    assert_allclose(regressor.predict(columns), model("intercepts").fitted())
    classifier = estimators.FormulaClassifier("x + (1 | g)", fitter="glmer").fit(columns, DATA["y"] > 5)
    fit = rglm.glmer("I(y > 5) ~ x + (1 | g)", DATA, "binomial")
    assert_allclose(classifier.predict_proba(columns)[:, 1], fit.fitted())
    # A fold may hold out a whole group.
    unseen = columns.assign(g="new")
    assert_allclose(regressor.predict(unseen), model("intercepts").predict(re_form="~0"))
