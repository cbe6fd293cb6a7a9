"""Adjustments of p-values and intervals for a family of tests."""

from __future__ import annotations

import math

import numpy as np

from rglm.engine.blocks import Array
from rglm.inference.coefficients import critical_value, two_sided_p

ADJUSTMENTS = ("tukey", "bonferroni", "holm", "sidak", "fdr", "none")


def adjusted_p(statistics: Array, df: float, method: str, means: int) -> Array:
    """The p-values of one family. A NaN counts towards its size; "tukey" compares all pairs of ``means`` means."""
    p, size = two_sided_p(statistics, df), len(statistics)
    if method == "none" or size == 1:
        return p
    if method == "tukey":
        from scipy.stats import studentized_range

        known, tails = np.isfinite(statistics), p.copy()
        tails[known] = studentized_range.sf(math.sqrt(2) * np.abs(statistics[known]), means, df)
        # The integral is good to about 1e-11. Further out, Bonferroni's bound is nearly exact.
        return np.where(size * p < 1e-10, size * p, np.clip(tails, p, size * p))
    if method == "sidak":
        with np.errstate(divide="ignore"):
            return -np.expm1(size * np.log1p(-p))
    if method == "bonferroni":
        return np.minimum(size * p, 1)
    order = np.argsort(p)[: np.count_nonzero(~np.isnan(p))]
    ranks = np.arange(len(order))
    if method == "holm":
        p[order] = np.maximum.accumulate((size - ranks) * p[order])
    else:
        p[order] = np.minimum.accumulate((size / (ranks + 1) * p[order])[::-1])[::-1]
    return np.minimum(p, 1)


def adjusted_quantile(level: float, df: float, method: str, size: int, means: int) -> float:
    """How many standard errors make intervals that hold for all ``size`` estimates at once."""
    if method == "none" or size == 1:
        return critical_value(level, df)
    if method == "tukey":
        from scipy.stats import studentized_range

        return float(studentized_range.ppf(level, means, df)) / math.sqrt(2)
    return critical_value(level ** (1 / size) if method == "sidak" else 1 - (1 - level) / size, df)
