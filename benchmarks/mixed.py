"""Time mixed models, from a formula to vcov(), beside their peers, and check that the log-likelihoods agree.

    python benchmarks/mixed.py [crossed] [logistic] [slopes] [inflated] [insteval] [--no-r] [--scale 0.1]

R's fitters run once each. InstEval is read from lme4, so it needs R even with --no-r.
"""

from __future__ import annotations

import argparse
import io
import subprocess
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from harness import Timing, best_time, milliseconds, python_package, r_package, show, time_in_r
from scipy.special import expit

import rglm

# How far a peer's log-likelihood may lie from rglm's. Their default tolerances leave them short of the optimum.
ABOVE, BELOW = 1e-3, 0.1


class Workload(NamedTuple):
    title: str
    formula: str
    family: str
    data: Callable[[float], pd.DataFrame]
    zero: str = "~0"


def predictors(rng: np.random.Generator, rows: float, columns: int) -> tuple[pd.DataFrame, np.ndarray]:
    """A frame of predictors, and their effect."""
    x = rng.standard_normal((columns, round(rows))).T
    return pd.DataFrame(x, columns=[f"x{j + 1}" for j in range(columns)]), x @ rng.normal(0, 0.3, columns)


def add_factor(rng: np.random.Generator, data: pd.DataFrame, name: str, levels: float) -> np.ndarray:
    """Add a grouping factor, and return two standard normal effects of each row's level."""
    codes = rng.integers(round(levels), size=len(data))
    data[name] = pd.Categorical([f"{name}{code}" for code in codes])
    return rng.standard_normal((2, round(levels)))[:, codes]


def crossed(scale: float) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    data, effect = predictors(rng, 100_000 * scale, 3)
    effect += 0.7 * add_factor(rng, data, "g", 3000 * scale)[0] + 0.5 * add_factor(rng, data, "h", 300 * scale)[0]
    return data.assign(y=rng.normal(effect))


def logistic(scale: float) -> pd.DataFrame:
    rng = np.random.default_rng(2)
    data, effect = predictors(rng, 100_000 * scale, 5)
    effect += 0.7 * add_factor(rng, data, "g", 2000 * scale)[0]
    return data.assign(y=rng.binomial(1, expit(effect - 0.5)))


def slopes(scale: float) -> pd.DataFrame:
    rng = np.random.default_rng(3)
    data, effect = predictors(rng, 20_000 * scale, 3)
    first, second = add_factor(rng, data, "g", 400 * scale)
    effect += 0.7 * first + (0.2 * first + 0.4 * second) * data.x1
    return data.assign(y=rng.binomial(1, expit(effect - 0.5)))


def inflated(scale: float) -> pd.DataFrame:
    rng = np.random.default_rng(4)
    data, effect = predictors(rng, 20_000 * scale, 3)
    effect += 0.5 * add_factor(rng, data, "g", 400 * scale)[0]
    counts = rng.poisson(rng.gamma(2, np.exp(1 + effect) / 2))
    return data.assign(y=counts * (rng.random(len(data)) > expit(0.5 * data.x1 - 1)))


def insteval(scale: float) -> pd.DataFrame:
    text = subprocess.check_output(["Rscript", "-e", "write.csv(lme4::InstEval, row.names = FALSE)"], text=True)
    data = pd.read_csv(io.StringIO(text), usecols=["y", "service", "s", "d", "dept"])
    return (
        data[: round(len(data) * scale)]
        .astype({"s": str, "d": str, "dept": str})
        .astype({"s": "category", "d": "category", "dept": "category"})
    )


WORKLOADS = {
    "crossed": Workload(
        "`lmer`, 100,000 rows, 3,000 × 300 crossed levels", "y ~ x1 + x2 + x3 + (1 | g) + (1 | h)", "gaussian", crossed
    ),
    "logistic": Workload(
        "logistic, 100,000 × 5, 2,000 groups", "y ~ x1 + x2 + x3 + x4 + x5 + (1 | g)", "binomial", logistic
    ),
    "slopes": Workload(
        "logistic, 20,000 × 3, 400 correlated slopes", "y ~ x1 + x2 + x3 + (1 + x1 | g)", "binomial", slopes
    ),
    "inflated": Workload(
        "zero-inflated negative binomial, 20,000 × 3, 400 groups",
        "y ~ x1 + x2 + x3 + (1 | g)",
        "nbinom2",
        inflated,
        zero="~x1",
    ),
    "insteval": Workload(
        "`lmer`, InstEval: 73,421 rows, 2,972 × 1,128 × 14 levels",
        "y ~ service + (1 | s) + (1 | d) + (1 | dept)",
        "gaussian",
        insteval,
    ),
}


