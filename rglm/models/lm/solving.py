"""Least squares in as few passes over the rows as its digits allow."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from rglm.engine.blas import quiet_blas
from rglm.engine.blocks import Array
from rglm.engine.bordered.information import Bordered
from rglm.engine.bordered.least_squares import solve_bordered
from rglm.engine.bordered.passes import pass_for
from rglm.engine.cholesky import SHORTEST_COLUMN, WELL_CONDITIONED, Cholesky, cholesky
from rglm.engine.irls.estimate import GlmEstimate
from rglm.engine.irls.least_squares import solve_carefully, too_wide_for_qr
from rglm.engine.likelihoods import GlmLikelihood, Review
from rglm.engine.passes import run_pass
from rglm.engine.rows import Chunk, Rows
from rglm.engine.space import Mixing, mixed
from rglm.engine.sums import Sums
from rglm.errors import FitError
from rglm.families import Gaussian
from rglm.models.glm.result import GlmSettings

# R's rule for lm: a column is aliased when the earlier ones leave less than this share of its length.
ALIAS_TOLERANCE = 1e-7
# Down to this reciprocal condition number, the inverse of X'WX keeps ten digits.
_CONDITIONED = 1e-6
# A residual sum of squares that is a smaller share of the sums it was subtracted from is measured on the rows.
_SAFE_SHARE = 1e-4
# A column is nearly collinear if the earlier ones leave a share of its squared length within this range. Below it,
# X'WX cannot tell it from an aliased one.
_NEARLY_COLLINEAR = (1e-12, 1e-3)
# Each column that is made orthogonal takes a pass and a copy.
_MOST_REPLACED = 16

_SQUARES = GlmLikelihood(Gaussian())


@dataclass(frozen=True, slots=True)
class LmSettings(GlmSettings):
    def estimate(self, rows: Rows, start: Array | None = None, begun: Sums | None = None) -> GlmEstimate:
        return least_squares(rows, begun)


def moments(rows: Rows) -> Sums:
    """-z'Wz / 2, X'Wz and X'WX, where z is the response less the offset."""
    return rows.total(pass_for(rows), _SQUARES, np.zeros(rows.widths[0]))


def least_squares(rows: Rows, sums: Sums | None = None) -> GlmEstimate:
    """``sums`` are the `moments`, if they are at hand."""
    with quiet_blas(rows.widths[0]):
        sums, kept = sums or moments(rows), np.ones(rows.widths[0], dtype=bool)
        diagonal, bordered = sums.information.diagonal().copy(), isinstance(sums.information, Bordered)
        factor, sums.information = cholesky(sums.information, overwrite=True), None
        limit = WELL_CONDITIONED if too_wide_for_qr(rows) else _CONDITIONED
        if factor is not None and factor.conditioned(limit, diagonal):
            coefficients, squares = _by_normal_equations(rows, sums, factor, np.sqrt(diagonal))
        elif factor is not None and not bordered and (solved := _by_orthogonal_columns(rows, factor, diagonal)):
            coefficients, factor, squares = solved
        else:
            del factor
            solve = solve_bordered if bordered else solve_carefully
            coefficients, factor, independent = solve(rows, _SQUARES, None, ALIAS_TOLERANCE)
            if independent is not None:
                kept, rows = independent, rows.derive(Chunk.select, independent)
            squares = -2 * rows.total(run_pass, _SQUARES, coefficients, 0).value
    if not math.isfinite(squares) or (-2 * sums.value < SHORTEST_COLUMN**2 and coefficients.any()):
        raise FitError("The residual sum of squares is beyond floating point. Rescale the response.")
    squares = max(squares, 0.0) + 0.0  # never -0
    review = Review(squares, 0.0, math.nan, math.nan)
    return GlmEstimate(coefficients, kept, coefficients, factor, squares, review, 1, True)


def _by_orthogonal_columns(rows: Rows, factor: Cholesky, diagonal: Array) -> tuple[Array, Cholesky, float] | None:
    """QR for the usual ill-conditioned design, in which a few columns are to blame, as a year is beside an intercept.

    Each becomes what the earlier columns leave of it, and the design is then well conditioned. None if it is not.
    """
    from scipy.linalg import solve_triangular

    if diagonal.min() < SHORTEST_COLUMN**2:
        return None
    shares, (least, most) = factor.root.diagonal() ** 2 / diagonal, _NEARLY_COLLINEAR
    columns = np.flatnonzero(shares < most)
    if shares.min() < least or not 0 < len(columns) <= _MOST_REPLACED:
        return None
    mixing = Mixing(columns, solve_triangular(factor.root, 1.0 * (np.arange(len(shares))[:, None] == columns)))
    rows = rows.derive(mixed, [mixing])
    sums = moments(rows)
    inner = cholesky(sums.information)
    if inner is None or not inner.conditioned(_CONDITIONED):
        return None
    coefficients, squares = _by_normal_equations(rows, sums, inner, np.sqrt(sums.information.diagonal()))
    transform = mixing.as_matrix()
    root = solve_triangular(transform, inner.root.T, trans="T").T
    if np.any(root.diagonal() ** 2 <= ALIAS_TOLERANCE**2 * diagonal):
        return None
    return transform @ coefficients, Cholesky(np.asfortranarray(root)), squares


def _by_normal_equations(rows: Rows, sums: Sums, factor: Cholesky, lengths: Array) -> tuple[Array, float]:
    """The coefficients and the residual sum of squares."""
    coefficients, total = factor.solve(sums.score), -2 * sums.value
    with np.errstate(over="ignore", invalid="ignore"):
        squares = total - coefficients @ sums.score
        # Columns that cancel each other bring rounding errors of their own size, which may exceed the response's.
        size = total + np.sum((coefficients * lengths) ** 2)
        if squares > _SAFE_SHARE * size:
            return coefficients, float(squares)
        # Regressing the residuals once more gives the lost digits back, to the coefficients too.
        left = rows.total(run_pass, _SQUARES, coefficients, 1)
        correction = factor.solve(left.score)
        return coefficients + correction, float(-2 * left.value - correction @ left.score)
