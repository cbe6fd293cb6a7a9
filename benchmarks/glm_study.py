"""How often glm reaches the optimum of a hard problem: on a boundary, with a skewed response, or without an intercept.

    python benchmarks/glm_study.py [--cases 1000] [--seed 0] [--method irls] [--list]

Prints a Markdown table, and exits with 1 if a fit is called converged above the optimum, or if fewer than 99% reach
it. The judge is SciPy's SLSQP on deviances written here, which share no code with rglm. docs/glm.md has the method.
"""

from __future__ import annotations

import argparse
import sys
import warnings
from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special
from scipy.optimize import minimize
from tabulate import tabulate

import rglm

Array = NDArray[np.float64]

TOLERANCE = 1e-6  # of the deviance
OUTCOMES = ("at the optimum", "converged above it", "not converged", "refused")
# The inverse link and its slope.
LINKS = {
    "identity": (lambda eta: eta, np.ones_like),
    "log": (np.exp, np.exp),
    "sqrt": (np.square, lambda eta: 2 * eta),
    "inverse": (lambda eta: 1 / eta, lambda eta: -(eta**-2.0)),
    "1/mu^2": (lambda eta: eta**-0.5, lambda eta: -0.5 * eta**-1.5),
    "logit": (special.expit, lambda eta: special.expit(eta) * special.expit(-eta)),
    "probit": (special.ndtr, lambda eta: np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi)),
    "cloglog": (lambda eta: -np.expm1(-np.exp(eta)), lambda eta: np.exp(eta - np.exp(eta))),
    "cauchit": (lambda eta: np.arctan2(1, -eta) / np.pi, lambda eta: 1 / (np.pi * (1 + eta**2))),
}
THETA = 1.5
# Half the unit deviance, and the variance.
FAMILIES = {
    "binomial": (lambda y, mu: special.rel_entr(y, mu) + special.rel_entr(1 - y, 1 - mu), lambda mu: mu * (1 - mu)),
    "poisson": (special.kl_div, lambda mu: mu),
    "negative.binomial": (
        lambda y, mu: special.rel_entr(y, mu) - special.rel_entr(y + THETA, mu + THETA),
        lambda mu: mu + mu**2 / THETA,
    ),
    "Gamma": (lambda y, mu: y / mu - 1 - np.log(y / mu), np.square),
    "inverse.gaussian": (lambda y, mu: (y / mu - 1) ** 2 / (2 * y), lambda mu: mu**3),
    "gaussian": (lambda y, mu: (y - mu) ** 2 / 2, np.ones_like),
}
MODELS = [
    (family, link)
    for family, links in {
        "binomial": ("log", "identity", "logit", "probit", "cloglog", "cauchit"),
        "poisson": ("identity", "sqrt", "log"),
        "negative.binomial": ("identity", "sqrt"),
        "Gamma": ("log", "inverse", "identity"),
        "inverse.gaussian": ("1/mu^2", "inverse", "log"),
        "gaussian": ("log", "inverse", "sqrt"),
    }.items()
    for link in links
]


@dataclass
class Case:
    family: str
    link: str
    X: Array
    y: Array
    truth: Array

    @property
    def family_text(self) -> str:
        return f"{self.family}({f'{THETA}, ' * (self.family == 'negative.binomial')}link='{self.link}')"

    @property
    def limits(self) -> tuple[float, float]:
        """Of the linear predictor."""
        if self.family == "binomial":
            return {"log": (-np.inf, 0.0), "identity": (0.0, 1.0)}.get(self.link, (-np.inf, np.inf))
        unbounded = self.link == "log" or (self.family, self.link) == ("gaussian", "inverse")
        return -np.inf if unbounded else 0.0, np.inf

    def deviance(self, coefficients: Array) -> tuple[float, Array]:
        """With its gradient. A linear predictor is held just inside its limits, which SLSQP oversteps."""
        (inverse, slope), (half_deviance, variance) = LINKS[self.link], FAMILIES[self.family]
        eta = np.clip(self.X @ coefficients, self.limits[0] + 1e-14, self.limits[1] - 1e-14)
        mu = np.clip(inverse(eta), 1e-300, 1 - 1e-16) if self.family == "binomial" else inverse(eta)
        return 2 * half_deviance(self.y, mu).sum(), 2 * self.X.T @ ((mu - self.y) * slope(eta) / variance(mu))

    def is_possible(self, coefficients: Array) -> bool:
        eta = self.X @ coefficients
        return bool(eta.min() > self.limits[0] - 1e-12 and eta.max() < self.limits[1] + 1e-12)


