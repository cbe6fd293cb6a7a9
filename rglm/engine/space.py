"""Coordinates in which Newton's method is safe: no aliased column, and no ill-conditioned design."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.least_squares import Solution
from rglm.engine.matrix import Matrix, row_slices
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


def multiplied(chunk: Chunk, transforms: Sequence[Array | None]) -> Chunk:
    """Each matrix times its transform, made dense."""
    matrices = list(chunk.matrices)
    for k, transform in enumerate(transforms):
        if transform is not None:
            product = np.empty((chunk.n_rows, len(transform)), order="F")
            for rows in row_slices(*product.shape):
                product[rows] = matrices[k].take(rows).to_dense() @ transform
            matrices[k] = Matrix.of(product)
    return replace(chunk, matrices=tuple(matrices))


def working_space(rows: Rows, steps: Sequence[Solution], weights: Sequence[float]) -> Space:
    """Build the space from a first least-squares step for each predictor, and the sum of the weights of each step."""
    masks, transforms, metrics, starts = [], [], [], []
    for width, (start, factor, kept), weight in zip(rows.widths, steps, weights, strict=True):
        root = factor.root / weight**0.5
        plain = len(root) > WIDEST_TO_MAKE_DENSE or factor.conditioned(_CONDITIONED_ENOUGH)
        masks.append(np.ones(width, dtype=bool) if kept is None else kept)
        transforms.append(None if plain else factor.inverse_root() * weight**0.5)
        metrics.append(root.T @ root if plain else np.eye(len(root)))
        starts.append(start if plain else root @ start)
    mask, transform = np.concatenate(masks), None
    if any(step.kept is not None for step in steps):
        rows = rows.derive(Chunk.select, mask)
    if any(own is not None for own in transforms):
        rows = rows.derive(multiplied, transforms)
        transform = block_diagonal(
            [np.eye(len(m)) if t is None else t for t, m in zip(transforms, metrics, strict=True)]
        )
    return Space(rows, mask, transform, block_diagonal(metrics), np.concatenate(starts))
