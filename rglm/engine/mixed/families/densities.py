"""Log-densities, constants included, with their derivatives in the linear predictor (e) and the log dispersion (t).

A log dispersion may be one number, and so may any part of a result.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.counts.likelihoods import BINARY_LINKS, LogProb, binary_outcomes, count_density
from rglm.engine.mixed.families.log_gamma import HALF_LOG_TWO_PI, rising, stirling_remainder
from rglm.families.densities import log_factorial
from rglm.families.links import Link

# Above this count, the terms in y log y cancel to fewer digits than a search needs.
_LARGE_COUNT = 1e4


def log_mean(link: Link, eta: Array) -> LogProb:
    """log μ, which is NaN where μ is not positive."""
    if link.name == "log":
        return LogProb(eta, 1.0, 0.0)
    mean = link.linkinv(eta)
    slope = link.mu_eta(eta) / mean
    value = np.where(np.logical_and(link.valideta(eta), mean > 0), np.log(mean), np.nan)
    return LogProb(value, slope, slope * (link.curvature(eta) - slope))


def log_chances(link: Link, eta: Any) -> tuple[LogProb, LogProb]:
    """log μ and log(1 - μ). One of them is NaN where μ is no probability."""
    if link.name == "logit":
        excess = np.log1p(np.exp(-np.abs(eta)))
        yes, no = np.minimum(eta, 0) - excess, -np.maximum(eta, 0) - excess
        p, q = np.exp(yes), np.exp(no)
        return LogProb(yes, q, curvature := -p * q), LogProb(no, -p, curvature)
    if link.name in BINARY_LINKS:
        return binary_outcomes(link.name, eta)
    event = log_mean(link, eta)
    return event, event.complement()


def through_link(density: Callable[[Array], LogProb], link: Link, eta: Array) -> LogProb:
    """A function of log μ as one of η."""
    if link.name == "log":
        return density(eta)
    mean = log_mean(link, eta)
    a = density(mean.value)
    return LogProb(a.value, a.e * mean.e, a.ee * mean.e**2 + a.e * mean.ee, a.t, a.et * mean.e, a.tt)


def gaussian(y: Array, link: Link, eta: Array, log_variance: Any) -> LogProb:
    precision, gap = np.exp(-log_variance), y - link.linkinv(eta)
    if link.name == "identity":
        e, ee = precision * gap, -precision
    else:
        slope = np.where(link.valideta(eta), link.mu_eta(eta), np.nan)
        gap = gap + 0 * slope  # NaN outside the link's domain
        e = precision * gap * slope
        ee = e * link.curvature(eta) - precision * slope**2
    half_square = 0.5 * precision * gap * gap
    return LogProb(-half_square - (0.5 * log_variance + HALF_LOG_TWO_PI), e, ee, half_square - 0.5, -e, -half_square)


def gamma(y: Array, log_mu: Array, log_shape: Any) -> LogProb:
    shape, log_y = np.exp(log_shape), np.log(y)
    log_ratio = np.minimum(log_y - log_mu, 300)
    excess, rest = np.expm1(log_ratio), stirling_remainder(shape)
    e, misfit = shape * excess, shape * (log_ratio - excess)
    value = misfit - log_y + (0.5 * log_shape - HALF_LOG_TWO_PI - rest[0])
    return LogProb(value, e, -shape * np.exp(log_ratio), misfit + (0.5 - rest[1]), e, misfit - rest[2])


def beta(y: Array, link: Link, eta: Array, log_precision: Any) -> LogProb:
    yes, no = log_chances(link, eta)
    log_y, log_rest = np.log(y), np.log1p(-y)
    a, b = (np.exp(np.maximum(log_precision + side.value, -700)) for side in (yes, no))
    of_a, of_b, of_sum = map(stirling_remainder, (a, b, np.exp(log_precision)))
    up, down = log_y - yes.value, log_rest - no.value
    misfit, pull = a * up + b * down, a * (up - down)
    on_yes, on_no = 0.5 - of_a[1], 0.5 - of_b[1]
    peak = 0.5 * (log_precision + yes.value + no.value) - HALF_LOG_TWO_PI + of_sum[0] - of_a[0] - of_b[0]
    curvature = pull * (yes.ee + yes.e**2) - a * yes.e * (yes.e - no.e)
    return LogProb(
        misfit + peak - log_y - log_rest,
        (pull + on_yes) * yes.e + on_no * no.e,
        curvature + on_yes * yes.ee + on_no * no.ee - of_a[2] * yes.e**2 - of_b[2] * no.e**2,
        misfit + on_yes + on_no + (of_sum[1] - 0.5),
        (pull - of_a[2]) * yes.e - of_b[2] * no.e,
        misfit + of_sum[2] - of_a[2] - of_b[2],
    )


def _log_factorial(counts: Array) -> Array:
    """Looked up in a table, if that is the shorter."""
    largest = counts.max(initial=0)
    if largest >= len(counts):
        return log_factorial(counts)
    return log_factorial(np.arange(largest + 1.0)).take(counts.astype(np.intp))


def binomial(y: Array, trials: Array | None, link: Link, eta: Array) -> LogProb:
    """``y`` is the proportion of successes."""
    yes, no = log_chances(link, eta)
    successes, failures, constant = y, 1 - y, 0.0
    if trials is not None:
        successes = np.rint(y * trials)
        failures = trials - successes
        whole, first, second = (_log_factorial(counts) for counts in (trials, successes, failures))
        constant = whole - first - second
    value, e, ee = (successes * a + failures * b for a, b in zip(yes[:3], no[:3], strict=True))
    return LogProb(value + constant, e, ee)


def _large_count_value(y: Array, mu: Array, size: Any) -> Array:
    """The log-density at μ = y, less half the deviance."""
    peak, gap = -0.5 * np.log(y) - HALF_LOG_TWO_PI - stirling_remainder(y)[0], y - mu
    if size is None:
        return peak - y * np.log1p(gap / mu) + gap
    peak += stirling_remainder(y + size)[0] - stirling_remainder(size)[0] - 0.5 * np.log1p(y / size)
    return peak - y * np.log1p(size * gap / (mu * (y + size))) + size * np.log1p(gap / (mu + size))


def counts(y: Array, log_mu: Array, log_size: Any, *, truncated: bool = False) -> LogProb:
    """Negative binomial with the variance μ + μ² / size, or Poisson if ``log_size`` is None."""
    size: Any = None if log_size is None else np.exp(log_size)
    zero, per_count = count_density(log_mu, math.inf if size is None else size)
    value, e = zero.value + y * per_count.value, zero.e + y * per_count.e
    if size is None:
        density = LogProb(value - _log_factorial(y), e, zero.ee)
    else:
        own = rising(y, size)
        both = y * per_count.et
        value += own[0] - _log_factorial(y)
        t, tt = zero.t + y * per_count.t + own[1], zero.tt - both + own[2]
        density = LogProb(value, e, zero.ee - both, t, zero.et + both, tt)
    if y.max(initial=0) > _LARGE_COUNT:
        large = (y > _LARGE_COUNT) & (np.abs(np.log(y) - log_mu) < 10)
        density.value[large] = _large_count_value(
            y[large], np.exp(log_mu[large]), size[large] if np.ndim(size) else size
        )
    return density.plus(-1, zero.complement()) if truncated else density


def linear_counts(y: Array, log_mu: Array, log_dispersion: Any) -> LogProb:
    """Negative binomial with the variance μ (1 + dispersion), and so the size μ / dispersion."""
    log_mu = np.clip(log_mu, -300, 300)
    a = counts(y, log_mu, log_mu - log_dispersion)
    return LogProb(a.value, a.e + a.t, a.ee + 2 * a.et + a.tt, -a.t, -a.et - a.tt, a.tt)
