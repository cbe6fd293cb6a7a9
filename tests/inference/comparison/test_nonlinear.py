import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support.companions import DATA, R, model, without_data

import rglm
from rglm import deltaMethod
from rglm.formula.parser import parse_expression
from rglm.inference.comparison.derivatives import Dual, _functions, differentiate


@pytest.mark.parametrize("g", R["delta"])
def test_like_r(g):
    got = deltaMethod(model("poisson"), g, rglm.sandwich, level=0.9, rhs=1)
    assert_allclose(got.iloc[0], R["delta"][g], 1e-8)


def test_names_for_the_slopes_of_an_ordinal_model():
    assert_allclose(deltaMethod(model("polr"), "a / b", parameterNames=["a", "b"]).iloc[0], R["polr"]["delta"], 1e-5)


def test_prints_like_r():
    tables = deltaMethod(model("poisson"), "-(Intercept)/x"), deltaMethod(model("poisson"), "exp(x)", rhs=1)
    assert [repr(table).splitlines() for table in tables] == R["delta_printed"]


@pytest.mark.parametrize("function", _functions())
@settings(max_examples=5)
@given(st.floats(0.1, 0.9))
def test_every_derivative(function, x):
    node = parse_expression(f"{function}(a) * a^a / log(3, a) - (-a)^2")

    def at(a):
        return differentiate(node, {"a": Dual(a, np.ones(1))})

    assert_allclose(at(x).gradient, (at(x + 1e-6).value - at(x - 1e-6).value) / 2e-6, 1e-6, 1e-7)


@pytest.mark.parametrize("g", ["zero_(Intercept)", "zero_Intercept", "`zero_(Intercept)`"])
def test_a_coefficient_is_itself_also_without_the_data(g, tmp_path):
    expected = model("zeroinfl").summary().coefficients["zero"].iloc[0, :2]
    assert_allclose(deltaMethod(without_data("zeroinfl", tmp_path), g).iloc[0, :2], expected)


def test_other_names():
    fit = rglm.glm("s ~ x * t", DATA)
    renamed = deltaMethod(fit, "exp(a) + k * d", parameterNames=list("abcd"), constants={"k": 2}, func="effect")
    assert_allclose(renamed.loc["effect"], deltaMethod(fit, "exp(Intercept) + 2 * `x:t`").iloc[0])


def test_an_aliased_column_matters_only_if_named():
    assert_allclose(
        deltaMethod(model("gaussian"), "gb").iloc[0, :2], model("gaussian").summary().coefficients.iloc[2, :2]
    )
    with pytest.raises(rglm.RglmError, match="aliased"):
        deltaMethod(model("gaussian"), "`I(2 * x)`")


@pytest.mark.parametrize(
    ("g", "cause"),
    [
        ("z", "none of"),
        ("x:gb", "backticks"),
        ("open(x)", "no derivative"),
        ("log(-x)", "no finite value"),
        (1, "string"),
    ],
)
def test_bad_expressions(g, cause):
    with pytest.raises(rglm.RglmError, match=cause):
        deltaMethod(model("poisson"), g)


@pytest.mark.parametrize("fitter", [rglm.lmer, rglm.glmmTMB])
def test_names_for_the_fixed_effects_of_a_mixed_model(fitter):
    fit = fitter("Reaction ~ Days + (1 | Subject)", rglm.datasets.load("sleepstudy"))
    intercept, slope = fit.tidy(effects="fixed")["estimate"]
    assert_allclose(deltaMethod(fit, "a / b", parameterNames=["a", "b"])["Estimate"], intercept / slope)


def test_a_call_that_is_also_the_name_of_a_coefficient_is_warned_of():
    fit = rglm.lm("Volume ~ Girth + log(Girth)", rglm.datasets.load("trees"))
    with pytest.warns(rglm.RglmWarning, match="backticks"):
        assert_allclose(deltaMethod(fit, "log(Girth)")["Estimate"], np.log(fit.coef()["Girth"]))
    assert_allclose(deltaMethod(fit, "`log(Girth)`")["Estimate"], fit.coef()["log(Girth)"])
