"""Small data sets on which a single search ends below R's optimum."""

import json
from pathlib import Path

import pandas as pd
import pytest

import rglm

FIXTURES = Path(__file__).parents[2] / "fixtures"
DATA = dict(list(pd.read_csv(FIXTURES / "mixed.csv").groupby("case")))
R = json.loads((FIXTURES / "mixed.json").read_text())


def assert_as_in_r(fit, expected):
    assert fit.converged
    assert fit.logLik() == pytest.approx(expected["log_likelihood"], abs=1e-6)
    assert fit.fixef().tolist() == pytest.approx(expected["fixef"], abs=1e-4)


def test_square_root_of_a_zeros_mean_may_pass_below_zero():
    data = DATA["sqrt"]
    with pytest.warns(rglm.BoundaryWarning, match="singular"):
        fit = rglm.glmer("y ~ x1 + (x1 | g)", data, rglm.Poisson(link="sqrt"))
    assert_as_in_r(fit, R["sqrt"])
    assert len(fit.notes) == 1
    assert fit.predict()[data.y == 0].min() < 0 < fit.predict()[data.y > 0].min()


def test_variance_of_zero_beats_a_local_maximum_inside():
    with pytest.warns(rglm.BoundaryWarning, match="singular"):
        fit = rglm.glmer("y ~ x1 + (1 | g) + (1 | h)", DATA["zero"], rglm.Gaussian(link="log"))
    assert_as_in_r(fit, R["zero"])


def test_weak_dispersion_slope_is_tried_with_either_sign():
    parts = {"ziformula": "~ 1 + (1 | g)", "dispformula": "~x2"}
    with pytest.warns(rglm.BoundaryWarning, match="singular"):
        fit = rglm.glmmTMB("y ~ x1 + x2 + (x1 | g)", DATA["tilt"], "nbinom2", **parts)
    assert fit.converged and fit.logLik() > R["tilt"]["log_likelihood"]
