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


@pytest.mark.parametrize("subset", [None, "Month > 5 | Day < 20"])
def test_step_keeps_its_rows_when_it_drops_an_incomplete_variable(subset):
    air, chosen = rglm.datasets.load("airquality"), []
    for data in (air, dd.from_pandas(air, npartitions=3)):
        with pytest.warns(rglm.RglmWarning, match="rows of the search"):
            chosen.append(rglm.glm("Ozone ~ Temp + Solar.R", data, subset=subset).step(k=15, trace=0))
    assert chosen[0].nobs() == chosen[1].nobs()
    np.testing.assert_allclose(chosen[1].coef(), chosen[0].coef(), rtol=1e-9)