def fit_rglm(work: Workload, data: pd.DataFrame) -> Any:
    if work.zero != "~0":
        fit = rglm.glmmTMB(work.formula, data, work.family, ziformula=work.zero)
    else:
        fit = (
            rglm.lmer(work.formula, data) if work.family == "gaussian" else rglm.glmer(work.formula, data, work.family)
        )
    fit.vcov()
    return fit.logLik()


def fit_glmm(work: Workload, data: pd.DataFrame) -> Any:
    import glmm

    # The covariance comes with the fit. Satterthwaite's degrees of freedom are work that the others do not do.
    return glmm.fit(data, work.formula, work.family, satterthwaite=False).loglik


def fit_mixedlm(work: Workload, data: pd.DataFrame) -> Any:
    import mixedlm

    if work.family == "gaussian":
        fit = mixedlm.lmer(work.formula, data)
    else:
        fit = mixedlm.glmer(work.formula, data, mixedlm.families.Binomial())
    fit.vcov()
    return fit.logLik().value


def r_calls(work: Workload) -> dict[str, str]:
    linear = work.family == "gaussian"
    calls = {"glmmTMB": f"glmmTMB({work.formula}, d, {work.family}, {work.zero}, REML = {str(linear).upper()})"}
    if work.zero == "~0":
        calls["lme4"] = f"lmer({work.formula}, d)" if linear else f"glmer({work.formula}, d, {work.family})"
    return calls


def time_peers(work: Workload, data: pd.DataFrame, *, with_r: bool) -> dict[str, Timing | None]:
    timings: dict[str, Timing | None] = {}
    # Neither Python peer has a zero part.
    for name, fit in {"glmm": fit_glmm, "mixedlm": fit_mixedlm}.items() if work.zero == "~0" else ():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            timings[name] = best_time(lambda fit=fit: fit(work, data)) if python_package(name) else None
    for name, call in r_calls(work).items() if with_r else ():
        timed = f"{{m <- {call}; vcov(m); logLik(m)}}"
        try:
            timings[name] = time_in_r(data, "y ~ 1", name, timed, once=True) if r_package(name) else None
        except subprocess.CalledProcessError:
            timings[name] = None
    return timings


def compare(work: Workload, scale: float, *, with_r: bool) -> bool:
    """Print a workload's table, and say whether every peer agrees."""
    data = work.data(scale)
    own, value = best_time(lambda: float(fit_rglm(work, data)))
    table, agreed = [["rglm", milliseconds(own), "", ""]], True
    for name, timing in time_peers(work, data, with_r=with_r).items():
        if timing is None:
            table.append([name, "failed, or not installed", "", ""])
            continue
        gap = np.asarray(timing.result).item() - value
        agreed &= -BELOW < gap < ABOVE
        table.append([name, milliseconds(timing.seconds), f"{timing.seconds / own:.1f}×", f"{gap:+.0e}"])
    title = work.title if scale == 1 else f"{work.title}; scaled by {scale}"
    show(title, ["fitter", "ms", "rglm's speed", "log-likelihood less rglm's"], table)
    return agreed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("workloads", nargs="*", help=f"any of {', '.join(WORKLOADS)}; by default all")
    parser.add_argument("--no-r", action="store_true", help="leave out lme4 and glmmTMB, which take minutes")
    parser.add_argument("--scale", type=float, default=1, help="multiplies the rows and the groups")
    options = parser.parse_args()
    if unknown := set(options.workloads) - set(WORKLOADS):
        parser.error(f"no workload is called {', '.join(sorted(unknown))}")
    agreements = []
    for name in options.workloads or WORKLOADS:
        if name == "insteval" and not r_package("lme4"):
            print("\nInstEval is left out: it needs R with lme4.")
        else:
            agreements.append(compare(WORKLOADS[name], options.scale, with_r=not options.no_r))
    if not all(agreements):
        sys.exit("The log-likelihoods disagree.")


if __name__ == "__main__":
    main()
