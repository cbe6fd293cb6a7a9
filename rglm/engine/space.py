"""Coordinates in which Newton's method is safe: no aliased column, and no ill-conditioned design."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rglm.engine.blocks import Array, Block, Dense
from rglm.engine.irls.least_squares import Solution
from rglm.engine.matrix import Matrix, row_slices
from rglm.engine.passes import matvec
from rglm.engine.rows import Chunk, Rows

# Newton's method has no QR route, and its row weights make the conditioning worse than the design's own.
_CONDITIONED_ENOUGH = 1e-6
WIDEST_TO_MAKE_DENSE = 300


@dataclass(slots=True, eq=False)
class Space:
    """Rows whose coefficients g give those of the kept columns as ``transform @ g`` (None: the identity)."""

    rows: Rows
    kept: Array
    transform: Array | None
    metric: Array  # see `rglm.engine.newton.Search`
    start: Array

    def coefficients(self, point: Array) -> Array:
        return point if self.transform is None else self.transform @ point

    def covariance(self, covariance: Array) -> Array:
        return covariance if self.transform is None else self.transform @ covariance @ self.transform.T

    def point(self, coefficients: Array) -> Array:
        return coefficients if self.transform is None else np.linalg.solve(self.transform, coefficients)

    def directions_holding(self, fixed: Sequence[int]) -> Array:
        """A basis of the steps that leave some coefficients unchanged."""
        if self.transform is None:
            return np.delete(np.eye(len(self.start)), fixed, axis=1)
        return np.linalg.qr(self.transform[list(fixed)].T, mode="complete")[0][:, len(fixed) :]


def block_diagonal(blocks: Sequence[Array]) -> Array:
    if len(blocks) == 1:
        return blocks[0]
    size, start = sum(map(len, blocks)), 0
    whole = np.zeros((size, size))
    for block in blocks:
        whole[start : start + len(block), start : start + len(block)] = block
        start += len(block)
    return whole


class Mixing(NamedTuple):
    """Some columns of a design, in rising order, and for each the mix of all columns that replaces it."""

    columns: Array
    mixes: Array

    def apply(self, matrix: Matrix) -> Matrix:
        if len(self.columns) == matrix.width:
            product = np.empty((matrix.n_rows, matrix.width), order="F")
            for rows in row_slices(*product.shape):
                product[rows] = matrix.take(rows).to_dense() @ self.mixes
            return Matrix.of(product)
        # The other columns stay as they are, so a factor keeps its codes.
        blocks: list[Block] = []
        positions, last = np.arange(matrix.width), -1
        for column, mix in zip(self.columns, self.mixes.T, strict=True):
            blocks += matrix.select((last < positions) & (positions < column)).blocks
            blocks.append(Dense(matvec(matrix, np.ascontiguousarray(mix))))
            last = column
        return Matrix(matrix.n_rows, [*blocks, *matrix.select(positions > last).blocks])

    def as_matrix(self) -> Array:
        transform = np.eye(len(self.mixes))
        transform[:, self.columns] = self.mixes
        return transform


def mixed(chunk: Chunk, mixings: Sequence[Mixing | None]) -> Chunk:
    pairs = zip(mixings, chunk.matrices, strict=True)
    return replace(chunk, matrices=tuple(matrix if own is None else own.apply(matrix) for own, matrix in pairs))


def conditioned_part(step: Solution, weight: float) -> tuple[Mixing | None, Array, Array]:
    """One predictor's mixing, metric and start. A replaced column becomes what the earlier ones leave of it."""
    root, width = step.factor.root / weight**0.5, len(step.coefficients)
    if width <= WIDEST_TO_MAKE_DENSE:
        if step.factor.conditioned(_CONDITIONED_ENOUGH):
            return None, root.T @ root, step.coefficients
        whole = Mixing(np.arange(width), step.factor.inverse_root() * weight**0.5)
        return whole, np.eye(width), root @ step.coefficients
    columns = np.flatnonzero(root.diagonal() ** 2 < _CONDITIONED_ENOUGH * np.einsum("ij,ij->j", root, root))
    if not len(columns):
        return None, root.T @ root, step.coefficients
    from scipy.linalg import solve_triangular

    units = 1.0 * (np.arange(width)[:, None] == columns)
    mixing, whitened = Mixing(columns, solve_triangular(root, units)), root @ step.coefficients
    root[:, columns] = units
    return mixing, root.T @ root, solve_triangular(root, whitened)


def working_space(rows: Rows, steps: Sequence[Solution], weights: Sequence[float]) -> Space:
    """Build the space from a first least-squares step for each predictor, and the sum of the weights of each step."""
    mixings, metrics, starts = zip(*map(conditioned_part, steps, weights), strict=True)
    if len(steps) == 1 and steps[0].kept is None and mixings[0] is None:
        return Space(rows, np.ones(len(starts[0]), dtype=bool), None, metrics[0], starts[0].copy())
    pairs = zip(rows.widths, steps, strict=True)
    mask = np.concatenate([np.ones(width, dtype=bool) if step.kept is None else step.kept for width, step in pairs])
    transform = None
    if any(step.kept is not None for step in steps):
        rows = rows.derive(Chunk.select, mask)
    if any(own is not None for own in mixings):
        rows = rows.derive(mixed, mixings)
        transform = block_diagonal(
            [np.eye(len(start)) if own is None else own.as_matrix() for own, start in zip(mixings, starts, strict=True)]
        )
    return Space(rows, mask, transform, block_diagonal(metrics), np.concatenate(starts))
