"""Eliminates the effects of factors that are nested in one another, level by level. One factor is the simplest case."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rglm.engine.blocks import Array

_LARGE_VARIANCE = 1e3
_COFACTOR_SIGNS = np.array([[1.0, -1.0], [-1.0, 1.0]])


class Moments(NamedTuple):
    """For each level, as levels × k × k. V is W⁻¹ + ZΣZ'."""

    precisions: Array  # Z'V⁻¹Z, whose sum is the derivative of the log-determinant in Σ
    covariances: Array  # of the effects, given the data and the fixed effects


class Tier(NamedTuple):
    """One factor of a nest, and its place in the next."""

    levels: int
    size: int
    parents: Array | None  # each level's level of the next factor
    adder: Any  # the sparse matrix that adds up the children of each of those

    def to_parents(self, values: Array) -> Array:
        return (self.adder @ values.reshape(self.levels, -1)).reshape(-1, *values.shape[1:])


def times(left: Array, right: Array) -> Array:
    """The products of stacks of small matrices. Broadcasting is many times quicker than matmul where it will do."""
    return left * right if left.shape[-1] == 1 else left @ right


def turned(stack: Array) -> Array:
    return stack.swapaxes(-1, -2)


class _Pivots(NamedTuple):
    own: Array  # A: a level's own cross-products, after the factors below it were eliminated
    coupling: Array  # B: those with the effects of the levels that it lies in
    covariance: Array  # K = (Σ⁻¹ + A)⁻¹, which is finite for a singular Σ too
    shrinkage: Array  # (I + AΣ)⁻¹


class NestedFactor:
    """I + R'Z'WZR, factored.

    ``fronts`` has, for each level of the innermost factor, the cross-products of the columns of every factor.
    """

    def __init__(self, tiers: Sequence[Tier], fronts: Array, roots: Sequence[Array]) -> None:
        self.tiers, self.log_determinant = tiers, 0.0
        self.pivots: list[_Pivots] = []
        for tier, root in zip(tiers, roots, strict=True):
            size = tier.size
            own, coupling, variance = fronts[:, :size, :size], fronts[:, :size, size:], root @ root.T
            if size == 1:
                inflation = own * variance
                self.log_determinant += float(np.log1p(inflation).sum())
                shrinkage = 1 / (1 + inflation)
                covariance = shrinkage * variance
            else:
                identity = np.eye(size)
                inverse, log_determinant = _inverses(root.T @ own @ root + identity)
                self.log_determinant += log_determinant
                covariance = root @ inverse @ root.T
                if variance.trace() > _LARGE_VARIANCE and np.linalg.svd(root, compute_uv=False)[-1] > 1:
                    shrinkage = np.linalg.inv(root.T) @ inverse @ root.T  # the difference below would cancel
                else:
                    shrinkage = identity - own @ covariance
            self.pivots.append(_Pivots(own, coupling, covariance, shrinkage))
            if tier.parents is not None:
                fronts = tier.to_parents(fronts[:, size:, size:] - times(turned(coupling), times(covariance, coupling)))

    def solve(self, right: Array) -> tuple[Array, Array]:
        """From the columns Z'Wv, the effects that are predicted from v, and Z'V⁻¹v."""
        reduced, start, width, carried = [], 0, right.shape[1], None
        for tier, pivots in zip(self.tiers, self.pivots, strict=True):
            own = right[start : start + tier.levels * tier.size].reshape(tier.levels, tier.size, width)
            start += tier.levels * tier.size
            reduced.append(own if carried is None else own - carried[:, : tier.size])
            if tier.parents is not None:
                explained = times(turned(pivots.coupling), times(pivots.covariance, reduced[-1]))
                carried = tier.to_parents(explained if carried is None else explained + carried[:, tier.size :])
        effects, scores, above = np.empty(right.shape), np.empty(right.shape), np.empty(0)
        for tier, pivots, own in zip(self.tiers[::-1], self.pivots[::-1], reduced[::-1], strict=True):
            if tier.parents is not None:
                above = above[tier.parents]
                own = own - times(pivots.coupling, above)
            found, span = times(pivots.covariance, own), slice(start - tier.levels * tier.size, start)
            effects[span], scores[span] = found.reshape(-1, width), times(pivots.shrinkage, own).reshape(-1, width)
            start = span.start
            if start:
                above = found if tier.parents is None else np.concatenate([found, above], axis=1)
        return effects, scores

    def moments(self) -> list[Moments]:
        found: list[Moments] = []
        above = np.empty(0)  # the joint covariance of the effects of a level and of those that it lies in
        for tier, pivots in zip(self.tiers[::-1], self.pivots[::-1], strict=True):
            moments = Moments(times(pivots.shrinkage, pivots.own), pivots.covariance)
            if tier.parents is None:
                above = pivots.covariance
            else:
                above = above[tier.parents]
                spread = times(pivots.coupling, above)
                moments = widened(moments, pivots, times(spread, turned(pivots.coupling)))
                if tier is not self.tiers[0]:
                    cross = -times(pivots.covariance, spread)
                    above = np.block([[moments.covariances, cross], [turned(cross), above]])
            found.append(moments)
        return found[::-1]


def widened(moments: Moments, pivots: _Pivots, doubt: Array) -> Moments:
    """Allow for effects eliminated later, which add ``doubt`` to the covariance of each level's Z'Wv."""
    return Moments(
        moments.precisions - times(times(pivots.shrinkage, doubt), turned(pivots.shrinkage)),
        moments.covariances + times(times(pivots.covariance, doubt), pivots.covariance),
    )


def _inverses(stack: Array) -> tuple[Array, float]:
    """Of positive definite matrices, with the sum of their log-determinants."""
    if stack.shape[1] > 2:
        return np.linalg.inv(stack), float(np.linalg.slogdet(stack)[1].sum())
    determinants = stack[:, 0, 0] * stack[:, 1, 1] - stack[:, 0, 1] * stack[:, 1, 0]
    inverses = stack[:, ::-1, ::-1] * _COFACTOR_SIGNS / determinants[:, None, None]
    return inverses, float(np.log(determinants).sum())
