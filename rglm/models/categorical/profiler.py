"""Profiles of a model whose linear predictors must stay together, and so cannot lose a column to an offset."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.newton import Search
from rglm.engine.passes import gram, run_pass
from rglm.engine.rows import Chunk
from rglm.engine.space import block_diagonal
from rglm.engine.sums import Sums
from rglm.inference.intervals.profilers import Point, Profiler

if TYPE_CHECKING:
    from rglm.models.categorical.result import CategoricalFit


def _products(chunk: Chunk) -> tuple[Array, ...]:
    weights = chunk.filled(chunk.weights)
    return tuple(gram(matrix, weights) if matrix.width else np.zeros((0, 0)) for matrix in chunk.matrices)


class HeldSearch(Profiler):
    """Newton's method in the directions that leave the held coefficient where it is."""

    interpolates = True

    def __init__(self, fit: CategoricalFit) -> None:
        super().__init__(fit, fit._estimate.undetermined)
        self._rows, self._likelihood = fit._sample.rows.derive(Chunk.select, fit._fitted.kept), fit._fitted.likelihood
        observations, weight = fit._sample.counts
        metric = block_diagonal(self._rows.total(_products)) / weight
        self._search = Search(metric, fit._settings.control.quiet(), weight / observations)

    def _sums(self, coefficients: Array) -> Sums:
        return self._rows.total(run_pass, self._likelihood, coefficients)

    def _held(self, column: int, value: float, near: Point) -> Point | None:
        identity, covariance = np.eye(self.fit.rank), self.fit._covariance
        # The others follow the held one as their regression on it says, unless that regression means nothing.
        tangent = identity[column] if self.undetermined.any() else covariance[column] / covariance[column, column]
        start = near.coefficients + (value - near.coefficients[column]) * tangent
        if self.fit.rank == 1:
            return Point(start, 2 * (self.fit.logLik() - self._sums(start).value))
        with np.errstate(over="ignore", invalid="ignore"):  # a trial step along a separating direction can be vast
            optimum = self._search.maximise(self._sums, start, directions=np.delete(identity, column, axis=1))
        return Point(optimum.point, 2 * (self.fit.logLik() - optimum.sums.value)) if optimum.converged else None
