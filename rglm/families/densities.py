"""Log-gamma terms of count densities, in forms that keep their digits as θ or the counts grow."""

from __future__ import annotations

import math

import numpy as np

from rglm.families.links import Array

# From here on, Stirling's series to x^-7 is good to rounding error.
_STIRLING_FROM = 30.0


def xlog_ratio(y: Array, numerator: Array, denominator: Array) -> Array:
    """y log(numerator / denominator), and 0 where y is 0."""
    return y * np.log(np.where(y > 0, numerator, 1.0) / np.where(y > 0, denominator, 1.0))


def _stirling_rest(x: Array | float) -> Array | float:
    r = 1 / x**2
    return (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r / 1680))) / x


def _digamma_rest(x: Array | float) -> Array | float:
    r = 1 / x**2
    return -0.5 / x - r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r / 240)))


def _trigamma_rest(x: Array | float) -> Array | float:
    r = 1 / x**2
    return r * (0.5 + (1 / 6 - r * (1 / 30 - r * (1 / 42 - r / 30))) / x)


def log_rising(y: Array, theta: float) -> Array:
    """log Γ(y + θ) - log Γ(θ) - y log θ, which vanishes in the Poisson limit."""
    if theta >= _STIRLING_FROM:
        return (y + theta - 0.5) * np.log1p(y / theta) - y + (_stirling_rest(y + theta) - _stirling_rest(theta))
    from scipy.special import gammaln

    return gammaln(y + theta) - gammaln(theta) - y * math.log(theta)


def log_rising_slopes(y: Array, theta: float) -> tuple[Array, Array]:
    """The first and second derivatives of `log_rising` in log θ."""
    if theta >= _STIRLING_FROM:
        digamma = np.log1p(y / theta) + (_digamma_rest(y + theta) - _digamma_rest(theta))
        trigamma = -y / (theta * (y + theta)) + (_trigamma_rest(y + theta) - _trigamma_rest(theta))
    else:
        from scipy.special import psi, zeta

        digamma, trigamma = psi(y + theta) - psi(theta), zeta(2, y + theta) - zeta(2, theta)
    return theta * digamma - y, theta * digamma + theta**2 * trigamma


def log_factorial(y: Array) -> Array:
    from scipy.special import gammaln

    return gammaln(y + 1)


def count_log_density(y: Array, mu: Array, theta: float = math.inf) -> Array:
    """The negative binomial log-probability of y; the Poisson one for an infinite θ."""
    density = xlog_ratio(y, mu, np.ones_like(mu)) - log_factorial(y)
    density += -mu if math.isinf(theta) else log_rising(y, theta) - (y + theta) * np.log1p(mu / theta)
    if np.any(y > 1000):
        y, mu = np.broadcast_arrays(y, mu)
        large = (y > 1000) & (y > 1e-8 * mu)
        density[large] = _large_count_log_density(y[large], mu[large], theta)
    return density


def _large_count_log_density(y: Array, mu: Array, theta: float) -> Array:
    """The density at μ = y, less half the deviance. Neither holds the terms in y log y that would cancel."""
    peak, gap = -0.5 * np.log(2 * math.pi * y) - _stirling_rest(y), y - mu
    if math.isinf(theta):
        return peak - y * np.log1p(gap / mu) + gap
    if theta >= _STIRLING_FROM:
        own_rest = _stirling_rest(theta)
    else:
        own_rest = math.lgamma(theta) - (theta - 0.5) * math.log(theta) + theta - 0.5 * math.log(2 * math.pi)
    peak += _stirling_rest(y + theta) - own_rest - 0.5 * np.log1p(y / theta)
    return peak - y * np.log1p(theta * gap / (mu * (y + theta))) + theta * np.log1p(gap / (mu + theta))
