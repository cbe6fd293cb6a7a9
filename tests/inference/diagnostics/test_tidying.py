import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.diagnostics import CORNERS, DATA, assert_like_r, data_for, model

import rglm


def test_exponentiated_profile_limits():
    table = model("poisson").tidy(conf_int=True, exponentiate=True, conf_level=0.9)
    assert list(table.columns) == ["term", "estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
    assert_like_r(table.iloc[:, 1:], CORNERS["tidy"], 1e-4)  # R interpolates its profiles


def test_logistf_is_tidied_as_it_is_summarised():
    fit = model("logistf")
    expected = np.column_stack([fit.prob, fit.ci_lower, fit.ci_upper])
    assert_allclose(fit.tidy(True)[["p_value", "conf_low", "conf_high"]], expected)


@pytest.mark.parametrize(("position", "formula"), [(0, "s ~ x + g"), (1, "s ~ 0 + x + y")])
def test_a_gaussian_fit_glances_as_lm(position, formula):
    assert_like_r(rglm.glm(formula, DATA, weights="t").glance().iloc[0, 8:], CORNERS["linear"][position])


@pytest.mark.parametrize("na_action", ["na.omit", "na.exclude"])
def test_augmenting_the_whole_table(na_action):
    data = data_for("na.exclude").set_axis(DATA["g"])
    before, fit = data.copy(), rglm.glm("y ~ x", data, "poisson", subset="t > 1.1", na_action=na_action)
    table, used = fit.augment(data, type_predict="response", se_fit=True), data["x"].notna() & (data["t"] > 1.1)
    assert data.equals(before)
    assert table[data.columns].equals(data)
    assert table["_fitted"].notna().equals(used)
    assert_allclose(table[["_fitted", "_se_fit"]].dropna(), fit.predict(type="response", se_fit=True).dropna())
    assert_allclose(fit.augment().dropna()["x"], data["x"][used])
    with pytest.raises(rglm.RglmError, match="newdata"):
        fit.augment(data[:5])


def test_augmenting_new_rows():
    fit, new = model("hurdle"), {"x": [0.0, np.nan], "g": ["a", "b"]}
    table = fit.augment(newdata=new)
    assert list(table.columns) == ["x", "g", "_fitted"]
    assert_allclose(table["_fitted"], fit.predict(new))
