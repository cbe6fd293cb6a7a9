"""A design matrix that keeps its columns where they are and its factors as codes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from rglm.engine import native
from rglm.engine.blocks import KERNEL_DTYPES, Array, Block, Coded, Dense, RowSelection, Sparse

# The most cells that a piece of a matrix is made dense in.
PIECE_CELLS = 1 << 19


class Matrix:
    """Column blocks side by side.

    A pass works on the *raw* columns, in which a factor has one indicator a level. `expansion_of` gives the matrix
    that carries its contrasts.
    """

    def __init__(self, n_rows: int, blocks: Sequence[Block]) -> None:
        self.n_rows = n_rows
        self.blocks = tuple(blocks)
        self.width = sum([block.width for block in self.blocks])

    def __reduce__(self) -> tuple[Any, ...]:
        return Matrix, (self.n_rows, self.blocks)

    @classmethod
    def ones(cls, n_rows: int) -> Matrix:
        return cls(n_rows, [Dense()])

    @classmethod
    def of(cls, array: Any) -> Matrix:
        """Wrap a two-dimensional array without copying it, or a SciPy sparse matrix without densifying it."""
        if isinstance(array, np.ndarray):
            array = np.asarray(array)
            if array.dtype not in KERNEL_DTYPES or not array.flags.aligned:
                array = array.astype(float, order="F")
            return cls(len(array), [Dense(column) for column in array.T])
        from scipy import sparse

        csr = sparse.csr_array(array, dtype=float)
        csr.check_format()  # the kernel trusts the indices
        if not csr.has_canonical_format:
            csr = csr.copy()
            csr.sum_duplicates()
        return cls(csr.shape[0], [Sparse(csr)])

    @property
    def is_dense(self) -> bool:
        return all(isinstance(block, Dense) for block in self.blocks)

    def beside(self, other: Matrix) -> Matrix:
        return Matrix(self.n_rows, self.blocks + other.blocks)

    def take(self, rows: RowSelection) -> Matrix:
        """Some rows, by slice or by position."""
        count = len(range(self.n_rows)[rows]) if isinstance(rows, slice) else len(rows)
        return Matrix(count, [block.take(rows) for block in self.blocks])

    def select(self, keep: Array) -> Matrix:
        """The columns where the mask ``keep`` is true."""
        if keep.all():
            return self
        blocks, start = [], 0
        for block in self.blocks:
            own = keep[start : start + block.width]
            start += block.width
            if own.any():
                blocks.append(block if own.all() else block.select(np.flatnonzero(own)))
        return Matrix(self.n_rows, blocks)

    def scaled(self, factors: Array) -> Matrix:
        """Each row times its float64 factor."""
        return Matrix(self.n_rows, [block.scaled(factors) for block in self.blocks])

    def to_dense(self) -> Array:
        out = np.empty((self.n_rows, self.width), order="F")
        start = 0
        for block in self.blocks:
            block.fill(out[:, start : start + block.width])
            start += block.width
        return out

    def to_sparse(self) -> Any:
        """The matrix as a CSR array."""
        from scipy import sparse

        raw, expansion = sparse.csr_array(self.raw()), expansion_of(self.blocks)
        return raw if expansion is None else raw @ sparse.csr_array(expansion)

    def raw(self) -> Any:
        """The raw columns as an array, or as a CSR array where most would be zeros."""
        blocks = [Coded(b.codes, b.levels, b.values) if isinstance(b, Coded) else b for b in self.blocks]
        bare = Matrix(self.n_rows, blocks)
        if bare.width <= 4 * len(blocks) + 16 and not any(isinstance(block, Sparse) for block in blocks):
            return bare.to_dense()
        from scipy import sparse

        parts = [Matrix(self.n_rows, [b]).to_dense() if isinstance(b, Dense) else b.indicators() for b in blocks]
        return sparse.hstack([sparse.csr_array(part) for part in parts], format="csr")

    @cached_property
    def expansion(self) -> Any:
        return expansion_of(self.blocks)

    @cached_property
    def compiled(self) -> Any:
        """The native kernel's view of the raw columns."""
        others: list[tuple[Any, ...]] = []
        dense, positions, start = [], [], 0
        for block in self.blocks:
            if isinstance(block, Dense):
                dense.append(block.values)
                positions.append(start)
            elif isinstance(block, Coded):
                others.append((start, block.levels, block.codes, block.values, None))
            else:
                csr = block.csr
                indices, starts = np.asarray(csr.indices, dtype=np.int32), np.asarray(csr.indptr, dtype=np.int64)
                others.append((start, block.width, indices, csr.data, starts))
            start += block.levels if isinstance(block, Coded) else block.width
        return native.extension.Design(self.n_rows, dense, positions, others)


def expansion_of(blocks: Sequence[Block]) -> Any:
    """E such that the blocks equal their raw columns times E; None where E is the identity."""
    if not [block for block in blocks if isinstance(block, Coded) and block.contrast is not None]:
        return None
    contrasts = [block.contrast if isinstance(block, Coded) else None for block in blocks]
    if sum(block.width for block in blocks) <= 200:
        from scipy.linalg import block_diag

        given = [c.toarray() if hasattr(c, "toarray") else c for c in contrasts]  # type: ignore[union-attr]
        return block_diag(*(np.eye(b.width) if c is None else c for b, c in zip(blocks, given, strict=True)))
    from scipy import sparse

    parts = [sparse.eye_array(b.width) if c is None else c for b, c in zip(blocks, contrasts, strict=True)]
    return sparse.csr_array(sparse.block_diag(parts))


def row_slices(n_rows: int, width: int) -> Iterator[slice]:
    """Fixed runs of rows that fit in cache when made dense with this many columns."""
    length = max(PIECE_CELLS // max(width, 16), 64)
    return (slice(start, start + length) for start in range(0, max(n_rows, 1), length))


def all_finite(columns: Sequence[Array]) -> bool:
    """Whether one-dimensional columns of equal length, in `KERNEL_DTYPES`, hold neither NaN nor infinity."""
    if native.enabled:
        return bool(native.extension.all_finite(columns))
    return all(np.isfinite(column).all() for column in columns)


def extent(column: Array) -> tuple[float, float, float]:
    """The lowest and the highest of finite numbers, and their largest distance from a whole number."""
    if native.enabled:
        return native.extension.extent(column)
    fraction = np.abs(column - np.rint(column)).max(initial=0)
    return float(column.min(initial=np.inf)), float(column.max(initial=-np.inf)), float(fraction)
