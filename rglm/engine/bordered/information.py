"""An information matrix with a large diagonal block, and its factor. Both take memory linear in that block."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rglm.engine.blas import quiet_blas
from rglm.engine.blocks import Array, Coded
from rglm.engine.cholesky import SHORTEST_COLUMN, WELL_CONDITIONED, Cholesky, cholesky
from rglm.engine.matrix import Matrix, row_slices
from rglm.engine.passes import require_square_matrices
from rglm.engine.progress import heartbeat


def outside(levels: slice, width: int) -> Array:
    """The positions of the other columns."""
    return np.r_[: levels.start, levels.stop : width]


def _few_threads(others: int) -> Any:
    """Products with the border are long enough to start BLAS's threads, and too short to gain from them."""
    return quiet_blas(max(others, 64))


@dataclass(eq=False)
class Bordered:
    """A symmetric matrix whose block in the columns ``levels`` is diagonal.

    ``border`` has a row for each level and a column for each other column, and ``corner`` is the block of the others.
    It has as much of an array's arithmetic as the optimisers use.
    """

    levels: slice
    weights: Array
    border: Array
    corner: Array

    __array_ufunc__ = None  # so that NumPy leaves products to the methods here

    def __len__(self) -> int:
        return len(self.weights) + len(self.corner)

    @property
    def others(self) -> Array:
        return outside(self.levels, len(self))

    def _joined(self, of_levels: Array, of_others: Array) -> Array:
        return np.concatenate([of_others[: self.levels.start], of_levels, of_others[self.levels.start :]])

    def diagonal(self) -> Array:
        return self._joined(self.weights, self.corner.diagonal())

    def trace(self) -> float:
        return float(self.diagonal().sum())

    def __add__(self, other: Bordered) -> Bordered:
        return Bordered(
            self.levels, self.weights + other.weights, self.border + other.border, self.corner + other.corner
        )

    def __rmul__(self, number: float) -> Bordered:
        return Bordered(self.levels, number * self.weights, number * self.border, number * self.corner)

    def dot(self, vector: Array) -> Array:
        own, rest = vector[self.levels], vector[self.others]
        with _few_threads(len(rest)):
            return self._joined(self.weights * own + self.border @ rest, own @ self.border + self.corner @ rest)

    __rmatmul__ = dot

    def plus_diagonal(self, values: Array) -> Bordered:
        weights, corner = self.weights + values[self.levels], self.corner + np.diag(values[self.others])
        return replace(self, weights=weights, corner=corner)

    def extended(self, value: float) -> Bordered:
        """With one more row and column, which are 0 but for this value on the diagonal."""
        corner = np.pad(self.corner, (0, 1))
        corner[-1, -1] = value
        return replace(self, border=np.pad(self.border, ((0, 0), (0, 1))), corner=corner)

    def select(self, keep: Array) -> Bordered:
        """The rows and columns that a mask marks."""
        own, rest, start = keep[self.levels], keep[self.others], int(keep[: self.levels.start].sum())
        levels = slice(start, start + int(own.sum()))
        return Bordered(levels, self.weights[own], self.border[np.ix_(own, rest)], self.corner[np.ix_(rest, rest)])

    def level_means(self) -> Array:
        """The slopes of the other columns on each level; 0 for a level without weight."""
        return self.border / np.where(self.weights > 0, self.weights, np.inf)[:, None]

    def within_levels(self, means: Array) -> Array:
        """The information of what the levels leave of the other columns: the Schur complement."""
        with _few_threads(len(self.corner)):
            return self.corner - self.border.T @ means

    def factor(self) -> BorderedFactor | None:
        """None unless the matrix is finite and positive definite."""
        if not (self.weights.min(initial=1.0) > 0 and self.weights.max(initial=1.0) < np.inf):
            return None
        with np.errstate(all="ignore"):
            means = self.level_means()
            within = cholesky(self.within_levels(means), overwrite=True)
        return None if within is None else BorderedFactor(self.levels, self.weights, means, within)

    def to_dense(self) -> Array:
        whole, others = np.zeros((len(self), len(self))), self.others
        np.fill_diagonal(whole[self.levels, self.levels], self.weights)
        whole[self.levels, others], whole[others, self.levels] = self.border, self.border.T
        whole[np.ix_(others, others)] = self.corner
        return whole


