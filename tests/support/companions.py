"""The models of tests/fixtures/companions.R."""

import json
from functools import cache
from pathlib import Path

import pandas as pd
import pytest

import rglm

R = json.loads((Path(__file__).parents[1] / "fixtures" / "companions.json").read_text())
DATA = pd.DataFrame(R["data"])
_MODELS = {
    "poisson": ("glm", "y ~ x + g + offset(log(t))", {"family": "poisson"}),
    "binomial": ("glm", "b ~ x + g", {"family": "binomial"}),
    "gaussian": ("glm", "s ~ x + I(2 * x) + g", {"weights": "w"}),
    "gamma": ("glm", "s ~ x + g", {"family": rglm.Gamma("log")}),
    "spline": ("glm", "s ~ x + ns(t, 3)", {}),
    "lm": ("lm", "s ~ x + g", {"weights": "w"}),
    "polr": ("polr", "cut(s, c(0, 0.7, 1.3, 99)) ~ x + t", {}),
    "negbin": ("glm_nb", "y ~ x + g", {}),
    "hurdle": ("hurdle", "y ~ x + g", {"zero_dist": "poisson"}),
    "zeroinfl": ("zeroinfl", "y ~ x + g | 1", {}),
}


@cache
def model(name):
    fitter, formula, options = _MODELS[name]
    return getattr(rglm, fitter)(formula, DATA, **options)


def tolerance(name):
    """pscl differentiates numerically, and the iterations of MASS stop at another point."""
    return {"hurdle": 1e-4, "zeroinfl": 1e-4, "negbin": 1e-6}.get(name, 1e-8)


def repeated():
    """The data that ``freq_weights="w"`` stands for."""
    return DATA.loc[DATA.index.repeat(DATA["w"])]


def in_partitions(name):
    return model(name).update(data=pytest.importorskip("dask.dataframe").from_pandas(DATA, npartitions=2))


def without_data(name, folder):
    model(name).save(folder / "model.rglm", data=False)
    return rglm.load(folder / "model.rglm")
