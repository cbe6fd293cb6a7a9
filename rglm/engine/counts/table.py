"""The distinct counts of a response. A sum of log-gamma terms over the rows is a short sum over these."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.rows import Chunk
from rglm.families.densities import log_factorial, log_rising, log_rising_slopes


@dataclass(slots=True, eq=False)
class CountTable:
    """The sorted distinct counts, and the total weight (above zero) of each. Tables add."""

    counts: Array
    weights: Array

    @classmethod
    def of(cls, chunk: Chunk) -> CountTable:
        y = chunk.y
        if len(y) and y.max() <= max(len(y), 1000):
            whole = y.astype(np.intp)
            if (whole == y).all():
                weights = np.bincount(whole, chunk.weights)
                (counts,) = weights.nonzero()
                return cls(counts.astype(float), weights[counts].astype(float))
        return cls._tally(y, chunk.filled(chunk.weights))

    @classmethod
    def _tally(cls, y: Array, weights: Array) -> CountTable:
        counts, codes = np.unique(y[weights > 0], return_inverse=True)
        return cls(counts, np.bincount(codes, weights[weights > 0], len(counts)))

    def __add__(self, other: CountTable) -> CountTable:
        return self._tally(np.concatenate([self.counts, other.counts]), np.concatenate([self.weights, other.weights]))

    @property
    def total(self) -> float:
        return float(self.weights.sum())

    @property
    def zeros(self) -> float:
        return float(self.weights[0]) if len(self.counts) and self.counts[0] == 0 else 0.0

    @property
    def positive_mean(self) -> float:
        return float(self.weights @ self.counts) / max(self.total - self.zeros, 1e-300)

    def log_factorials(self) -> float:
        return float(self.weights @ log_factorial(self.counts))

    def rising(self, theta: float) -> float:
        return 0.0 if math.isinf(theta) else float(self.weights @ log_rising(self.counts, theta))

    def rising_slopes(self, theta: float) -> tuple[float, float]:
        """The first and second derivatives of `rising` in log θ."""
        first, second = log_rising_slopes(self.counts, theta)
        return float(self.weights @ first), float(self.weights @ second)
