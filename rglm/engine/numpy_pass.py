"""The pass in NumPy: the reference, the way for users' own families, and the fallback without a compiler.

Everything here is in terms of raw columns (see `rglm.engine.matrix.Matrix`).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.matrix import Matrix, row_slices
from rglm.engine.rows import Chunk
from rglm.engine.sums import Sums


def accumulate(
    chunk: Chunk,
    likelihood: Any,
    coefficients: Array | None,
    order: int,
    review: bool,
    previous: Array | None,
    covariance: Array | None,
    assemble: Callable[..., Any] | None = None,
) -> Sums:
    sums: Sums | None = None
    products: dict[tuple[int, int], Any] = {}
    stored_columns = sum(len(matrix.blocks) for matrix in chunk.matrices)
    with np.errstate(all="ignore"):
        for piece in chunk.pieces(stored_columns):
            operands = [matrix.raw() for matrix in piece.matrices]
            if coefficients is None:
                etas = [likelihood.starting_eta(piece)]
                terms = likelihood.regression_terms(etas[0], piece)
            else:
                etas = _predictors(operands, piece, coefficients)
                extra = () if covariance is None else (_quadratic_form(operands[0], covariance),)
                terms = likelihood.terms(etas, piece, *extra)
            own = Sums(float(terms.value.sum()))
            if order >= 1:
                own.score = np.concatenate([x.T @ g for x, g in zip(operands, terms.score, strict=True)])
            if order >= 2:
                # Products of sparse operands stay sparse until the end.
                for (k, m), weight in terms.information.items():
                    product = operands[k].T @ (operands[m] * weight[:, None])
                    products[k, m] = products[k, m] + product if (k, m) in products else product
                used = True if piece.weights is None else piece.weights > 0
                own.lightest = float(terms.information[0, 0].min(where=used, initial=np.inf))
            if review:
                before = (
                    likelihood.starting_eta(piece) if previous is None else _predictors(operands, piece, previous)[0]
                )
                own.review = likelihood.review(etas[0], before, piece)
            sums = own if sums is None else sums + own
    assert sums is not None
    if order >= 2:
        sums.information = (assemble or _assemble)(products, [x.shape[1] for x in operands])
    return sums


def per_row(matrix: Matrix, coefficients: Array | None, covariance: Array | None, out: Array) -> None:
    for rows in row_slices(matrix.n_rows, len(matrix.blocks)):
        x = matrix.take(rows).raw()
        out[rows] = x @ coefficients if covariance is None else _quadratic_form(x, covariance)


def _predictors(operands: list[Any], piece: Chunk, coefficients: Array) -> list[Array]:
    etas, start = [], 0
    for x, offset in zip(operands, piece.offsets, strict=True):
        eta = x @ coefficients[start : start + x.shape[1]]
        etas.append(eta if offset is None else eta + offset)
        start += x.shape[1]
    return etas


def _quadratic_form(x: Any, covariance: Array) -> Array:
    parts = [(x[rows] * (x[rows] @ covariance)).sum(axis=1) for rows in row_slices(*x.shape)]
    return np.concatenate([np.ravel(part) for part in parts])


def _assemble(products: dict[tuple[int, int], Any], widths: list[int]) -> Array:
    dense = {pair: p if isinstance(p, np.ndarray) else p.toarray(order="C") for pair, p in products.items()}
    if len(widths) == 1:
        return dense[0, 0]
    spans = [slice(end - width, end) for width, end in zip(widths, np.cumsum(widths), strict=True)]
    whole = np.zeros((sum(widths), sum(widths)))
    for (k, m), product in dense.items():
        whole[spans[m], spans[k]] = product.T
        whole[spans[k], spans[m]] = product
    return whole
