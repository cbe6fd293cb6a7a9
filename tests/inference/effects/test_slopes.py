import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support.diagnostics import DATA

import rglm
from rglm.inference.effects.slopes import avg_slopes


def test_a_linear_model_gives_its_coefficients():
    fit = rglm.glm(
        "s ~ x + g + b + flag + factor(f) + late", DATA.assign(flag=DATA["t"] > 1.5, late=DATA["year"] + 2e6)
    )
    table = avg_slopes(fit, conf_level=0.9)
    assert list(table["term"] + ": " + table["contrast"]) == [
        *["b: 1 - 0", "f: 1 - 0", "f: 2 - 0", "f: 3 - 0", "flag: TRUE - FALSE"],
        *["g: b - a", "g: c - a", "late: dY/dX", "x: dY/dX"],
    ]
    names = ["b", "factor(f)1", "factor(f)2", "factor(f)3", "flagTRUE", "gb", "gc", "late", "x"]
    assert_allclose(table[["estimate", "std_error"]], fit.summary().coefficients.loc[names].iloc[:, :2], rtol=1e-4)
    assert_allclose(table[["conf_low", "conf_high"]], fit.confint(names, 0.9, "wald"), rtol=1e-4)
    assert_allclose(2 ** -table["s_value"], table["p_value"])


def test_the_chain_rule_through_terms_and_offsets():
    data = DATA.assign(z=np.exp(4 * DATA["x"]))
    fit = rglm.glm("y ~ log(z) * t + I(t^2) + offset(log(t))", data, "poisson", offset=DATA["b"] / 5, weights="w")
    (_, of_z, of_t, of_square, of_both), mean, t, z = fit.coef(), fit.fitted(), data["t"], data["z"]
    slopes = [mean * (of_t + 2 * of_square * t + of_both * np.log(z) + 1 / t), mean * (of_z + of_both * t) / z]
    assert_allclose(avg_slopes(fit)["estimate"], np.mean(slopes, axis=1), rtol=1e-7)
    assert_allclose(avg_slopes(fit, wts=True)["estimate"], np.average(slopes, 1, data["w"]), rtol=1e-7)
    assert_allclose(avg_slopes(fit, "z", type="link")["estimate"], np.mean(slopes[1] / mean), rtol=1e-7)


@pytest.mark.filterwarnings("error")
def test_a_spline_is_differentiated_without_a_warning():
    spline, cubic = (rglm.glm(f"y ~ {term}", DATA, "poisson") for term in ("bs(x, df = 3)", "poly(x, 3)"))
    pd.testing.assert_frame_equal(pd.DataFrame(avg_slopes(spline)), pd.DataFrame(avg_slopes(cubic)))


@pytest.mark.parametrize("term", ["I(t > 1.5)", "cut(t, 3)"])
def test_a_step_has_no_slope(term):
    fit = rglm.glm(f"y ~ x + {term}", DATA, "poisson")
    with pytest.warns(rglm.RglmWarning, match="t has no slope"):
        assert avg_slopes(fit)["term"].tolist() == ["x"]
    with pytest.raises(rglm.RglmError, match="t has no slope"):
        avg_slopes(fit, "t")


def test_an_infinite_slope_is_refused():
    with pytest.raises(rglm.DataError, match="undefined for some rows when y changes"):
        avg_slopes(rglm.glm("s ~ sqrt(y)", DATA))


def test_a_vector_from_env_counts_as_a_column():
    outside = rglm.glm("y ~ x + g", DATA.drop(columns="x"), "poisson", subset="g != 'b'", env={"x": DATA["x"]})
    inside = rglm.glm("y ~ x + g", DATA, "poisson", subset="g != 'b'")
    for function in (avg_slopes, rglm.augment):
        pd.testing.assert_frame_equal(pd.DataFrame(function(outside)), pd.DataFrame(function(inside)))


def test_each_effect_prints_on_one_line():
    table = avg_slopes(rglm.glm("s ~ a_long_name_of_a_column", DATA.assign(a_long_name_of_a_column=DATA["x"])))
    heading, row = str(table).split("\n\n")[0].splitlines()
    assert heading.split() == list(table.columns)
    assert len(row.split()) == table.shape[1]
