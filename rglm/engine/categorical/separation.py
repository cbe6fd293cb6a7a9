"""Which estimates of a model with levels are infinite.

A row's probability rises with each of a few linear functions of the coefficients. The data are separated when some
direction lowers none of those and raises one: the question that `rglm.engine.separation` answers for a binary
response that is 1 throughout, with one row for each function.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from rglm.engine.blocks import Array, Coded
from rglm.engine.matrix import Matrix
from rglm.engine.rows import Chunk, Rows
from rglm.engine.separation import infinite_signs
from rglm.engine.space import WIDEST_TO_MAKE_DENSE
from rglm.errors import FitError
from rglm.families import Binomial

# The linear programs take about a second at this size.
_MOST_CELLS = 10**7


def _rows_in_use(chunk: Chunk) -> tuple[Array, Array]:
    rows = np.flatnonzero(chunk.filled(chunk.weights) > 0)
    return rows, chunk.y[rows].astype(np.int32)


def _all_ones(design: Matrix) -> Chunk:
    return Chunk((design,), (None,), np.ones(design.n_rows))


def ordinal_margins(chunk: Chunk) -> Chunk:
    """How far η lies below the cut point above a row's level, and above the one below."""
    (rows, level), cuts = _rows_in_use(chunk), len(chunk.matrices) - 1
    has_upper, has_lower = level < cuts, level > 0
    signs = np.repeat([1.0, -1.0], [has_upper.sum(), has_lower.sum()])
    at_cuts = Matrix(len(signs), [Coded(np.concatenate([level[has_upper], level[has_lower] - 1]), cuts, signs)])
    design = chunk.matrices[0].take(np.concatenate([rows[has_upper], rows[has_lower]])).scaled(-signs)
    return _all_ones(design.beside(at_cuts.select(np.array(chunk.widths[1:]) > 0)))


def multinomial_margins(chunk: Chunk) -> Chunk:
    """The log odds of a row's own level against each other."""
    from scipy import sparse

    rows, level = _rows_in_use(chunk)
    position, other = np.nonzero(level[:, None] != np.arange(len(chunk.matrices) + 1))
    parts = []
    for k, matrix in enumerate(chunk.matrices, 1):
        signs = 1.0 * (level[position] == k) - (other == k)
        moved = np.flatnonzero(signs)
        picks = sparse.csr_array((signs[moved], (moved, rows[position[moved]])), shape=(len(signs), chunk.n_rows))
        if matrix.width:
            parts.append(picks @ matrix.to_sparse())
    return _all_ones(Matrix.of(sparse.hstack(parts)))


def infinite_estimates(rows: Rows, margins: Callable[[Chunk], Chunk], margins_per_row: int) -> Array | None:
    """A mask of the columns, none of which may be aliased. None if the linear programs are too large, or fail."""
    width = sum(rows.widths)
    if width > WIDEST_TO_MAKE_DENSE or rows.n_rows * margins_per_row * width > _MOST_CELLS:
        return None
    try:
        return np.asarray(infinite_signs(rows.derive(margins), Binomial()) != 0)
    except FitError:
        return None
