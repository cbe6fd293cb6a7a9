"""Adjustments of p-values and intervals for a family of tests."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rglm.engine.blocks import Array
from rglm.errors import RglmError
from rglm.inference.coefficients import critical_value, two_sided_p
from rglm.inference.p_values import f_p

ADJUSTMENTS = ("tukey", "dunnettx", "mvt", "bonferroni", "holm", "sidak", "fdr", "none")
_MOST_FOR_MVT = 500


def means_in(pairs: int) -> float:
    """How many means have so many pairs."""
    return 0.5 + math.sqrt(2 * pairs + 0.25)


def _range_tail(sizes: Array, means: float, df: float) -> Array:
    from scipy.stats import studentized_range

    return studentized_range.sf(math.sqrt(2) * sizes, means, df)


def _sidak(p: Array, size: int) -> Array:
    with np.errstate(divide="ignore"):
        return -np.expm1(size * np.log1p(-p))


def _largest_t_tail(covariance: Array, df: float) -> Callable[[Array], Array]:
    """The upper tail of the largest of some correlated |t|. The covariance may be singular.

    The statistics are a radius, whose square has an F distribution, times a direction. The radius is integrated
    exactly, and the direction over a fixed set of Sobol points, so that the result is the same on every run.
    """
    from scipy.special import ndtri
    from scipy.stats import qmc

    errors = np.sqrt(covariance.diagonal())
    variances, axes = np.linalg.eigh(covariance / np.outer(errors, errors))
    root = (axes * np.sqrt(np.abs(variances)))[:, variances > 1e-10][:, ::-1]
    rank = root.shape[1]
    points, reaches = qmc.Sobol(rank, seed=0), []
    for _ in range(16):
        directions = ndtri(points.random(2**13) + 2.0**-31)
        reaches.append(np.abs(directions @ root.T).max(axis=1) / np.linalg.norm(directions, axis=1))
    # Directions of nearly the same reach share one evaluation of the tail.
    nodes = np.sort(np.concatenate(reaches)).reshape(2**11, -1).mean(axis=1)
    return lambda sizes: np.array([f_p((size / nodes) ** 2 / rank, rank, df).mean() for size in sizes])


@dataclass(eq=False)
class Family:
    """``size`` estimates that are adjusted together; a NaN counts. For "tukey" they are all pairs of some means.

    ``covariance`` gives that of the estimates which have an error above 0. Only "mvt" asks for it.
    """

    method: str
    size: int
    df: float
    covariance: Callable[[], Array]

    @cached_property
    def _joint_tail(self) -> Callable[[Array], Array]:
        if self.size > _MOST_FOR_MVT:
            raise RglmError(f'{self.size:,} tests are too many for the "mvt" adjustment. Use adjust="sidak".')
        covariance = self.covariance()
        return _largest_t_tail(covariance, self.df) if len(covariance) else np.zeros_like

    def _largest_tail(self, sizes: Array) -> Array:
        """The chance that the largest |t| of the family exceeds each of some finite values."""
        p, size = two_sided_p(sizes, self.df), self.size
        if self.method == "mvt":
            return np.clip(self._joint_tail(sizes), p, size * p)
        tails = _range_tail(sizes, means_in(size), self.df)
        if self.method == "dunnettx":
            # Comparisons with one control are less dependent than all pairs, and more so than independent tests.
            tails = ((size - 1) * tails + _sidak(p, size)) / size
        # The integral is good to about 1e-11. Further out, Bonferroni's bound is nearly exact.
        return np.where(size * p < 1e-10, size * p, np.clip(tails, p, size * p))

    def p_values(self, statistics: Array) -> Array:
        p, size = two_sided_p(statistics, self.df), self.size
        if self.method == "none" or size == 1:
            return p
        if self.method in ("tukey", "dunnettx", "mvt"):
            known = np.isfinite(statistics)
            p[known] = self._largest_tail(np.abs(statistics[known]))
            return p
        if self.method == "sidak":
            return _sidak(p, size)
        if self.method == "bonferroni":
            return np.minimum(size * p, 1)
        order = np.argsort(p)[: np.count_nonzero(~np.isnan(p))]
        ranks = np.arange(len(order))
        if self.method == "holm":
            p[order] = np.maximum.accumulate((size - ranks) * p[order])
        else:
            p[order] = np.minimum.accumulate((size / (ranks + 1) * p[order])[::-1])[::-1]
        return np.minimum(p, 1)

    def quantile(self, level: float) -> float:
        """How many standard errors make intervals that hold for all the estimates at once."""
        alone, bonferroni = critical_value(level, self.df), critical_value(1 - (1 - level) / self.size, self.df)
        if self.method == "none" or self.size == 1:
            return alone
        if self.method == "sidak":
            return critical_value(level ** (1 / self.size), self.df)
        if self.method == "tukey":
            from scipy.stats import studentized_range

            return float(studentized_range.ppf(level, means_in(self.size), self.df)) / math.sqrt(2)
        if self.method in ("dunnettx", "mvt"):
            from scipy.optimize import brentq

            def excess(size: float) -> float:
                return self._largest_tail(np.array([size]))[0] - (1 - level)

            return brentq(excess, 0.99 * alone, 1.01 * bonferroni, xtol=1e-9)
        # The stepwise methods have no intervals, so Bonferroni's stand in.
        return bonferroni


@dataclass(eq=False)
class UnequalFamily:
    """A `Family` whose estimates have degrees of freedom of their own, which are NaN for a constant."""

    method: str
    df: Array
    covariance: Callable[[], Array]

    @property
    def size(self) -> int:
        return len(self.df)

    def _by_df(self) -> Iterator[tuple[Array, Family]]:
        """The estimates that share their degrees of freedom. The multivariate t takes one number, their mean."""
        known = ~np.isnan(self.df)
        df = np.where(known, self.df[known].mean(), np.nan) if self.method == "mvt" and known.any() else self.df
        df = df.round(6)
        for value in np.unique(df[known]):
            yield df == value, Family(self.method, self.size, float(value), self.covariance)

    def p_values(self, statistics: Array) -> Array:
        from scipy.special import ndtri, stdtr

        if self.method in ("holm", "fdr"):
            # These rank the p-values, so each t becomes the z of the same tail.
            z = ndtri(stdtr(self.df, -np.abs(statistics)))
            return Family(self.method, self.size, math.inf, self.covariance).p_values(z)
        p = np.full(self.size, np.nan)
        for rows, family in self._by_df():
            p[rows] = family.p_values(statistics[rows])
        return p

    def quantile(self, level: float) -> Array:
        quantiles = np.full(self.size, np.nan)
        for rows, family in self._by_df():
            quantiles[rows] = family.quantile(level)
        return quantiles
