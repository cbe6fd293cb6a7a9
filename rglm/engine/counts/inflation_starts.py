"""More starting points for a zero-inflated model, whose likelihood has local maxima when the data say little.

They differ in which zeros they explain by the point mass: hardly any, nearly all, those at one end of a predictor, or
exactly those beyond the last positive count in some direction (separation).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.counts.likelihoods import CountLikelihood, count_density
from rglm.engine.counts.table import CountTable
from rglm.engine.newton import repaired_factor
from rglm.engine.passes import cross_products, matvec, predictors
from rglm.engine.rows import Chunk, Rows
from rglm.families import Binomial

_MOST_SLOPES, _MOST_SEPARATIONS, _OBLIQUE_DIRECTIONS = 8, 4, 200


def _moments(chunk: Chunk, part: int) -> tuple[Array, Array, float]:
    weights, offset = chunk.filled(chunk.weights), chunk.offsets[part]
    return *cross_products(chunk.matrices[part], weights, weights), 0.0 if offset is None else float(weights @ offset)


def _projections(chunk: Chunk, directions: Array) -> Iterator[tuple[Chunk, Array]]:
    for piece in chunk.pieces(max(directions.shape)):
        yield piece, piece.matrices[1].to_dense() @ directions


def _last_positive(chunk: Chunk, directions: Array) -> Array:
    ends = [
        along[(piece.y > 0) & (piece.filled(piece.weights) > 0)].max(axis=0, initial=-np.inf)
        for piece, along in _projections(chunk, directions)
    ]
    return np.max(ends, axis=0)


def _separation_gains(chunk: Chunk, directions: Array, ends: Array, point: Array, theta: float) -> tuple[Array, Array]:
    """What the zeros beyond each end cost the count part, and that cost times their distance."""
    gains, distances = np.zeros(len(ends)), np.zeros(len(ends))
    for piece, along in _projections(chunk, directions):
        cost = -count_density(predictors(piece, point)[0], theta)[0].value * piece.filled(piece.weights)
        beyond = np.maximum(along - ends - 1e-9, 0)
        gains, distances = gains + cost @ (beyond > 0), distances + cost @ beyond
    return gains, distances


def _highest(chunk: Chunk, coefficients: Array) -> float:
    eta = matvec(chunk.matrices[1], coefficients, chunk.offsets[1])
    return float(eta.max(where=chunk.filled(chunk.weights) > 0, initial=-np.inf))


@dataclass(eq=False)
class InflationStarts:
    """``rows`` has the count predictor, the inflation predictor, and log θ if that is estimated."""

    rows: Rows
    likelihood: CountLikelihood
    table: CountTable

    def __post_init__(self) -> None:
        sums, products, offset = self.rows.total(_moments, 1)
        self.means, self.products = sums / self.table.total, products / self.table.total
        self.mean_offset = offset / self.table.total
        self.factor = repaired_factor(self.products, np.diag(self.products.diagonal()))
        # The coefficients that come nearest to a predictor of 1 in every row.
        self.constant = self.factor.solve(self.means)
        self.has_constant = bool(self.means @ self.constant > 1 - 1e-6)

    def level(self, counts: Array, probability: float, slopes: Array | float = 0.0) -> Array:
        """The count part of the point ``counts``, with this probability of the point mass in an average row."""
        link = self.likelihood.link
        height = float(Binomial(link).linkfun(np.array(probability))) - self.mean_offset
        return self._joined(counts, height * self.constant + slopes)

    def tilted(self, counts: Array) -> Iterator[Array]:
        """Inflation that rises steeply towards one end of one column, or against the slopes of ``counts``."""
        steepness = {"probit": 1.5, "cauchit": 10.0}.get(self.likelihood.link, 2.5)
        own = np.split(counts, np.cumsum(self.rows.widths[:2]))[1]
        for slopes in self._standardised(np.column_stack([own, np.eye(len(own), min(len(own), _MOST_SLOPES))])).T:
            yield self.level(counts, 0.02, steepness * slopes)
            yield self.level(counts, 0.02, -steepness * slopes)

    def separating(self, counts: Array) -> Iterator[Array]:
        """The separations of zeros that would raise the likelihood of the count part of ``counts`` the most."""
        width = len(self.means)
        # A fixed seed: the same data always give the same fit.
        oblique = self.factor.inverse_root() @ np.random.default_rng(0).normal(size=(width, _OBLIQUE_DIRECTIONS))
        axes = np.eye(width, min(width, _OBLIQUE_DIRECTIONS))
        directions = self._standardised(np.hstack([axes, -axes, oblique][: 2 + (width > 2)]))
        if not directions.size:
            return
        ends = np.max(self.rows.collect(_last_positive, directions), axis=0)
        theta = self.likelihood.theta or math.exp(counts[-1])
        gains, distances = self.rows.total(_separation_gains, directions, ends, counts, theta)
        distinct = np.unique(-np.round(gains / max(gains.max(), 1e-300), 6), return_index=True)[1]
        for best in distinct[:_MOST_SEPARATIONS]:
            if gains[best] > 0:
                past_the_end = (directions[:, best] - ends[best] * self.constant) * gains[best] / distances[best]
                for steepness in (2, 20):
                    yield self.level(counts, 0.1, steepness * past_the_end)

    def _standardised(self, directions: Array) -> Array:
        """Those of some directions that are not constant, each with a mean of 0 and a variance of 1 over the rows."""
        centred = directions - np.outer(self.constant, self.means @ directions)
        before, after = (np.einsum("ij,ij->j", d, self.products @ d) for d in (directions, centred))
        varies = after > 1e-9 * before
        return centred[:, varies] / np.sqrt(after[varies])

    def _joined(self, counts: Array, inflation: Array) -> Array:
        if self.likelihood.has_edge:
            inflation = inflation - max(max(self.rows.collect(_highest, inflation)) + 0.1, 0) * self.constant
        point, start = counts.copy(), self.rows.widths[0]
        point[start : start + len(inflation)] = inflation
        if self.likelihood.theta is None:
            # From the Poisson limit there is no slope to lead back.
            point[-1] = min(point[-1], math.log(20 * max(self.table.positive_mean, 1.0)))
        return point
