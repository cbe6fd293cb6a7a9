"""Comparisons on data in partitions equal those on the same data in memory."""

import numpy as np
import pytest
from support.comparisons import FUNCTIONS

import rglm

dd = pytest.importorskip("dask.dataframe")

CALLS = {
    "confint": lambda fit: fit.confint("woolB"),
    "anova": lambda fit: fit.anova(test="Rao"),
    "anova_of_two": lambda fit: fit.update(". ~ wool").anova(fit, test="Rao"),
    "drop1": lambda fit: fit.drop1(test="Chisq"),
    "add1": lambda fit: fit.add1("~ .^2", test="Rao"),
    "step": lambda fit: fit.step("~ .^2", trace=0).coef(),
    "Anova": lambda fit: FUNCTIONS["Anova"](fit, test="F"),
    "dispersiontest": lambda fit: FUNCTIONS["dispersiontest"](fit).statistic,
} | {name: FUNCTIONS[name] for name in ("lrtest", "waldtest", "pR2", "vif")}


@pytest.mark.parametrize("name", CALLS)
def test_partitions_give_the_same(name):
    looms = rglm.datasets.load("warpbreaks")
    whole, split = (
        CALLS[name](rglm.glm("breaks ~ wool + tension", data, "poisson"))
        for data in (looms, dd.from_pandas(looms, npartitions=3))
    )
    np.testing.assert_allclose(np.asarray(split, float), np.asarray(whole, float), rtol=1e-7)
