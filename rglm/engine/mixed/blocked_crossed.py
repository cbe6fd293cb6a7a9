"""The effects of factors that cross the nest: what its elimination leaves of them is one dense matrix."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.cholesky import cholesky
from rglm.engine.mixed.blocked_nested import Moments, NestedFactor, Tier, times, turned, widened
from rglm.engine.progress import heartbeat
from rglm.memory import fits

_MOST_PAIRS = 40_000_000
_RUN = 2048  # cells whose pairs are made at once, in cache
_BATCH_CELLS = 1 << 20
_DENSE_CELLS = 10_000
# Below this standard deviation, I minus the inverse has too few digits to give the precisions.
_SMALL_ROOT = 0.01


class Coupling:
    """C, the cross-products of the nest's columns with the crossed ones. It takes a batch of columns at a time."""

    def __init__(self, matrix: Any) -> None:
        cells = matrix.shape[0] * matrix.shape[1]
        self.matrix = matrix.toarray() if cells < _DENSE_CELLS + 8 * matrix.nnz else matrix
        self.transposed = self.matrix.T

    def _batches(self) -> Iterator[tuple[slice, Array]]:
        rows, count = self.matrix.shape
        width = max(_BATCH_CELLS // rows, 4)
        for start in range(0, count, width):
            heartbeat()
            batch = slice(start, start + width)
            columns = self.matrix[:, batch]
            yield batch, np.ascontiguousarray(columns) if isinstance(columns, np.ndarray) else columns.toarray()

    def explained(self, nest: NestedFactor) -> Array:
        """C'KC, with K the covariance of the nest's effects."""
        return np.hstack([self.transposed @ nest.solve(columns)[0] for _, columns in self._batches()])

    def nest_moments(self, nest: NestedFactor, covariance: Array) -> list[Moments]:
        """The nest's moments, given the covariance of the crossed effects."""
        found = nest.moments()
        for batch, columns in self._batches():
            effects, scores = nest.solve(columns)
            spread_effects, spread_scores = nest.solve(self.matrix @ covariance[:, batch])
            start = 0
            for index, tier in enumerate(nest.tiers):
                span = slice(start, start := start + tier.levels * tier.size)
                found[index] = Moments(
                    found[index].precisions - _diagonal_products(scores[span], spread_scores[span], tier.size),
                    found[index].covariances + _diagonal_products(effects[span], spread_effects[span], tier.size),
                )
        return found


class PairedCoupling(Coupling):
    """For a nest of one factor, whose levels each meet few crossed columns.

    C'KC is linear in the levels' blocks of K. The map is a sparse matrix with an entry for each pair of columns that a
    level meets, and its transpose gives the diagonal blocks of CΩC'.
    """

    def __init__(self, matrix: Any, tier: Tier) -> None:
        from scipy import sparse

        self.matrix, self.transposed = matrix, matrix.T
        size, width = tier.size, matrix.shape[1]
        rows = [matrix[coefficient::size] for coefficient in range(size)] if size > 1 else [matrix]
        starts, columns = rows[0].indptr, rows[0].indices
        # A cell pairs with itself and with the later cells of its level.
        partners = np.repeat(starts[1:], np.diff(starts)) - np.arange(len(columns))
        firsts = np.concatenate([[0], np.cumsum(partners)])
        targets = np.empty(firsts[-1], dtype=np.int32 if width * width < 2**31 else np.int64)
        products = {(a, b): np.empty(len(targets)) for a in range(size) for b in range(size)}
        for start in range(0, len(columns), _RUN):
            cells = np.arange(start, min(start + _RUN, len(columns)))
            run, counts = slice(firsts[start], firsts[cells[-1] + 1]), partners[cells]
            second = np.arange(run.start, run.stop) - np.repeat(firsts[cells] - cells, counts)
            targets[run] = np.repeat(columns[cells].astype(targets.dtype) * width, counts) + columns[second]
            for (a, b), values in products.items():
                np.multiply(np.repeat(rows[a].data[cells], counts), rows[b].data[second], out=values[run])
                values[firsts[cells]] /= 2
        pattern, shape = (targets, firsts[starts].astype(targets.dtype)), (tier.levels, width * width)
        self._maps = {pair: sparse.csr_array((values, *pattern), shape=shape) for pair, values in products.items()}

    @staticmethod
    def pays(matrix: Any, tier: Tier) -> bool:
        pairs = tier.size * float((np.diff(matrix.indptr).astype(float) ** 2).sum()) / 2
        dense_work = float(matrix.shape[0]) * matrix.shape[1] * (matrix.shape[1] + 100)
        return pairs < _MOST_PAIRS and 50 * pairs + 1e6 < dense_work and fits(24 * pairs)

    def explained(self, nest: NestedFactor) -> Array:
        blocks = nest.pivots[0].covariance
        first, *others = (pairs.T @ blocks[:, a, b] for (a, b), pairs in self._maps.items())
        half = sum(others, first).reshape(self.matrix.shape[1], -1)
        return half + half.T

    def nest_moments(self, nest: NestedFactor, covariance: Array) -> list[Moments]:
        half, entries = np.empty_like(nest.pivots[0].covariance), covariance.ravel(order="K")
        for (a, b), pairs in self._maps.items():
            half[:, a, b] = pairs @ entries
        return [widened(nest.moments()[0], nest.pivots[0], half + turned(half))]


class CrossedFactor:
    """I + R'Z'WZR for a nest and the factors that cross it, factored.

    ``products`` is the crossed columns' own cross-products, and ``levels`` and ``roots`` describe their factors.
    """

    def __init__(
        self, nest: NestedFactor, coupling: Coupling, products: Array, levels: Sequence[int], roots: Sequence[Array]
    ) -> None:
        self._nest, self._coupling, self._roots = nest, coupling, roots
        ends = np.cumsum([count * len(root) for count, root in zip(levels, roots, strict=True)]).tolist()
        self._spans = [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]
        explained = coupling.explained(nest)
        self._reduced = np.subtract(products, explained, out=explained)
        scaled = self._on_both_sides([root.T for root in roots], self._reduced)
        scaled.flat[:: len(scaled) + 1] += 1
        factor = cholesky(scaled, overwrite=True)
        if factor is None:
            raise np.linalg.LinAlgError("the random effects' information is not positive definite")
        self._factor = factor
        self.log_determinant = nest.log_determinant + factor.log_determinant()

    def _scaled(self, blocks: Sequence[Array], matrix: Array) -> Array:
        """The product with a block-diagonal matrix that repeats one block for all levels of a factor."""
        out = np.empty(matrix.shape)
        for block, span in zip(blocks, self._spans, strict=True):
            out[span] = times(block, matrix[span].reshape(-1, len(block), matrix.shape[1])).reshape(-1, matrix.shape[1])
        return out

    def _on_both_sides(self, blocks: Sequence[Array], matrix: Array) -> Array:
        if any(len(block) > 1 for block in blocks):
            return self._scaled(blocks, self._scaled(blocks, matrix).T)
        diagonal = self._scaled(blocks, np.ones((len(matrix), 1)))
        out = matrix * diagonal
        out *= diagonal.T
        return out

    def solve(self, right: Array) -> tuple[Array, Array]:
        """As `NestedFactor.solve`."""
        inner, outer = right[: -len(self._reduced)], right[-len(self._reduced) :]
        outer = outer - self._coupling.transposed @ self._nest.solve(inner)[0]
        crossed = self._scaled(self._roots, self._factor.solve(self._scaled([root.T for root in self._roots], outer)))
        effects, scores = self._nest.solve(inner - self._coupling.matrix @ crossed)
        return np.vstack([effects, crossed]), np.vstack([scores, outer - self._reduced @ crossed])

    def moments(self) -> list[Moments]:
        inverse = self._factor.inverse()
        covariance = self._on_both_sides(self._roots, inverse)
        found = self._coupling.nest_moments(self._nest, covariance)
        for root, span in zip(self._roots, self._spans, strict=True):
            size = len(root)
            if np.linalg.svd(root, compute_uv=False)[-1] > _SMALL_ROOT:
                unscale = np.linalg.inv(root)
                precisions = unscale.T @ (np.eye(size) - _diagonal_blocks(inverse[span, span], size)) @ unscale
            else:
                rows = self._reduced[span]
                precisions = _diagonal_blocks(rows[:, span], size) - _diagonal_products(rows @ covariance, rows, size)
            found.append(Moments(precisions, _diagonal_blocks(covariance[span, span], size)))
        return found


def _diagonal_blocks(matrix: Array, size: int) -> Array:
    places = np.arange(len(matrix)).reshape(-1, size)
    return matrix[places[:, :, None], places[:, None, :]]


def _diagonal_products(left: Array, right: Array, size: int) -> Array:
    """The diagonal blocks of ``left @ right.T``."""
    shape = (-1, size, left.shape[1])
    return np.einsum("iac,ibc->iab", left.reshape(shape), right.reshape(shape))
