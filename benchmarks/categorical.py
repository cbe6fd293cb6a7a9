"""Time polr and multinom, from a formula to vcov(), beside their peers, and check that the estimates agree.

An argument sets the number of rows.
"""

from __future__ import annotations

import sys

import numpy as np
import pandas as pd
from harness import Timing, best_time, milliseconds, python_package, r_package, show, time_in_r

import rglm

COLUMNS, LEVELS = 10, 5
# Peers stop at their own default tolerances. Further off than this many standard errors, one is marked with †.
TOLERANCE = 0.25

ORDINAL_PEERS = {
    "ordinal::clm": "{m <- clm(f, data = d); vcov(m); c(m$beta, m$alpha)}",
    "MASS::polr": "{m <- polr(f, d, Hess = TRUE); vcov(m); c(coef(m), m$zeta)}",
}
MULTINOMIAL_PEERS = {"nnet::multinom": "{m <- multinom(f, d, trace = FALSE); t(coef(m))}"}


def simulate(rows: int, *, ordered: bool) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    x = rng.standard_normal((COLUMNS, rows)).T
    if ordered:
        latent = x @ rng.normal(0, 0.3, COLUMNS) + rng.logistic(size=rows)
        codes = np.digitize(latent, np.linspace(-1.5, 1.5, LEVELS - 1))
    else:
        codes = (x @ rng.normal(0, 0.3, (COLUMNS, LEVELS)) + rng.gumbel(size=(rows, LEVELS))).argmax(axis=1)
    y = pd.Categorical.from_codes(codes, [f"level{k}" for k in range(LEVELS)], ordered=ordered)
    return pd.DataFrame(x, columns=[f"x{j}" for j in range(COLUMNS)]).assign(y=y)


def time_scikit_learn(data: pd.DataFrame) -> Timing:
    from sklearn.linear_model import LogisticRegression

    x, y = np.ascontiguousarray(data.drop(columns="y")), data["y"].cat.codes.to_numpy()
    seconds, model = best_time(lambda: LogisticRegression(C=np.inf).fit(x, y))
    coefficients = np.column_stack([model.intercept_, model.coef_])
    return Timing(seconds, (coefficients[1:] - coefficients[0]).ravel())


def compare(rows: int, *, ordered: bool) -> tuple[list[list[str]], bool]:
    """The rows of the table, and whether some peer confirms the estimates."""
    data, fitter = simulate(rows, ordered=ordered), rglm.polr if ordered else rglm.multinom
    own, covariance = best_time(lambda: fitter("y ~ .", data).vcov())
    fit = fitter("y ~ .", data)
    estimates = np.r_[fit.coef(), fit.zeta] if ordered else fit.coef().to_numpy().ravel()
    timings = {
        name: time_in_r(data, "y ~ .", package, call) if r_package(package := name.partition(":")[0]) else None
        for name, call in (ORDINAL_PEERS if ordered else MULTINOMIAL_PEERS).items()
    }
    if not ordered:
        timings["scikit-learn"] = time_scikit_learn(data) if python_package("scikit-learn") else None
    table, agreed = [[f"rglm.{fitter.__name__}", milliseconds(own), "", ""]], not any(timings.values())
    for name, timing in timings.items():
        if timing is None:
            table.append([name, "not installed", "", ""])
            continue
        gap = np.max(np.abs(timing.result - estimates) / np.sqrt(np.diag(covariance)))
        agreed |= bool(gap < TOLERANCE)
        name += "†" * (not gap < TOLERANCE)
        table.append([name, milliseconds(timing.seconds), f"{timing.seconds / own:.1f}×", f"{gap:.0e}"])
    return table, agreed


if __name__ == "__main__":
    rows = int(sys.argv[1]) if len(sys.argv) > 1 else 200_000
    tables, agreements = zip(*(compare(rows, ordered=ordered) for ordered in (True, False)), strict=True)
    title = f"{LEVELS} levels, {rows:,} × {COLUMNS}; nnet and scikit-learn without a covariance"
    show(title, ["fitter", "ms", "rglm's speed", "largest gap, in standard errors"], [*tables[0], *tables[1]])
    if not all(agreements):
        sys.exit("The estimates disagree.")
