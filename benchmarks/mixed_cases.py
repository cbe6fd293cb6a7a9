"""The small, hard data sets of mixed_study.py, each with a model."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import nbinom, poisson

# Of each ten cases in turn.
FITTERS = ("lmer",) * 3 + ("glmer",) * 3 + ("glmer_nb",) + ("glmmTMB",) * 3
RANDOM_TERMS = ("(1 | g)", "(x1 | g)", "(x1 || g)", "(1 | g) + (1 | h)", "(1 | g / h)", "(x1 + x2 | g)")
GLMER_FAMILIES = (
    *[("binomial", "logit")] * 4,
    *[("poisson", "log")] * 3,
    ("binomial", "probit"),
    ("binomial", "cloglog"),
    ("poisson", "sqrt"),
    ("Gamma", "log"),
    ("gaussian", "log"),
)
TMB_LINKS = {
    "gaussian": "identity",
    "binomial": "logit",
    "Gamma": "log",
    "beta_family": "logit",
    "poisson": "log",
    "nbinom1": "log",
    "nbinom2": "log",
    "truncated_poisson": "log",
    "truncated_nbinom2": "log",
}
# The centre and the spread of a predictor: standard, an age, a year, an income, a concentration.
SCALES = ((0, 1), (40, 12), (2010, 5), (5e4, 2e4), (1e-3, 2e-4))


@dataclass(frozen=True)
class Model:
    fitter: str
    formula: str
    family: str = "gaussian"
    link: str = "identity"
    reml: bool = False
    points: int = 1
    zero: str = "~0"
    dispersion: str = "~1"


@dataclass
class Case:
    number: int
    model: Model
    data: pd.DataFrame

    def __post_init__(self) -> None:
        described = repr(self.model).encode() + pd.util.hash_pandas_object(self.data).to_numpy().tobytes()
        self.key = hashlib.sha256(described).hexdigest()[:20]


def draw_model(rng: np.random.Generator, fitter: str) -> Model:
    random = rng.choice(RANDOM_TERMS, p=[0.33, 0.28, 0.1, 0.12, 0.12, 0.05])
    model = Model(fitter, f"y ~ {rng.choice(['x1', 'x1 + x2'])} + {random}")
    if fitter == "lmer":
        return replace(model, reml=bool(rng.random() < 0.5))
    if fitter == "glmer_nb":
        return replace(model, family="nbinom2", link="log")
    if fitter == "glmer":
        family, link = GLMER_FAMILIES[rng.integers(len(GLMER_FAMILIES))]
        model = replace(model, family=family, link=link)
        if family == "binomial" and rng.random() < 0.3:
            return replace(model, formula=model.formula.replace("y ~", "cbind(y, trials - y) ~"))
        return replace(model, points=9) if family == "binomial" and random == "(1 | g)" else model
    family = str(rng.choice(list(TMB_LINKS), p=np.array([2, 2, 2, 2, 4, 3, 5, 2, 2]) / 24))
    model = replace(model, family=family, link=TMB_LINKS[family])
    if "poisson" in family or "nbinom" in family:
        zeros = ["~1", "~x2", "~1 + (1 | g)"] + ["~0"] * (not family.startswith("truncated"))
        model = replace(model, zero=str(rng.choice(zeros)))
    has_dispersion = family not in ("binomial", "poisson", "truncated_poisson")
    return replace(model, dispersion="~x2") if has_dispersion and rng.random() < 0.4 else model


def draw_counts(rng: np.random.Generator, model: Model, effect: np.ndarray, zero_effect: np.ndarray) -> np.ndarray:
    mean = rng.choice([0.2, 1, 4, 30]) * np.exp(effect)
    theta = rng.choice([0.3, 1, 5, 1e6])
    counts = nbinom(theta, theta / (theta + mean)) if "nbinom" in model.family else poisson(mean)
    lowest = counts.cdf(0) if model.family.startswith("truncated") else 0
    y = counts.ppf(rng.uniform(lowest, 1, len(mean)))
    if model.zero != "~0":
        y[rng.random(len(y)) < expit(rng.choice([-4, -1.5, 0]) + zero_effect)] = 0
    return y.astype(int)


def draw_response(
    rng: np.random.Generator, model: Model, effect: np.ndarray, zero_effect: np.ndarray, trials: np.ndarray
) -> np.ndarray:
    if model.family == "gaussian" and model.link == "identity":
        return rng.choice([1e-3, 1, 1e4], p=[0.1, 0.8, 0.1]) * (5 + effect + rng.normal(size=len(effect)))
    if model.family == "gaussian":
        return np.abs(np.exp(2 + effect / 2) + rng.normal(size=len(effect)))
    if model.family == "binomial":
        return rng.binomial(trials if "cbind" in model.formula else 1, expit(rng.choice([-3, -1.5, 0]) + effect))
    if model.family == "Gamma":
        shape = rng.choice([1, 4, 20])
        return rng.gamma(shape, np.exp(1 + effect) / shape)
    if model.family == "beta_family":
        mean, precision = expit(effect - 1), rng.choice([3, 10, 100])
        return np.clip(rng.beta(mean * precision, (1 - mean) * precision), 1e-6, 1 - 1e-6)
    return draw_counts(rng, model, effect, zero_effect)


def rounded(values: np.ndarray) -> np.ndarray:
    """To eight digits, which R reads back from text exactly."""
    return values if values.dtype.kind == "i" else np.array([float(f"{value:.8g}") for value in values])


def simulate(seed: int, number: int) -> Case:
    rng = np.random.default_rng([seed, number])
    model = draw_model(rng, FITTERS[number % len(FITTERS)])
    groups = rng.choice([3, 4, 5, 8, 12, 20])
    rows = max(30, groups * rng.choice([5, 8, 12]))
    # Every group has a row, and a small concentration leaves some with no more.
    shares = rng.dirichlet(np.full(groups, rng.choice([0.5, 2, 100])))
    g = np.r_[np.arange(groups), rng.choice(groups, rows - groups, p=shares)]
    h, z = rng.integers(4, size=rows), rng.normal(size=(rows, 2))

    def spread() -> float:
        return rng.choice([0, 0.05, 0.3, 0.7, 1.5])

    first, second = rng.normal(size=(2, groups))
    correlation = rng.choice([-1, -0.95, 0, 0.5, 0.95, 1])
    slopes = spread() / 2 * (correlation * first + np.sqrt(1 - correlation**2) * second)
    effect = z @ rng.normal(0, 0.4, 2) + spread() * first[g]
    if "(x1" in model.formula:
        effect += slopes[g] * z[:, 0]
    if "h)" in model.formula:
        effect += spread() * rng.normal(size=(groups, 4))[g if "/" in model.formula else 0, h]
    zero_effect = 0.5 * z[:, 1] + spread() * rng.normal(size=groups)[g]
    trials = rng.integers(1, 12, rows)
    data = {"y": rounded(draw_response(rng, model, effect, zero_effect, trials)), "trials": trials}
    for name, column in zip(("x1", "x2"), z.T, strict=True):
        centre, scale = SCALES[rng.choice(len(SCALES), p=[0.7, 0.075, 0.075, 0.075, 0.075])]
        data[name] = rounded(centre + scale * column)
    labels = {"g": [f"g{level:02}" for level in g], "h": [f"h{level}" for level in h]}
    return Case(number, model, pd.DataFrame(data | labels))
