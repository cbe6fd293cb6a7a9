"""A mixed model's log-likelihood at given estimates, by dense algebra that shares no code with rglm or R.

It is slow, and meant for the small data sets of mixed_study.py.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from mixed_cases import Case
from scipy.special import gammaln, log_expit, log_ndtr, logsumexp, xlogy

Estimates = dict[str, Any]
# Each row's log-density, from the linear predictors of the conditional part and the zero part.
Density = Callable[[np.ndarray, np.ndarray], np.ndarray]

# Central differences of the sixth order.
STEPS = 0.02 * np.arange(-3, 4)
FIRST = np.array([-1, 9, -45, 0, 45, -9, 1]) / (60 * 0.02)
SECOND = np.array([2, -27, 270, -490, 270, -27, 2]) / (180 * 0.02**2)


def columns(data: pd.DataFrame, names: list[str]) -> np.ndarray:
    return np.column_stack([np.ones(len(data)) if name == "(Intercept)" else data[name] for name in names])


def fixed_design(data: pd.DataFrame, formula: str) -> np.ndarray:
    fixed = formula.partition("~")[2].partition("(")[0]
    return columns(data, ["(Intercept)", *(name for name in ("x1", "x2") if name in fixed)])


def random_design(data: pd.DataFrame, estimates: Estimates, part: str) -> np.ndarray:
    """The matrix that turns independent standard normal variables into each row's random effect."""
    blocks = [np.empty((len(data), 0))]
    for term in estimates["covariances"]:
        values = columns(data, term["columns"]) * (term["part"] == part)
        sizes = np.abs(columns(data, term["columns"])).max(axis=0)
        covariance = np.reshape(term["matrix"], (len(sizes), -1)).astype(float) * np.outer(sizes, sizes)
        variances, axes = np.linalg.eigh(covariance)
        loadings = values / sizes @ axes * np.sqrt(np.maximum(variances, 0))
        levels = data.groupby(term["group"].split(":")).ngroup().to_numpy()
        blocks += [loadings * (levels == level)[:, None] for level in range(levels.max() + 1)]
    return np.hstack(blocks)


def gaussian_value(residuals: np.ndarray, z: np.ndarray, variances: np.ndarray, x: np.ndarray | None) -> float:
    """Exact. With ``x``, it is the restricted log-likelihood."""
    root = np.linalg.qr(np.vstack([z.T, np.diag(np.sqrt(variances))]), mode="r").T
    value = -np.log(np.abs(np.diag(root))).sum() - np.sum(np.linalg.solve(root, residuals) ** 2) / 2
    if x is not None:
        value -= np.log(np.abs(np.diag(np.linalg.qr(np.linalg.solve(root, x), mode="r")))).sum()
    return value - (len(z) - (0 if x is None else x.shape[1])) * math.log(2 * math.pi) / 2


def log_complement(log_p: np.ndarray) -> np.ndarray:
    return np.where(log_p < -1, np.log1p(-np.exp(log_p)), np.log(-np.expm1(log_p)))


def continued_log(eta: np.ndarray) -> np.ndarray:
    """Below 0.01 it goes on as a steep parabola, which leads a search back to where a square root is positive."""
    short = np.minimum(eta / 0.01 - 1, 0)
    return np.log(np.maximum(eta, 0.01)) + short - short**2 / 2


