"""The curvature of the loss in the slopes, with the intercept profiled out: as a matrix, or left as columns.

With c = X'w / sqrt(Σw), or 0 without an intercept, the curvature is X'WX - cc'. So columns need no centring, and
sparse ones stay sparse.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from rglm.engine import native
from rglm.engine.blocks import Array
from rglm.engine.cholesky import Cholesky

# A score must pass its threshold by this share, so that rounding never turns an exact zero into 1e-17.
MARGIN = 1e-10
# Added to the diagonal, as a share of it, so that dependent columns still give a step.
_DAMPING = 1e-13
_MAX_CONJUGATE_STEPS = 250


class Penalty(NamedTuple):
    """Σ lasso·|β| + ridge·β²/2, over the slopes."""

    lasso: Array
    ridge: Array

    def of(self, slopes: Array) -> float:
        return float(self.lasso @ np.abs(slopes) + self.ridge @ slopes**2 / 2)

    def change(self, slopes: Array, step: Array) -> float:
        """What a step adds to the penalty, without the rounding of a difference of totals."""
        return float(self.lasso @ (np.abs(slopes + step) - np.abs(slopes)) + self.ridge @ (step * (slopes + step / 2)))

    def violated(self, slopes: Array, score: Array) -> Array:
        """Where a zero slope is not optimal."""
        return (slopes == 0) & (np.abs(score) - self.lasso > MARGIN * self.lasso)


class Curvature(ABC):
    """What `rglm.engine.penalized.quadratic` needs of a positive semi-definite matrix.

    Attributes
    ----------
    centre : array
        c.
    reach : float
        1 / sqrt(Σw), or 0 without an intercept.
    """

    centre: Array
    reach: float
    diagonal: Array
    # How many sweeps cost about as much as a solve, and how many solves in a row may be spent on shrinking the support.
    sweeps: int
    solves: int

    @abstractmethod
    def times(self, vector: Array) -> Array: ...

    @abstractmethod
    def sweep(self, slopes: Array, score: Array, penalty: Penalty, goal: float) -> float:
        """Run coordinate descent in place, until a sweep gains under ``goal`` or `sweeps` are done; the last gain."""

    @abstractmethod
    def solve(self, free: Array, ridge: Array, gradient: Array, goal: float) -> tuple[Array, bool]:
        """Solve (curvature + ridge) step = gradient in the coordinates of a mask, and say whether that was finished."""

    def _set_diagonal(self, squares: Array) -> None:
        self.diagonal = np.maximum(squares - self.centre**2, _DAMPING * squares + 1e-300)


def _sweep_in_python(
    curvature: Curvature,
    slopes: Array,
    penalty: Penalty,
    goal: float,
    score_of: Callable[[int], float],
    moved: Callable[[int, float], None],
) -> float:
    columns = list(zip(curvature.diagonal.tolist(), penalty.lasso.tolist(), penalty.ridge.tolist(), strict=True))
    values, gain = slopes.tolist(), 0.0
    for _ in range(curvature.sweeps):
        gain = 0.0
        for j, (diagonal, lasso, ridge) in enumerate(columns):
            unpenalised = score_of(j) + diagonal * values[j]
            excess = abs(unpenalised) - lasso
            value = math.copysign(excess, unpenalised) / (diagonal + ridge) if excess > MARGIN * lasso else 0.0
            if change := value - values[j]:
                values[j] = value
                gain += (diagonal + ridge) * change * change
                moved(j, change)
        if gain <= goal:
            break
    slopes[:] = values
    return gain


class Gram(Curvature):
    """The curvature as a matrix, from X'WX (which is overwritten), X'w and Σw."""

    sweeps, solves = 4, 50

    def __init__(self, products: Array, sums: Array, weight: float, intercept: bool) -> None:
        self.reach = 1 / math.sqrt(weight) if intercept else 0.0
        self.centre = sums * self.reach
        self._set_diagonal(products.diagonal())
        self.matrix = np.ascontiguousarray(products)
        self.matrix -= np.outer(self.centre, self.centre)
        np.fill_diagonal(self.matrix, self.diagonal)
        self._factored: tuple[Array, Array, Cholesky] | None = None

    def times(self, vector: Array) -> Array:
        return self.matrix @ vector

    def sweep(self, slopes: Array, score: Array, penalty: Penalty, goal: float) -> float:
        if native.enabled:
            return native.extension.sweep_gram(self.matrix, slopes, score, self.diagonal, *penalty, self.sweeps, goal)

        def moved(j: int, change: float) -> None:
            np.subtract(score, change * self.matrix[j], out=score)

        return _sweep_in_python(self, slopes, penalty, goal, score.item, moved)

    def solve(self, free: Array, ridge: Array, gradient: Array, goal: float) -> tuple[Array, bool]:
        known = self._factored
        if known is None or not (np.array_equal(known[0], free) and np.array_equal(known[1], ridge)):
            diagonal, positions = (self.diagonal + ridge)[free], np.flatnonzero(free)
            for damping in (_DAMPING, 1e-10, 1e-7, 1e-4):
                block = self.matrix.take(positions, axis=0).take(positions, axis=1)
                np.fill_diagonal(block, diagonal * (1 + damping))
                # NumPy's own routine: SciPy brings a second pool of BLAS threads, and taking turns stalls both.
                with suppress(np.linalg.LinAlgError):
                    factor = Cholesky(np.linalg.cholesky(block.T).T)
                    break
            else:
                return np.zeros(len(free)), False
            known = self._factored = (free, ridge, factor)
        step = np.zeros(len(free))
        step[free] = known[2].solve(gradient[free])
        return step, True


class Columns(Curvature):
    """The curvature left as weights and columns (a Fortran-ordered or a CSC array), when there are many columns."""

    sweeps, solves = 5, 3

    def __init__(self, columns: Any, weights: Array, intercept: bool) -> None:
        self.columns, self.transposed, self.weights = columns, columns.T, weights
        self.reach = 1 / math.sqrt(weights.sum()) if intercept else 0.0
        self.centre = self.transposed @ weights * self.reach
        self._layout: tuple[Array, Array | None, Array]
        if isinstance(columns, np.ndarray):
            self._set_diagonal(np.einsum("ij,ij,i->j", columns, columns, weights))
            self._layout = (columns.ravel(order="F"), None, len(weights) * np.arange(columns.shape[1] + 1))
        else:
            self._set_diagonal(self.transposed.power(2) @ weights)
            self._layout = (columns.data, columns.indices.astype(np.int64), columns.indptr.astype(np.int64))

    def times(self, vector: Array) -> Array:
        return self.transposed @ (self.weights * (self.columns @ vector)) - self.centre * (self.centre @ vector)

    def sweep(self, slopes: Array, score: Array, penalty: Penalty, goal: float) -> float:
        before = slopes.copy()
        if native.enabled:
            gain = native.extension.sweep_columns(
                *self._layout, self.weights, self.centre, slopes, score, self.diagonal, *penalty, self.sweeps, goal
            )
        else:
            gain = self._sweep_in_python(slopes, score, penalty, goal)
        score -= self.times(slopes - before)
        return gain

    def _sweep_in_python(self, slopes: Array, score: Array, penalty: Penalty, goal: float) -> float:
        values, rows, starts = self._layout
        spans = map(slice, starts[:-1].tolist(), starts[1:].tolist())
        entries = [(values[span], slice(None) if rows is None else rows[span]) for span in spans]
        fitted, level = np.zeros(len(self.weights)), 0.0

        def score_of(j: int) -> float:
            column, where = entries[j]
            return float(score[j] - column @ fitted[where] + self.centre[j] * level)

        def moved(j: int, change: float) -> None:
            nonlocal level
            column, where = entries[j]
            fitted[where] += change * self.weights[where] * column
            level += change * self.centre[j]

        return _sweep_in_python(self, slopes, penalty, goal, score_of, moved)

    def solve(self, free: Array, ridge: Array, gradient: Array, goal: float) -> tuple[Array, bool]:
        """Conjugate gradients, preconditioned by the diagonal."""
        inverse, shift = free / (self.diagonal + ridge), ridge + 1e3 * _DAMPING * self.diagonal
        step, residual = np.zeros(len(free)), gradient.copy()
        direction = inverse * residual
        size = float(residual @ direction)
        for _ in range(_MAX_CONJUGATE_STEPS):
            if size <= goal:
                return step, True
            image = self.times(direction) + shift * direction
            length = size / float(direction @ image)
            step += length * direction
            residual -= length * image
            scaled = inverse * residual
            size, before = float(residual @ scaled), size
            direction = scaled + size / before * direction
        return step, False
