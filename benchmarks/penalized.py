"""Time rglm's glmnet beside R's, on the same numbers, and compare the objectives that they reach.

    python benchmarks/penalized.py [--repeats 5] [--only tall]

rglm is timed from a formula and a DataFrame, R from a ready matrix. Both run at their default tolerance, and the time
is the median after one warm-up. R is left out where Rscript or its glmnet package is missing.
"""

from __future__ import annotations

import argparse
import os
import platform
import shutil
import statistics
import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from tabulate import tabulate

import rglm
from rglm.engine import native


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

R_SCRIPT = """
suppressMessages(library(glmnet))
given <- commandArgs(TRUE)
read <- function(name) { path <- file.path(given[1], name); readBin(path, "double", file.size(path) / 8) }
y <- read("y"); x <- matrix(read("x"), length(y)); lambda <- read("lambda")
seconds <- numeric()
for (run in 0:as.integer(given[3])) {
  seconds <- c(seconds, system.time(fit <- glmnet(x, y, family = given[2], lambda = lambda))[["elapsed"]])
}
writeBin(c(median(seconds[-1]), as.matrix(coef(fit))), file.path(given[1], "result"))
"""


def r_version() -> str | None:
    if shutil.which("Rscript") is None:
        return None
    command = ["Rscript", "-e", 'cat(format(packageVersion("glmnet")))']
    done = subprocess.run(command, capture_output=True, text=True)
    return done.stdout if done.returncode == 0 else None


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


def run_rglm(x: np.ndarray, y: np.ndarray, case: Case, repeats: int) -> tuple[float, np.ndarray, np.ndarray]:
    data = pd.DataFrame(x, columns=[f"x{j}" for j in range(case.columns)]).assign(y=y)
    seconds = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        fit = rglm.glmnet("y ~ .", data, case.family, lambda_=case.lambdas)
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds[1:]), np.asarray(fit.lambda_), fit.coef().to_numpy()


def run_r(x: np.ndarray, y: np.ndarray, family: str, lambdas: np.ndarray, repeats: int) -> tuple[float, np.ndarray]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for file, values in {"x": x.T, "y": y, "lambda": lambdas}.items():
            values.tofile(folder / file)
        (folder / "run.R").write_text(R_SCRIPT)
        subprocess.run(["Rscript", folder / "run.R", folder, family, str(repeats)], check=True)
        result = np.fromfile(folder / "result")
    return result[0], result[1:].reshape(-1, x.shape[1] + 1).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--only", choices=CASES, action="append")
    options = parser.parse_args()
    version, table = r_version(), []
    for name in options.only or CASES:
        case = CASES[name]
        x, y = simulate(case)
        ours, lambdas, coef = run_rglm(x, y, case, options.repeats)
        row = [f"{case.rows:,} × {case.columns:,}", case.family, len(lambdas), f"{1000 * ours:,.0f}"]
        if version:
            theirs, their_coef = run_r(x, y, case.family, lambdas, options.repeats)
            reached = their_coef.shape[1]
            both = [objectives(x, y, case.family, lambdas[:reached], b[:, :reached]) for b in (coef, their_coef)]
            excess = both[0] / both[1] - 1
            row += [f"{1000 * theirs:,.0f}", f"{theirs / ours:.1f}", f"{excess.min():+.0e} to {excess.max():+.0e}"]
        table.append(row)
    headers = ["lasso path", "family", "λ", "rglm (ms)", "R glmnet (ms)", "R / rglm", "objective: rglm / R − 1"]
    print(tabulate(table, headers[: len(table[0])], tablefmt="github", disable_numparse=True))
    print(f"\n{platform.machine()}, {os.cpu_count()} cores; {native.kernel} kernel on {native.threads} threads.")
    print(f"R's glmnet {version}." if version else "Left out: R's glmnet, as Rscript or that package was not found.")


if __name__ == "__main__":
    main()