def log_binary(link: str, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if link == "cloglog":
        return log_complement(-np.exp(eta)), -np.exp(eta)
    log_cdf = log_expit if link == "logit" else log_ndtr
    return log_cdf(eta), log_cdf(-eta)


def log_count(y: np.ndarray, mean: np.ndarray, size: np.ndarray | None) -> np.ndarray:
    """Poisson, or negative binomial in a form that stays exact as the size grows without limit."""
    if size is None:
        return xlogy(y, mean) - mean - gammaln(y + 1)
    large = np.maximum(size, 1e3)
    stirling = (large + y - 0.5) * np.log1p(y / large) - y - y / (12 * large * (large + y))
    rising = np.where(size > 1e3, stirling, gammaln(size + y) - gammaln(size) - y * np.log(size))
    return rising + xlogy(y, mean) - (size + y) * np.log1p(mean / size) - gammaln(y + 1)


def density_of(case: Case, dispersion: np.ndarray) -> Density:
    model, y = case.model, case.data.y.to_numpy()
    trials = case.data.trials.to_numpy() if "cbind" in model.formula else 1

    def conditional(eta: np.ndarray) -> np.ndarray:
        mean = np.exp(eta)
        if model.link == "sqrt":
            return 2 * y * continued_log(eta) - eta**2 - gammaln(y + 1)
        if model.family == "binomial":
            yes, no = log_binary(model.link, eta)
            return y * yes + (trials - y) * no + gammaln(trials + 1) - gammaln(y + 1) - gammaln(trials - y + 1)
        if model.family == "gaussian":
            return -((y - mean) ** 2 / dispersion + np.log(2 * np.pi * dispersion)) / 2
        if model.family == "Gamma":
            return dispersion * (np.log(dispersion * y) - eta - y / mean) - np.log(y) - gammaln(dispersion)
        if model.family == "beta_family":
            a, b = dispersion * np.exp(log_binary("logit", eta))
            return (a - 1) * np.log(y) + (b - 1) * np.log1p(-y) + gammaln(a + b) - gammaln(a) - gammaln(b)
        size = None if "poisson" in model.family else mean / dispersion if model.family == "nbinom1" else dispersion
        if model.family.startswith("truncated"):
            return np.where(y > 0, log_count(y, mean, size) - log_complement(log_count(0 * y, mean, size)), -np.inf)
        return log_count(y, mean, size)

    def inflated(eta: np.ndarray, zero: np.ndarray) -> np.ndarray:
        return np.logaddexp(np.where(y == 0, log_expit(zero), -np.inf), log_expit(-zero) + conditional(eta))

    return (lambda eta, zero: conditional(eta)) if model.zero == "~0" else inflated


def expected_weights(case: Case, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
    model, mean = case.model, np.exp(eta)
    if model.family == "binomial":
        yes, no = log_binary(model.link, eta)
        slope = {"logit": yes + no, "probit": -(eta**2 + np.log(2 * np.pi)) / 2, "cloglog": eta - mean}[model.link]
        return np.exp(2 * slope - yes - no) * (case.data.trials.to_numpy() if "cbind" in model.formula else 1)
    if model.link == "sqrt":
        return np.full(len(eta), 4.0)
    weights = {"poisson": mean, "nbinom2": mean / (1 + mean / dispersion), "Gamma": dispersion, "gaussian": mean**2}
    return weights[model.family]


def find_mode(
    density: Density, fixed: np.ndarray, z: np.ndarray, u: np.ndarray, *, has_edge: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """A mode of the standardised effects, from ``u``, and the observed information. The parts lie along axis 0."""

    def objective(u: np.ndarray) -> float:
        return density(*(fixed + z @ u)).sum() - u @ u / 2

    for _ in range(200):
        eta, zero = fixed + z @ u
        # The differences must not reach across the edge at 0.
        unit = np.clip(np.abs(eta), 0.01, 1) if has_edge else np.ones(len(eta))
        shifts, directions = np.outer(STEPS, unit), ((1, 0), (0, 1), (1, 1))
        along = np.array([[density(eta + a * h, zero + b * h) for h in shifts] for a, b in directions])
        first, (own, zeros, both) = FIRST @ along[:2] / unit, SECOND @ along / unit**2
        second = np.array([[own, (both - own - zeros) / 2], [(both - own - zeros) / 2, zeros]])
        gradient = np.einsum("ai,aij->j", first, z) - u
        information = np.eye(len(u)) - sum(z[a].T * second[a, b] @ z[b] for a in range(2) for b in range(2))
        curvatures, axes = np.linalg.eigh(information)
        step = axes @ (axes.T @ gradient / np.maximum(np.abs(curvatures), 1e-3))
        if not gradient @ step > 1e-17:
            break
        floor = objective(u) - 1e-10
        u = u + next((step / 2**k for k in range(60) if objective(u + step / 2**k) >= floor), 0)
    return u, information


def higher_point(density: Density, fixed: np.ndarray, z: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Each effect in turn moved to its best place on a grid. Under zero inflation it can have a second mode."""
    for unit in np.eye(len(u)):
        points = [u, *(u + (place - u @ unit) * unit for place in np.linspace(-4, 4, 33))]
        u = points[np.nanargmax([density(*(fixed + z @ at)).sum() - at @ at / 2 for at in points])]
    return u


def quadrature(density: Density, eta: np.ndarray, z: np.ndarray, u: np.ndarray, spread: np.ndarray, n: int) -> float:
    """Adaptive Gauss-Hermite quadrature, for one scalar term whose variance is not 0."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(n)
    points = u + nodes[:, None] * spread
    values = np.array([density(eta + z @ at, eta) @ (z != 0) - at**2 / 2 for at in points])
    terms = values + (np.log(weights / math.sqrt(2 * math.pi)) + nodes**2 / 2)[:, None]
    return np.sum(logsumexp(terms, axis=0) + np.log(spread))


def value_with_scale(case: Case, eta: np.ndarray) -> float:
    """lme4's measure of fit for a family with a scale: -1/2 of the family's AIC, at the deviance over the rows."""
    y, mean = case.data.y.to_numpy(), np.exp(eta)
    gamma = case.model.family == "Gamma"
    dispersion = 1 / np.mean(2 * (y / mean - 1 - np.log(y / mean))) if gamma else np.mean((y - mean) ** 2)
    return density_of(case, dispersion)(eta, eta).sum() - 1


def log_likelihood(case: Case, estimates: Estimates) -> float:
    """The model's own criterion: exact, Laplace's with the information that its fitter uses, or quadrature."""
    model, data = case.model, case.data

    def predictor(part: str, formula: str) -> np.ndarray:
        # An aliased coefficient counts as 0.
        values = np.nan_to_num(np.array(estimates.get(part, []), float))
        return fixed_design(data, formula) @ values if len(values) else np.zeros(len(data))

    fixed = np.array([predictor("cond", model.formula), predictor("zi", model.zero)])
    z = np.array([random_design(data, estimates, part) for part in ("cond", "zi")])
    dispersion = np.exp(np.clip(predictor("disp", model.dispersion), -200, 200)) * (estimates.get("theta") or 1)
    if model.family == "gaussian" and model.link == "identity":
        variances = dispersion * estimates.get("sigma", 1) ** 2
        x = fixed_design(data, model.formula) if model.reml else None
        return gaussian_value(data.y.to_numpy() - fixed[0], z[0], variances, x)
    has_scale = model.fitter == "glmer" and model.family in ("Gamma", "gaussian")
    if has_scale:
        z /= estimates["sigma"]
    density = density_of(case, dispersion)
    u, information = find_mode(density, fixed, z, np.zeros(z.shape[2]), has_edge=model.link == "sqrt")
    if model.zero != "~0":
        u, information = find_mode(density, fixed, z, higher_point(density, fixed, z, u))
    eta, zero = fixed + z @ u
    if model.fitter != "glmmTMB":
        information = np.eye(len(u)) + z[0].T * expected_weights(case, eta, dispersion) @ z[0]
    if model.points > 1 and z.any():
        return quadrature(density, fixed[0], z[0], u, np.diag(information) ** -0.5, model.points)
    at_mode = value_with_scale(case, eta) if has_scale else density(eta, zero).sum()
    return at_mode - u @ u / 2 - np.log(np.linalg.eigvalsh(information)).sum() / 2
