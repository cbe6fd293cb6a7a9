"""A design matrix that keeps its columns where they are and its factors as codes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rglm.engine.blocks import Array, Block, RowSelection


class Matrix:
    """Column blocks side by side."""

    def __init__(self, n_rows: int, blocks: Sequence[Block]) -> None:
        self.n_rows = n_rows
        self.blocks = tuple(blocks)
        self.width = sum([block.width for block in self.blocks])

    def take(self, rows: RowSelection) -> Matrix:
        count = len(range(self.n_rows)[rows]) if isinstance(rows, slice) else len(rows)
        return Matrix(count, [block.take(rows) for block in self.blocks])

    def to_dense(self) -> Array:
        out = np.empty((self.n_rows, self.width), order="F")
        start = 0
        for block in self.blocks:
            block.fill(out[:, start : start + block.width])
            start += block.width
        return out


def all_finite(columns: Sequence[Array]) -> bool:
    """Whether one-dimensional columns of equal length hold neither NaN nor infinity."""
    return all(np.isfinite(column).all() for column in columns)
