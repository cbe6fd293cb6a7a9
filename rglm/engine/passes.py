"""The one primitive, a pass over the rows, and the matrix products that it gives. Chooses the kernel."""

from __future__ import annotations

import numpy as np

from rglm.engine import native, numpy_pass
from rglm.engine.blocks import Array
from rglm.engine.likelihoods import Given, Likelihood, Review
from rglm.engine.matrix import Matrix
from rglm.engine.rows import Chunk
from rglm.engine.sums import Sums
from rglm.memory import check_fits

_GIVEN = Given()
# A square matrix of this width takes 32 MB.
_ALWAYS_FITS = 2000


def require_square_matrices(width: int, copies: int) -> None:
    """Refuse dense work on a design that was accepted because its largest factor can be kept apart."""
    check_fits(
        8 * copies * width * width,
        f"Work on the full information or covariance matrix of {width:,} columns",
        "Merge levels of the largest factor. A fit of glm, lm or glm_nb needs no such matrix for its summary, tidy, "
        'coeftest, confint(method="wald"), predict or hatvalues.',
    )


def run_pass(
    chunk: Chunk,
    likelihood: Likelihood,
    coefficients: Array | None,
    order: int = 2,
    review: bool = False,
    previous: Array | None = None,
    covariance: Array | None = None,
) -> Sums:
    """Sum a likelihood over the rows.

    Parameters
    ----------
    coefficients
        Those of all predictors, in order. For a GLM, None means the family's starting means; the score is then X'Wz.
    order
        0 for the value alone, 1 with the score, 2 with the information too.
    review, previous
        For a GLM, compare with the previous coefficients (None: the starting means).
    covariance
        For a GLM, the inverse information, with which the score gets its bias-reducing adjustment.
    """
    if chunk.widths[0] > _ALWAYS_FITS and order >= 2:
        require_square_matrices(chunk.widths[0], 2)
    expansion = chunk.expansion
    if expansion is not None:
        coefficients = None if coefficients is None else expansion @ coefficients
        previous = None if previous is None else expansion @ previous
        covariance = None if covariance is None else expansion @ covariance @ expansion.T
    if native.enabled and likelihood.compiled is not None:
        width = sum(chunk.widths) if expansion is None else expansion.shape[0]
        score = np.empty(width) if order >= 1 else None
        information = np.zeros((width, width)) if order >= 2 else None
        totals = chunk.compiled.accumulate(
            likelihood.compiled, coefficients, score, information, review, previous, covariance
        )
        sums = Sums(totals[0], score, information, Review(*totals[2:]) if review else None, totals[1])
    elif native.enabled and (own := likelihood.own_native_pass(chunk, coefficients, order)):
        sums = Sums(*own)
    else:
        sums = numpy_pass.accumulate(chunk, likelihood, coefficients, order, review, previous, covariance)
    if expansion is not None and order >= 1:
        with np.errstate(invalid="ignore", over="ignore"):
            sums.score = expansion.T @ sums.score
            sums.information = expansion.T @ sums.information @ expansion if order >= 2 else None
    return sums


def _per_row(matrix: Matrix, coefficients: Array | None, covariance: Array | None) -> Array:
    out = np.zeros(matrix.n_rows)
    if matrix.width == 0:
        return out
    if native.enabled:
        native.extension.Problem([matrix.compiled], [None], None, None, None).per_row(coefficients, covariance, out)
    else:
        numpy_pass.per_row(matrix, coefficients, covariance, out)
    return out


def matvec(matrix: Matrix, coefficients: Array, offset: Array | None = None) -> Array:
    """Xb, plus an offset."""
    out = _per_row(matrix, coefficients if matrix.expansion is None else matrix.expansion @ coefficients, None)
    if offset is not None:
        out += offset
    return out


def predictors(chunk: Chunk, coefficients: Array) -> list[Array]:
    """Each linear predictor of a chunk, offsets included."""
    return [matvec(*part) for part in zip(chunk.matrices, chunk.split(coefficients), chunk.offsets, strict=True)]


def quadratic_form(matrix: Matrix, covariance: Array) -> Array:
    """x'Vx for each row, for a symmetric V."""
    expansion = matrix.expansion
    return _per_row(matrix, None, covariance if expansion is None else expansion @ covariance @ expansion.T)


def cross_products(matrix: Matrix, vector: Array, weights: Array | None, order: int = 2) -> tuple[Array, Array]:
    """X'v and X'WX, in one pass. The weights may be negative."""
    sums = run_pass(Chunk((matrix,), (None,), vector, weights), _GIVEN, np.zeros(matrix.width), order)
    return sums.score, sums.information


def rmatvec(matrix: Matrix, vector: Array) -> Array:
    """X'v."""
    return cross_products(matrix, vector, None, order=1)[0]


def gram(matrix: Matrix, weights: Array | None = None) -> Array:
    """X'WX."""
    return cross_products(matrix, np.broadcast_to(0.0, matrix.n_rows), weights)[1]
