"""The fits that are timed, and their seeded data. Predictors are standard normal."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import rglm


@dataclass(frozen=True)
class Workload:
    label: str
    model: str  # a GLM family, "probit", "negbin", "firth", "hurdle" or "zeroinfl"
    rows: int
    columns: int
    dist: str = "poisson"
    levels: int = 0
    dataset: str = ""

    @property
    def name(self) -> str:
        if self.dataset:
            return f"{self.label} on {self.dataset}"
        return f"{self.label} {self.rows:,} × {self.columns}" + f" + {self.levels:,} levels" * bool(self.levels)

    def data(self, seed: int = 1) -> pd.DataFrame:
        if self.dataset:
            return rglm.datasets.load(self.dataset).rename(columns={"case": "y"})
        rng, n = np.random.default_rng(seed), self.rows
        columns = {f"x{j + 1}": rng.standard_normal(n) for j in range(self.columns)}
        slopes = rng.choice([-0.5, 0.5], self.columns) / np.sqrt(self.columns)
        eta = sum(slope * column for slope, column in zip(slopes, columns.values(), strict=True)) + 0.5
        if self.levels:
            columns["g"] = pd.Categorical.from_codes(rng.integers(0, self.levels, n), range(self.levels))
            eta += rng.normal(0, 0.3, self.levels)[columns["g"].codes]
        return pd.DataFrame(columns | {"y": self._response(rng, eta, columns["x1"])})

    def _response(self, rng: np.random.Generator, eta: Any, first: Any) -> Any:
        if self.model in ("binomial", "firth"):
            return rng.binomial(1, 1 / (1 + np.exp(-eta)))
        if self.model == "probit":
            return 1 * (rng.standard_normal(self.rows) < eta)
        if self.model == "Gamma":
            return rng.gamma(2, np.exp(eta) / 2)
        overdispersed = "negbin" in (self.model, self.dist)
        counts = rng.poisson(np.exp(eta) * (rng.gamma(2, 0.5, self.rows) if overdispersed else 1))
        if self.model in ("hurdle", "zeroinfl"):
            counts *= rng.random(self.rows) > 1 / (1 + np.exp(1 - first / 2))
        return counts

    def fit(self, formula: str, data: Any) -> Any:
        if self.model in ("hurdle", "zeroinfl"):
            return getattr(rglm, self.model)(formula, data, dist=self.dist)
        if self.model == "negbin":
            return rglm.glm_nb(formula, data)
        if self.model == "firth":
            return rglm.logistf(formula, data, pl=False)
        if self.model == "probit":
            return rglm.glm(formula, data, rglm.Binomial("probit"))
        return rglm.glm(formula, data, rglm.Gamma("log") if self.model == "Gamma" else self.model)

    def through_vcov(self, formula: str, data: Any) -> Any:
        fit = self.fit(formula, data)
        fit.vcov()
        return fit


def formula_of(data: pd.DataFrame) -> str:
    return "y ~ " + " + ".join(column for column in data if column != "y")


WORKLOADS = [
    Workload("logistic", "binomial", 500_000, 5),
    Workload("probit", "probit", 500_000, 5),
    Workload("Poisson", "poisson", 1_000_000, 20),
    Workload("Gamma (log)", "Gamma", 200_000, 10),
    Workload("logistic", "binomial", 100_000, 100),
    Workload("Poisson", "poisson", 500_000, 5, levels=500),
    Workload("glm_nb", "negbin", 50_000, 3),
    Workload("glm_nb", "negbin", 100_000, 5),
    Workload("Firth", "firth", 100_000, 10),
    Workload("hurdle Poisson", "hurdle", 4_000, 2),
    Workload("hurdle Poisson", "hurdle", 100_000, 5),
    Workload("hurdle negbin", "hurdle", 200_000, 5, "negbin"),
    Workload("zero-inflated Poisson", "zeroinfl", 3_000, 2),
    Workload("zero-inflated Poisson", "zeroinfl", 100_000, 5),
    Workload("zero-inflated negbin", "zeroinfl", 200_000, 5, "negbin"),
    Workload("logistic", "binomial", 200, 4),
    Workload("Firth", "firth", 239, 6, dataset="sex2"),
]
