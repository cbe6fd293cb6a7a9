"""The curvature of the loss in the slopes, with the intercept profiled out: as a matrix, or left as columns.

With c = X'w / sqrt(Σw), or 0 without an intercept, the curvature is X'WX - cc'. So columns need no centring, and
sparse ones stay sparse.
"""

from __future__ import annotations

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rglm.engine import native
from rglm.engine.blocks import Array
from rglm.engine.penalized.factor import DAMPING, Factor

# A score must pass its threshold by this share, so that rounding never turns an exact zero into 1e-17.
MARGIN = 1e-10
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
    order : array
        That of a sweep. It follows the design, so that the slots that columns hold do not decide a tie.
    """

    centre: Array
    reach: float
    order: Array
    diagonal: Array
    # How many sweeps cost about as much as a solve, and how many solves in a row may be spent on shrinking the support.
    sweeps: int
    solves: int
    is_factored = False

    @abstractmethod
    def times(self, vector: Array) -> Array: ...

    @abstractmethod
    def sweep(self, slopes: Array, score: Array, penalty: Penalty, goal: float) -> float:
        """Run coordinate descent in place, until a sweep gains under ``goal`` or `sweeps` are done; the last gain."""

    @abstractmethod
    def solve(self, free: Array, ridge: Array, gradient: Array, goal: float) -> tuple[Array, bool]:
        """Solve (curvature + ridge) step = gradient in the coordinates of a mask, and say whether that was finished."""


def _centred(squares: Array, centre: Array) -> Array:
    return np.maximum(squares - centre**2, DAMPING * squares + 1e-300)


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
        for j in curvature.order.tolist():
            diagonal, lasso, ridge = columns[j]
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

    # Each solve but the last drops a slope, so they need no limit, and under one the next sweep would undo their work.
    sweeps, solves = 4, sys.maxsize

    def __init__(self, products: Array, sums: Array, weight: float, intercept: bool) -> None:
        self.reach = 1 / math.sqrt(weight) if intercept else 0.0
        self.centre = sums * self.reach
        self.diagonal = _centred(products.diagonal(), self.centre)
        self.matrix = np.ascontiguousarray(products)
        self.matrix -= np.outer(self.centre, self.centre)
        np.fill_diagonal(self.matrix, self.diagonal)
        self.order, self._factor = np.arange(len(sums)), Factor()

    def times(self, vector: Array) -> Array:
        return self.matrix @ vector

    def sweep(self, slopes: Array, score: Array, penalty: Penalty, goal: float) -> float:
        if native.enabled:
            return native.extension.sweep_gram(
                self.matrix, self.order, slopes, score, self.diagonal, *penalty, self.sweeps, goal
            )

        def moved(j: int, change: float) -> None:
            np.subtract(score, change * self.matrix[j], out=score)

        return _sweep_in_python(self, slopes, penalty, goal, score.item, moved)

    def solve(self, free: Array, ridge: Array, gradient: Array, goal: float) -> tuple[Array, bool]:
        self.is_factored = self._factor.cover(self.matrix, self.diagonal + ridge, free)
        if not self.is_factored:
            return np.zeros(len(free)), False
        return self._factor.solve(gradient), True

    def scale(self, ratio: float) -> None:
        """Multiply every row's weight."""
        self.matrix *= ratio
        self.diagonal, self.centre = self.diagonal * ratio, self.centre * math.sqrt(ratio)
        self.reach /= math.sqrt(ratio)
        self._factor.scale(ratio)

    def place(self, slots: Array, products: Array, sums: Array) -> None:
        """Put new columns in some slots, which may lie past the end, given their rows of X'WX and of X'w."""
        old, width = len(self.matrix), products.shape[1]
        self._factor.forget(slots)
        if width > old:
            self.matrix, kept = np.empty((width, width)), self.matrix
            self.matrix[:old, :old] = kept
            self.centre, self.diagonal = np.resize(self.centre, width), np.resize(self.diagonal, width)
        self.centre[slots] = sums * self.reach
        self.diagonal[slots] = _centred(products[np.arange(len(slots)), slots], self.centre[slots])
        rows = products - np.outer(self.centre[slots], self.centre)
        self.matrix[slots], self.matrix[:, slots] = rows, rows.T
        self.matrix[slots, slots] = self.diagonal[slots]


class Columns(Curvature):
    """The curvature left as weights and columns (a Fortran-ordered or a CSC array), when there are many columns."""

    sweeps, solves = 5, 3

    def __init__(self, columns: Any, weights: Array, intercept: bool) -> None:
        self.columns, self.transposed, self.weights = columns, columns.T, weights
        self.order = np.arange(columns.shape[1])
        self.reach = 1 / math.sqrt(weights.sum()) if intercept else 0.0
        self.centre = self.transposed @ weights * self.reach
        self._layout: tuple[Array, Array | None, Array]
        if isinstance(columns, np.ndarray):
            self.diagonal = _centred(np.einsum("ij,ij,i->j", columns, columns, weights), self.centre)
            self._layout = (columns.ravel(order="F"), None, len(weights) * np.arange(columns.shape[1] + 1))
        else:
            self.diagonal = _centred(self.transposed.power(2) @ weights, self.centre)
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
        inverse, shift = free / (self.diagonal + ridge), ridge + 1e3 * DAMPING * self.diagonal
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
