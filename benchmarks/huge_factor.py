"""One factor of many levels: a Poisson fit beside glum and pyfixest, and the peak memory of a summary.

python benchmarks/huge_factor.py [--scale 0.1]
"""

from __future__ import annotations

import argparse
import multiprocessing
import resource
import sys
import time
import warnings

import numpy as np
import pandas as pd
from harness import Timing, best_time, python_package
from tabulate import tabulate

import rglm

ROWS, TIMED_LEVELS, MOST_LEVELS = 500_000, 5_000, 50_000
NUMERIC = [f"x{j}" for j in range(5)]
SLOPES = f"y ~ {' + '.join(NUMERIC)}"


def make_data(rows: int, levels: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    data, level = pd.DataFrame({name: rng.normal(size=rows) for name in NUMERIC}), rng.integers(0, levels, rows)
    mean = np.exp(0.5 + 0.1 * data.sum(axis=1) + rng.normal(0, 0.3, levels)[level])
    return data.assign(g=pd.Categorical(level), y=rng.poisson(mean * rng.gamma(5, 1 / 5, rows)))


def by_rglm(data: pd.DataFrame) -> float:
    return rglm.glm(f"{SLOPES} + g", data, "poisson").coef()["x0"]


def by_glum(data: pd.DataFrame) -> float:
    from glum import GeneralizedLinearRegressor

    model = GeneralizedLinearRegressor(family="poisson", alpha=0, drop_first=True)
    return model.fit(data[[*NUMERIC, "g"]], data["y"]).coef_[0]


def by_pyfixest(data: pd.DataFrame) -> float:
    from pyfixest import fepois

    return fepois(f"{SLOPES} | g", data, vcov="iid").coef()["x0"]


def timings(data: pd.DataFrame) -> dict[str, Timing]:
    found = {"rglm": best_time(lambda: by_rglm(data))}
    for name, fit in (("glum", by_glum), ("pyfixest", by_pyfixest)):
        if version := python_package(name):
            fit(make_data(2000, 20))  # imports, and compiles what is compiled on first use
            start = time.perf_counter()
            slope = fit(data)
            found[f"{name} {version}"] = Timing(time.perf_counter() - start, slope)
    return found


def peak_megabytes() -> float:
    """Of this process. On Linux ``ru_maxrss`` would start from the parent's."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024 / 1e6


def summarise(fitter: str, rows: int, levels: int) -> tuple[str, float, float, float]:
    warnings.simplefilter("ignore", rglm.RglmWarning)  # some levels have only zeros
    data, options = make_data(rows, levels), {"family": "poisson"} if fitter == "glm" else {}
    start = time.perf_counter()
    fit = getattr(rglm, fitter)(f"{SLOPES} + g", data, **options)
    fitted = time.perf_counter()
    str(fit.summary())
    return fitter, fitted - start, time.perf_counter() - fitted, peak_megabytes()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="the share of the rows and levels to use")
    scale = parser.parse_args().scale
    rows, timed, most = (round(scale * size) for size in (ROWS, TIMED_LEVELS, MOST_LEVELS))

    found = timings(make_data(rows, timed))
    own = found["rglm"]
    table = [(name, t.seconds, t.seconds / own.seconds, abs(t.result / own.result - 1)) for name, t in found.items()]
    print(f"Poisson, {rows:,} rows, 5 numeric columns and {timed:,} levels\n")
    print(tabulate(table, ["", "seconds", "times rglm's", "relative gap in a slope"], "github", floatfmt=".3g"))

    # A process for each fitter, so that each peak is its own.
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        peaks = [pool.apply(summarise, (fitter, rows, most)) for fitter in ("glm", "glm_nb", "lm")]
    print(f"\nThe same with {most:,} levels\n")
    print(tabulate(peaks, ["", "first fit (s)", "summary (s)", "peak of the process (MB)"], "github", floatfmt=".3g"))


if __name__ == "__main__":
    main()
