"""Time and peak memory of lmer and glmer as the rows and the groups grow, each fit in a process of its own. Linux only.

python benchmarks/mixed_scaling.py [--scale 0.1]

Exits with 1 if a fit does not converge, or if a process peaks above 1 GB.
"""

from __future__ import annotations

import argparse
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from harness import show
from memory import megabytes
from scipy.special import expit

import rglm

LIMIT_MB = 1000
# Rows, groups, and the outer groups in which they are nested.
SIZES = ((100_000, 1000, 0), (1_000_000, 1000, 0), (100_000, 10_000, 0), (1_000_000, 100_000, 0))
NESTED = ((100_000, 10_000, 1000), (1_000_000, 100_000, 10_000))


def simulate(fitter: str, rows: int, groups: int, outer: int) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    x, g = rng.standard_normal((3, rows)).T, rng.integers(groups, size=rows)
    data = pd.DataFrame(x, columns=["x1", "x2", "x3"]).assign(g=g)
    effect = x @ [0.5, -0.3, 0.1] + rng.normal(0, 0.7, groups)[g]
    if outer:
        data["g"], data["outer"] = np.divmod(g, outer)
        effect += rng.normal(0, 0.5, outer)[g % outer]
    return data.assign(y=rng.normal(effect) if fitter == "lmer" else rng.binomial(1, expit(effect)))


def measure(fitter: str, rows: int, groups: int, outer: int) -> None:
    formula = f"y ~ x1 + x2 + x3 + (1 | {'outer / g' if outer else 'g'})"

    def fit_to(data: pd.DataFrame) -> bool:
        fit = rglm.lmer(formula, data) if fitter == "lmer" else rglm.glmer(formula, data, "binomial")
        return fit.converged and np.isfinite(fit.vcov()).all(axis=None)

    fit_to(simulate(fitter, 1000, 50, 10 * bool(outer)))  # imports what a first fit imports
    data = simulate(fitter, rows, groups, outer)
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak of making the data
    before, start = megabytes("VmRSS"), time.perf_counter()
    if not fit_to(data):
        sys.exit("The fit did not converge.")
    print(time.perf_counter() - start, before, megabytes("VmHWM"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scale", type=float, default=1, help="multiplies the rows and the groups")
    parser.add_argument("--case", nargs=4, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.case:
        return measure(options.case[0], *map(int, options.case[1:]))
    table, peaks = [], []
    for fitter in ("lmer", "glmer"):
        for size in SIZES + NESTED:
            rows, groups, outer = (round(count * options.scale) for count in size)
            command = [sys.executable, __file__, "--case", fitter, *map(str, (rows, groups, outer))]
            seconds, before, peak = map(float, subprocess.check_output(command).split())
            levels = f"{groups:,} in {outer:,}" if outer else f"{groups:,}"
            table.append(
                [f"`{fitter}`", f"{rows:,}", levels, f"{seconds:.3f}", f"{peak - before:,.0f}", f"{peak:,.0f}"]
            )
            peaks.append(peak)
    headers = ["fitter", "rows", "groups", "seconds", "rise of the peak, MB", "peak of the process, MB"]
    show("Mixed models as they grow: three predictors; `glmer` is logistic", headers, table)
    return sys.exit(f"A process peaked above {LIMIT_MB:,} MB." if max(peaks) > LIMIT_MB else 0)


if __name__ == "__main__":
    main()
