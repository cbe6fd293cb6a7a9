"""The log-gamma terms of densities whose shape differs from row to row, with two derivatives in the log of the shape.

The terms that would cancel as a shape grows are taken out beforehand. Digamma and trigamma come from a short recurrence
and Stirling's series, which share their work and are several times quicker than SciPy's trigamma.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from rglm.engine.blocks import Array

HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)
# From here on the series is good to rounding error.
_SERIES_FROM = 12
# Up to here it is quicker to take every factor at once than to loop.
_FEW_CELLS = 5000


def _series(x: Any) -> Array:
    """`stirling_remainder` for a large x."""
    u = 1 / x
    r = u * u
    return u * np.array(
        [
            1 / 12 - r * (1 / 360 - r * (1 / 1260 - r * (1 / 1680 - r / 1188))),
            -1 / 12 + r * (1 / 120 - r * (1 / 252 - r * (1 / 240 - r / 132))),
            1 / 12 - r * (1 / 40 - r * (5 / 252 - r * (7 / 240 - r * 9 / 132))),
        ]
    )


def _by_recurrence(x: Array) -> Array:
    """`stirling_remainder` for a small x, from the series at x + 12."""
    from scipy.special import gammaln

    first, second = np.zeros_like(x), np.zeros_like(x)
    for j in range(_SERIES_FROM):
        share = x / (x + j)
        first += share
        second += share * share
    far, log_x = x + _SERIES_FROM, np.log(x)
    (_, slope, curvature), share = _series(far), x / far
    digamma = x * (np.log(far) - log_x) + share * (slope - 0.5) - first  # x (ψ(x) - log x)
    trigamma = share * share * (far + 0.5 + curvature - slope) + second  # x² ψ'(x)
    return np.array([gammaln(x) - (x - 0.5) * log_x + x - HALF_LOG_TWO_PI, digamma + 0.5, digamma + trigamma - x])


def stirling_remainder(x: Any) -> Array:
    """Three rows: log Γ(x) - (x - ½) log x + x - ½ log 2π, and its two derivatives in log x."""
    x = np.atleast_1d(x)
    small = np.flatnonzero(x < _SERIES_FROM)
    if len(small) == len(x):
        return _by_recurrence(x)
    terms = _series(np.maximum(x, _SERIES_FROM))
    if len(small):
        terms[:, small] = _by_recurrence(x[small])
    return terms


def _rising_by_series(y: Array, size: Array) -> Array:
    """`rising` for the factors after the twelfth."""
    start, end, rest = size + _SERIES_FROM, size + y, y - _SERIES_FROM
    low, high, growth = _series(start), _series(end), np.log1p(rest / start)
    near, far = size / start, size / end
    digamma = size * growth + far * (high[1] - 0.5) - near * (low[1] - 0.5)
    trigamma = far * far * (0.5 + high[2] - high[1]) - near * near * (0.5 + low[2] - low[1]) - near * far * rest
    value = (end - 0.5) * growth + rest * (np.log1p(_SERIES_FROM / size) - 1) + high[0] - low[0]
    return np.array([value, digamma - rest, digamma + trigamma])


def _factors(ratio: Array) -> Array:
    share = ratio / (1 + ratio)
    return np.array([np.log1p(ratio), -share, share / (1 + ratio)])


def rising(y: Array, size: Any) -> Array:
    """Three rows: the sum of log(1 + j / size) over the whole numbers j < y, and its two derivatives in log size."""
    largest = y.max(initial=0)
    if not np.ndim(size) and largest < _FEW_CELLS:
        table = _factors(np.maximum(np.arange(-1, largest), 0) / size).cumsum(axis=1)
        return table.take(y.astype(np.intp), axis=1)
    if largest * len(y) < _FEW_CELLS:
        steps = np.arange(1, largest)[:, None]
        return _factors(steps * (steps < y) / size).sum(axis=1)
    # With the largest counts first, the rows that have a factor j are the leading ones.
    ranks = (_SERIES_FROM + 1 - np.minimum(y, _SERIES_FROM + 1)).astype(np.uint8)
    above = np.bincount(ranks, minlength=_SERIES_FROM).cumsum()[_SERIES_FROM - 1 :: -1]  # how many y exceed 1, 2, ...
    order = np.argsort(ranks, kind="stable")[: above[0]]
    size, sums = np.broadcast_to(size, y.shape)[order], np.zeros((3, len(order)))
    for j, n in enumerate(above[:-1], 1):
        sums[:, :n] += _factors(j / size[:n])
    if n := above[-1]:
        sums[:, :n] += _rising_by_series(y[order[:n]], size[:n])
    terms = np.zeros((3, len(y)))
    for row, values in zip(terms, sums, strict=True):
        row[order] = values
    return terms
