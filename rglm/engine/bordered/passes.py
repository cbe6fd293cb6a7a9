"""The pass over the rows that gives a `Bordered` information, and the designs that can take it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from rglm.engine import native, numpy_pass
from rglm.engine.blocks import Array, Block, Coded
from rglm.engine.bordered.information import Bordered, outside
from rglm.engine.likelihoods import Given, Likelihood, Review
from rglm.engine.matrix import Matrix, expansion_of
from rglm.engine.passes import run_pass
from rglm.engine.rows import Chunk, Rows
from rglm.engine.sums import Sums

# Up to this many columns the dense information costs next to nothing.
WIDEST_DENSE = 300


def dominant_factor(chunk: Chunk) -> int | None:
    """The number of the block of indicators that has most of the columns of a wide first predictor."""
    width = chunk.widths[0]
    for number, block in enumerate(chunk.matrices[0].blocks if width > WIDEST_DENSE else ()):
        if isinstance(block, Coded) and block.contrast is None and 2 * block.width > width:
            return number
    return None


def is_bordered(rows: Rows) -> bool:
    return rows.widths[0] > WIDEST_DENSE and rows.collect(dominant_factor)[0] is not None


def pass_for(rows: Rows) -> Callable[..., Sums]:
    """The pass for a caller that can take either kind of information."""
    return bordered_pass if rows.widths[0] > WIDEST_DENSE else run_pass


def _raw_width(blocks: list[Block]) -> int:
    return sum(block.levels if isinstance(block, Coded) else block.width for block in blocks)


def bordered_pass(
    chunk: Chunk,
    likelihood: Likelihood,
    coefficients: Array | None,
    order: int = 2,
    review: bool = False,
    previous: Array | None = None,
) -> Sums:
    """`run_pass`, with a `Bordered` information if the design has a `dominant_factor`."""
    number = dominant_factor(chunk)
    if number is None or order < 2:
        return run_pass(chunk, likelihood, coefficients, order, review, previous)
    blocks, expansion = [block for matrix in chunk.matrices for block in matrix.blocks], chunk.expansion
    first, count, width = _raw_width(blocks[:number]), blocks[number].width, _raw_width(blocks)
    levels = slice(first, first + count)
    if expansion is not None:
        coefficients, previous = (None if each is None else expansion @ each for each in (coefficients, previous))
    if native.enabled and likelihood.compiled is not None:
        score, weights, strip = np.empty(width), np.empty(count), np.zeros((width, width - count))
        totals = chunk.compiled.accumulate_bordered(
            likelihood.compiled, coefficients, score, first, weights, strip, review, previous
        )
        sums = Sums(totals[0], score, None, Review(*totals[2:]) if review else None, totals[1])
    else:
        sums = numpy_pass.accumulate(chunk, likelihood, coefficients, 2, review, previous, None, _assemble_sparse)
        weights, strip = sums.information.diagonal()[levels], sums.information[:, outside(levels, width)].toarray()
    border, corner = strip[levels], strip[outside(levels, width)]
    if expansion is not None:
        contrasts = expansion_of(blocks[:number] + blocks[number + 1 :])
        with np.errstate(invalid="ignore", over="ignore"):
            sums.score, border, corner = expansion.T @ sums.score, border @ contrasts, contrasts.T @ corner @ contrasts
    start = sum(block.width for block in blocks[:number])
    sums.information = Bordered(slice(start, start + count), weights, border, corner)
    return sums


def _assemble_sparse(products: dict[tuple[int, int], Any], widths: list[int]) -> Any:
    from scipy import sparse

    grid: list[list[Any]] = [[None] * len(widths) for _ in widths]
    for (k, m), product in products.items():
        grid[m][k], grid[k][m] = sparse.csr_array(product.T), sparse.csr_array(product)
    return sparse.csc_array(sparse.bmat(grid))


def bordered_gram(matrix: Matrix, weights: Array) -> Any:
    """X'WX, as a `Bordered` if the design has a `dominant_factor`."""
    chunk = Chunk((matrix,), (None,), np.broadcast_to(0.0, matrix.n_rows), weights)
    return bordered_pass(chunk, Given(), np.zeros(matrix.width)).information
