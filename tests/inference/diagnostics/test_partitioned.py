"""Diagnostics of a fit to partitions equal those of the same fit in memory."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.diagnostics import TWO_PART, data_for, fit_to, model

import rglm
from rglm.inference.covariance.clusters import vcovCL
from rglm.inference.covariance.robust import estfun, vcovHC
from rglm.inference.diagnostics.simulation import qresiduals
from rglm.inference.effects.marginal_means import emmeans
from rglm.inference.effects.slopes import avg_slopes

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def split(frame):
    """One partition is empty, and most clusters span several."""
    bounds = [0, 25, 25, 57, len(frame)]
    return dd.from_map(lambda k: frame.iloc[bounds[k] : bounds[k + 1]], range(4), meta=frame.iloc[:0])


@pytest.mark.parametrize(
    ("kind", "variant"),
    [("gamma", "weights"), ("poisson", "na.exclude"), ("probit", "freq_weights"), ("hurdle", "offset")],
)
def test_partitions_change_nothing(kind, variant):
    fit, whole = fit_to(split(data_for(variant)), kind, variant), model(kind, variant)
    functions = [estfun, lambda f: vcovHC(f, "HC1"), lambda f: vcovCL(f, "~ firm + g", fix=True)]
    functions += [lambda f: emmeans(f, "g").summary().iloc[:, 1:], lambda f: avg_slopes(f).iloc[:, 2:4]]
    if kind not in TWO_PART:
        functions += [lambda f: vcovHC(f, "HC5"), lambda f: vcovCL(f, "~ firm + year", "HC2", fix=True)]
        functions += [rglm.hatvalues, rglm.rstudent, rglm.dfbetas]
    for function in functions:
        assert_allclose(dask.compute(function(fit))[0], function(whole), rtol=1e-6, atol=1e-9)
    assert fit.simulate(2, seed=1).compute().isna().equals(whole.simulate(2, seed=1).isna())
    assert qresiduals(fit, 1).compute().isna().equals(qresiduals(whole, 1).isna())


def test_partitions_draw_from_different_streams():
    fit = rglm.glm("s ~ 1", dd.from_pandas(data_for("plain"), npartitions=2))
    assert fit.simulate(seed=1).compute()["sim_1"].is_unique


@pytest.mark.parametrize("function", [rglm.loo_coef, rglm.augment, lambda fit: vcovCL(fit, np.arange(60))])
def test_what_needs_all_rows_is_refused(function):
    with pytest.raises(rglm.RglmError, match="in memory"):
        function(fit_to(split(data_for("plain")), "poisson", "plain"))