def predictor_range(family: str, link: str) -> tuple[float, float]:
    """Of the true linear predictor. It comes close to the limit, where there is one."""
    if family == "binomial":
        return {"log": (-2.5, -0.001), "identity": (0.001, 0.999)}.get(link, (-2.5, 1.5))
    return (-1.0, 2.5) if link == "log" else (0.1, 2.0) if link in ("inverse", "1/mu^2") else (0.02, 3.0)


def draw_response(rng: np.random.Generator, family: str, mu: Array) -> Array:
    if family == "binomial":
        return 1.0 * (rng.random(len(mu)) < mu)
    if family == "poisson":
        return 1.0 * rng.poisson(mu)
    if family == "negative.binomial":
        return 1.0 * rng.negative_binomial(THETA, THETA / (THETA + mu))
    if family == "gaussian":
        return rng.normal(mu, rng.choice([0.3, 1.0]))
    shape = rng.choice([0.15, 0.5, 2.0])
    return np.maximum(rng.gamma(shape, mu / shape), 1e-8) if family == "Gamma" else rng.wald(mu, shape)


def draw_case(seed: int, number: int) -> Case:
    rng, (family, link) = np.random.default_rng([seed, number]), MODELS[number % len(MODELS)]
    n, width = rng.choice([15, 40, 120, 400]), rng.integers(1, 5)
    columns = (rng.uniform(0, 5, n), rng.lognormal(0, 1, n), rng.normal(size=n), 1.0 * (np.arange(n) % 3 == 0))
    X = np.column_stack([columns[k] for k in rng.permutation(4)[:width]])
    slopes, (low, high) = rng.normal(size=width), predictor_range(family, link)
    slopes *= (high - low) / np.ptp(X @ slopes)
    truth = np.append(low - (X @ slopes).min(), slopes)
    # A column that is only near a constant leaves a model without an intercept, in which the truth is still possible.
    first = np.ones(n) if rng.random() < 0.7 else rng.uniform(0.3, 1.0, n)
    X = np.column_stack([np.ones(n), X]) * first[:, None]
    return Case(family, link, X, draw_response(rng, family, LINKS[link][0](X @ truth)), truth)


def lowest_deviance(case: Case, starts: list[Array]) -> float:
    """The best that SLSQP finds from any start, with every row's linear predictor held within its limits."""
    sides = [(sign, limit) for sign, limit in zip((1, -1), case.limits, strict=True) if np.isfinite(limit)]
    constraints = [
        {"type": "ineq", "fun": lambda b, s=sign, at=limit: s * (case.X @ b - at), "jac": lambda b, s=sign: s * case.X}
        for sign, limit in sides
    ]
    options, lowest = {"ftol": 1e-12, "maxiter": 200}, np.inf
    for start in starts:
        found = minimize(case.deviance, start, jac=True, method="SLSQP", constraints=constraints, options=options).x
        if case.is_possible(found):
            lowest = np.fmin(lowest, case.deviance(found)[0])
    return float(lowest)


def judge(case: Case, method: str) -> tuple[str, str]:
    """The outcome, and its figures."""
    try:
        fit = rglm.glm_fit(case.X, case.y, case.family_text, method=method)
    except rglm.RglmError as error:
        return "refused", str(error)
    estimates = np.nan_to_num(fit.coef().to_numpy())
    deviance = case.deviance(estimates)[0] if case.is_possible(estimates) else np.inf
    constant = np.linalg.lstsq(case.X, np.full(len(case.y), np.mean(case.X @ case.truth)), rcond=None)[0]
    lowest = lowest_deviance(case, [case.truth, constant, estimates])
    figures = f"deviance {deviance:.9g}, judge {lowest:.9g}, {fit.iter} iterations, {[n[:30] for n in fit.notes]}"
    if any("are separated" in note for note in fit.notes) and deviance < lowest + 1e-4:
        return "at the optimum", figures  # no finite estimate attains it, and the fit says so
    if not fit.converged:
        return "not converged", figures
    return "at the optimum" if deviance <= lowest + TOLERANCE * (lowest + 0.1) else "converged above it", figures


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--method", choices=("irls", "newton"), default="irls")
    parser.add_argument("--list", action="store_true", help="print each case that misses the optimum")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    for number in range(options.cases):
        case = draw_case(options.seed, number)
        outcome, figures = judge(case, options.method)
        counts[case.family][outcome] += 1
        if options.list and outcome != OUTCOMES[0]:
            print(f"{number} {case.family_text} {case.X.shape}: {outcome}: {figures}")
    total = counts["all"] = sum(counts.values(), Counter())
    table = [[name, *(count[outcome] for outcome in OUTCOMES)] for name, count in counts.items()]
    print(tabulate(table, ["family", *OUTCOMES], tablefmt="github"))
    return int(total["converged above it"] > 0 or total["at the optimum"] < 0.99 * options.cases)


if __name__ == "__main__":
    sys.exit(main())
