"""A column of the data may have any name, also that of a column of the results."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rglm

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"g": RNG.choice(["lo", "hi"], 40), "h": RNG.choice(["u", "v"], 40), "y": RNG.poisson(4, 40)})
NAMES = ["rate", "ratio", "SE", "df", "null", "p_value", "t_ratio", "contrast", "term", "estimate", "fit", "_fitted"]
NAMES += [".fitted", "self", "1", "a | b", "a~b"]


def results(name):
    fit = rglm.glm(f"y ~ `{name}` + h", DATA.rename(columns={"g": name}), "poisson")
    means = rglm.emmeans(fit, f"~ h | `{name}`", "response")
    return fit, [means.summary(infer=True), means.pairs(), rglm.avg_slopes(fit, name), fit.augment()]


@pytest.mark.parametrize("name", NAMES)
def test_tables_keep_the_column_and_the_results(name):
    for table, plain in zip(results(name)[1], results("g")[1], strict=True):
        assert table.columns.is_unique
        assert "lo" in table.to_html()
        numbers = plain.select_dtypes("number")
        assert_allclose(table[numbers.columns], numbers)


def test_the_predictor_s_column_gives_way():
    assert list(results("rate")[1][0])[:3] == ["h", "rate_", "rate"]


@pytest.mark.parametrize("name", ["fit", "lwr", "self"])
def test_effectplot(name):
    pytest.importorskip("matplotlib")
    lines = (rglm.effectplot(results(own)[0], "h", own).axes[0].lines for own in (name, "g"))
    assert_allclose(*([line.get_ydata() for line in own] for own in lines))
