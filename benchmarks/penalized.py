"""Time glmnet, from a formula, beside R's from a ready matrix, and compare the objectives at default tolerances."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from harness import best_time, milliseconds, r_package, show, time_in_r

import rglm


class Case(NamedTuple):
    rows: int
    columns: int
    family: str
    lambdas: np.ndarray | None  # None: rglm's default path, which R is then given


CASES = {
    "tall": Case(100_000, 100, "binomial", np.geomspace(0.05, 0.0005, 50)),
    "wide": Case(500, 10_000, "binomial", None),
    "wide-gaussian": Case(500, 10_000, "gaussian", None),
}


def simulate(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """Independent normal columns, of which 20 have an effect."""
    rng = np.random.default_rng(1)
    x = rng.standard_normal((case.columns, case.rows)).T
    eta = x[:, :20] @ rng.normal(0, 0.4, 20)
    if case.family == "gaussian":
        return x, eta + rng.standard_normal(case.rows)
    return x, 1.0 * (rng.random(case.rows) < 1 / (1 + np.exp(-eta)))


def objectives(x: np.ndarray, y: np.ndarray, family: str, lambdas: np.ndarray, coef: np.ndarray) -> np.ndarray:
    eta, y = coef[0] + x @ coef[1:], y[:, None]
    losses = (y - eta) ** 2 / 2 if family == "gaussian" else np.logaddexp(0, eta) - y * eta
    return losses.mean(axis=0) + lambdas * (x.std(axis=0) @ np.abs(coef[1:]))


def measure(case: Case) -> list[str]:
    x, y = simulate(case)
    data = pd.DataFrame(x, columns=[f"x{j:05}" for j in range(case.columns)]).assign(y=y)
    own, fit = best_time(lambda: rglm.glmnet("y ~ .", data, case.family, lambda_=case.lambdas))
    lambdas = np.asarray(fit.lambda_)
    row = [f"{case.rows:,} × {case.columns:,}", case.family, str(len(lambdas)), milliseconds(own)]
    if not r_package("glmnet"):
        return [*row, "not installed", "", ""]
    setup = f"{{x <- as.matrix(d[names(d) != 'y']); lambda <- c({', '.join(map(repr, lambdas.tolist()))})}}"
    call = f"coef(glmnet(x, y, family = '{case.family}', lambda = lambda))"
    seconds, found = time_in_r(data, "y ~ 1", "glmnet", call, setup)
    theirs = found.reshape(-1, case.columns + 1).T
    reached = theirs.shape[1]
    both = [objectives(x, y, case.family, lambdas[:reached], b[:, :reached]) for b in (fit.coef().to_numpy(), theirs)]
    excess = both[0] / both[1] - 1
    return [*row, milliseconds(seconds), f"{seconds / own:.1f}×", f"{excess.min():+.0e} to {excess.max():+.0e}"]


if __name__ == "__main__":
    headers = ["data", "family", "λ", "rglm, ms", "R's glmnet, ms", "ratio", "objective: rglm / R − 1"]
    show("Lasso paths", headers, map(measure, CASES.values()))
