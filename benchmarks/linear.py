"""Time lm, from formula to vcov(), beside R's lm.fit and lm. An argument changes the number of rows."""

from __future__ import annotations

import sys

import numpy as np
import pandas as pd
from harness import best_time, milliseconds, r_package, show, time_in_r
from workloads import formula_of

import rglm

COLUMNS = 20
# A response far from 0 costs the second pass, and a predictor far from 0 has to be made orthogonal.
CASES = {"well conditioned": {}, "y near 10,000": {"y": 1e4}, "x1 near 10,000": {"x1": 1e4}}
PEERS = {"lm.fit": "lm.fit(x, y)$coefficients", "lm": "{fit <- lm(f, d); vcov(fit); coef(fit)}"}


def simulated(n_rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    data = pd.DataFrame({f"x{number}": rng.normal(size=n_rows) for number in range(1, COLUMNS + 1)})
    return data.assign(y=1 + data.to_numpy() @ np.linspace(0.1, 1, COLUMNS) + rng.normal(size=n_rows))


def fit_with_covariance(formula: str, data: pd.DataFrame) -> rglm.LmFit:
    fit = rglm.lm(formula, data)
    fit.vcov()
    return fit


def main(n_rows: int) -> None:
    plain, rows = simulated(n_rows), []
    formula = formula_of(plain)
    for name, shifts in CASES.items():
        data = plain.assign(**{column: plain[column] + shift for column, shift in shifts.items()})
        own, fit = best_time(lambda data=data: fit_with_covariance(formula, data))
        if not r_package("stats"):
            rows.append([name, milliseconds(own), "R is not installed", "", "", ""])
            continue
        for peer, call in PEERS.items():
            seconds, expected = time_in_r(data, formula, "stats", call)
            difference = f"{np.max(np.abs(fit.coef() / expected - 1)):.0e}"
            rows.append([name, milliseconds(own), peer, milliseconds(seconds), f"{seconds / own:.1f}×", difference])
    headers = ["data", "rglm, ms", "peer", "peer, ms", "ratio", "largest relative difference"]
    show(f"Linear models: {n_rows:,} × {COLUMNS}", headers, rows)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000)