class BorderedFactor(Cholesky):
    """The factor with the levels eliminated first. `root`, in the columns' own order, is made on first use."""

    def __init__(self, levels: slice, weights: Array, means: Array, within: Cholesky) -> None:
        self.levels, self.weights, self.means, self.within = levels, weights, means, within
        self.size = len(weights) + len(within.root)
        self.others = outside(levels, self.size)

    def __reduce__(self) -> tuple[Any, ...]:
        return BorderedFactor, (self.levels, self.weights, self.means, self.within)

    def __repr__(self) -> str:
        return f"BorderedFactor({len(self.weights)} levels, {len(self.others)} other columns)"

    def information(self) -> Bordered:
        border, root = self.means * self.weights[:, None], self.within.root
        with _few_threads(len(root)):
            return Bordered(self.levels, self.weights, border, root.T @ root + border.T @ self.means)

    @cached_property
    def root(self) -> Array:  # type: ignore[override]
        require_square_matrices(self.size, 4)
        if self.conditioned() and (factor := cholesky(self.information().to_dense(), overwrite=True)):
            return factor.root
        count, lengths = len(self.weights), np.sqrt(self.weights)
        permuted = np.zeros((self.size, self.size))
        np.fill_diagonal(permuted[:count, self.levels], lengths)
        permuted[:count, self.others], permuted[count:, self.others] = lengths[:, None] * self.means, self.within.root
        return np.asfortranarray(np.linalg.qr(permuted, mode="r"))

    def solve(self, vector: Array) -> Array:
        solution, own = np.empty(vector.shape), vector[self.levels]
        with _few_threads(len(self.others)):
            solution[self.others] = rest = self.within.solve(vector[self.others] - self.means.T @ own)
            solution[self.levels] = (own.T / self.weights).T - self.means @ rest
        return solution

    def _shared_root(self) -> Array:
        """The L for which the inverse is LL', plus the reciprocal weights of the levels on its diagonal."""
        shared = np.empty((self.size, len(self.others)))
        with _few_threads(len(self.others)):
            shared[self.others] = whitener = self.within.inverse_root()
            shared[self.levels] = -self.means @ whitener
        return shared

    def variances(self) -> Array:
        """The diagonal of the inverse."""
        shared = self._shared_root()
        variances = np.einsum("ij,ij->i", shared, shared)
        variances[self.levels] += 1 / self.weights
        return variances

    def inverse(self, *, overwrite: bool = False) -> Array:
        require_square_matrices(self.size, 3)  # a caller labels a copy, and spreads it over any aliased columns
        shared = self._shared_root()
        inverse = shared @ shared.T
        np.fill_diagonal(inverse, self.variances())
        return inverse

    def squared_length(self, coefficients: Array) -> float:
        """b'(X'WX)b, as a sum of squares."""
        rest = coefficients[self.others]
        between = self.weights @ (coefficients[self.levels] + self.means @ rest) ** 2
        return float(between + np.sum((self.within.root @ rest) ** 2))

    def conditioned(self, limit: float = WELL_CONDITIONED, diagonal: Array | None = None) -> bool:
        if diagonal is None:
            diagonal = self.information().diagonal()
        return diagonal.min() >= SHORTEST_COLUMN**2 and self._smallest_eigenvalue(np.sqrt(diagonal)) > limit

    def quadratic_form(self, matrix: Matrix) -> Array:
        is_level = np.ones(self.size, dtype=bool)
        is_level[self.others] = False
        own, rest, shared = matrix.select(is_level), matrix.select(~is_level), self._shared_root()
        whitener = shared[self.others] if rest.expansion is None else rest.expansion @ shared[self.others]
        of_levels, parts = shared[self.levels], []
        with _few_threads(len(self.others)):
            for rows in row_slices(matrix.n_rows, len(self.others)):
                indicators = _sparse(own.take(rows))
                whitened = indicators @ of_levels + rest.take(rows).raw() @ whitener
                parts.append(np.einsum("ij,ij->i", whitened, whitened) + indicators.power(2) @ (1 / self.weights))
                heartbeat()
        return np.concatenate(parts)


def _sparse(matrix: Matrix) -> Any:
    first = matrix.blocks[0]
    is_plain = len(matrix.blocks) == 1 and isinstance(first, Coded) and first.contrast is None
    return first.indicators() if is_plain else matrix.to_sparse()  # type: ignore[union-attr]
