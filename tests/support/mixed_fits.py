"""The models of tests/fixtures/after_mixed.R."""

import json
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import rglm

R = json.loads((Path(__file__).parents[1] / "fixtures" / "after_mixed.json").read_text())
DATA = pd.DataFrame(R["data"])
_MODELS = {
    "slopes": ("lmer", "y ~ x * f + z + (x | g)", {}),
    "intercepts": ("lmer", "y ~ x + f + (1 | g)", {}),
    "correlated": ("lmer", "y ~ x + f + (x | g)", {}),
    "crossed": ("lmer", "y ~ x + (1 | g) + (1 | h)", {}),
    "plain": ("lm", "y ~ x + f", {}),
    "logistic": ("glmer", "cbind(s, size - s) ~ x + f + (1 | g)", {"family": "binomial"}),
    "pooled": ("glm", "cbind(s, size - s) ~ x + f", {"family": "binomial"}),
    "negbin": ("glmer_nb", "k ~ x + f + (1 | g)", {}),
    "inflated": ("glmmTMB", "m ~ x + f + (1 | g)", {"family": "nbinom2", "ziformula": "~x"}),
    "counts": ("glmmTMB", "m ~ x + (1 | g)", {"family": "nbinom2"}),
    "normal": ("glmmTMB", "y ~ x + (x | g)", {"family": "gaussian"}),
}


@cache
def model(name):
    fitter, formula, options = _MODELS[name]
    d = DATA  # the name that R prints
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rglm.BoundaryWarning)
        return getattr(rglm, fitter)(formula, d, **options)


def assert_table(table, expected, rtol=1e-5, atol=1e-8):
    assert (list(map(str, table.index)), list(table.columns)) == (expected["index"], expected["columns"])
    assert_allclose(table.to_numpy(float), np.array(expected["values"], dtype=float), rtol=rtol, atol=atol)
