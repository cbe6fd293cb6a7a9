"""The data and models of tests/fixtures/diagnostics.R."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import rglm

FIXTURE = json.loads((Path(__file__).parents[1] / "fixtures" / "diagnostics.json").read_text())
DATA = pd.DataFrame(FIXTURE["data"])
CORNERS = FIXTURE["corners"]

KINDS = {
    "poisson": (rglm.glm, "y", {"family": "poisson"}),
    "probit": (rglm.glm, "b", {"family": rglm.Binomial("probit")}),
    "quasipoisson": (rglm.glm, "y", {"family": "quasipoisson"}),
    "gamma": (rglm.glm, "s", {"family": rglm.Gamma("log")}),
    "gaussian": (rglm.glm, "s", {}),
    "negbin": (rglm.glm_nb, "y", {}),
    "firth": (rglm.glm, "b", {"family": "binomial", "firth": True}),
    "logistf": (rglm.logistf, "b", {}),
    "hurdle": (rglm.hurdle, "y", {"dist": "negbin"}),
    "zeroinfl": (rglm.zeroinfl, "y", {}),
}
TWO_PART = ("hurdle", "zeroinfl")
VARIANTS = {
    "plain": {},
    "weights": {"weights": "w"},
    "freq_weights": {"freq_weights": "f"},
    "offset": {},
    "na.exclude": {"na_action": "na.exclude"},
    "aliased": {},
}
# glm_fit has no frequencies, and refuses missing values.
MODELS = [(kind, variant) for kind in KINDS for variant in VARIANTS] + [
    ("matrix", variant) for variant in ("plain", "weights", "offset", "aliased")
]


def data_for(variant):
    return DATA.assign(x=DATA["x"].mask(DATA.index.isin([6, 10]))) if variant == "na.exclude" else DATA


def fit_to(data, kind, variant):
    terms = "x" + " + twice" * (variant == "aliased") + " + g"
    if kind == "matrix":
        options = {"weights": {"weights": data["w"]}, "offset": {"offset": np.log(data["t"])}}.get(variant, {})
        return rglm.glm_fit(rglm.model_matrix(f"~ {terms}", data), data["y"], "poisson", **options)
    fitter, response, options = KINDS[kind]
    formula = f"{response} ~ {terms}" + " + offset(log(t))" * (variant == "offset") + " | x" * (kind in TWO_PART)
    return fitter(formula, data, **options, **VARIANTS[variant])


@cache
def model(kind, variant="plain"):
    return fit_to(data_for(variant), kind, variant)


def digest(matrix):
    matrix = np.asarray(matrix)
    return np.array([*matrix.diagonal(), matrix[0, 1], matrix[1, -1]])


def assert_like_r(got, expected, tolerance=1e-7):
    expected = np.array(expected, dtype=float)
    floor = 1e-2 * tolerance * np.nanmax(np.abs(expected), initial=0)
    np.testing.assert_allclose(np.asarray(got, dtype=float), expected, rtol=tolerance, atol=floor)
