"""One IRLS step where Cholesky will not do: R's aliasing, and QR for ill-conditioned designs."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.cholesky import LONGEST_COLUMN, SHORTEST_COLUMN, Cholesky, cholesky
from rglm.engine.likelihoods import GlmLikelihood
from rglm.engine.matrix import PIECE_CELLS
from rglm.engine.passes import matvec, predictors, rmatvec, run_pass
from rglm.engine.progress import heartbeat
from rglm.engine.rows import Chunk, Rows
from rglm.errors import FitError

# R's rule: a column is aliased when the earlier ones leave less than this share of its length.
ALIAS_TOLERANCE = 1e-11
# The same for squared lengths in X'WX, where rounding allows no finer test.
_GRAM_TOLERANCE = 1e-10
# Past this reciprocal condition number, X'WX will not do even for a design too wide for QR.
WIDE_CONDITIONED = 1e-9
# A column that the earlier ones leave less of its squared length than this is taken from the rows, not from X'WX.
_NEARLY_COLLINEAR = 1e-6
# The error of QR, as a share of the columns that a mix adds up.
ROUNDING_OF_MIX = 1e-13
# No column is looked at for that if the earlier ones leave this share of it.
PLAINLY_INDEPENDENT = 1e-3
_PANEL = 128


class WeightsOverflowError(FitError):
    """A working weight is infinite, as it is when rounding puts a mean on the very edge of its range."""


class Solution(NamedTuple):
    coefficients: Array  # of the kept columns
    factor: Cholesky
    kept: Array | None  # a mask; None if no column is aliased


class Triangle(NamedTuple):
    """The R factor of some rows. Adding two gives that of all their rows."""

    root: Array

    def __add__(self, other: Triangle) -> Triangle:  # type: ignore[override]
        return Triangle(np.asarray(np.linalg.qr(np.vstack([self.root, other.root]), mode="r")))


def too_wide_for_qr(rows: Rows) -> bool:
    width = rows.widths[0]
    return width > 150 and rows.n_rows * width**2 > 2e9


def working_rows(chunk: Chunk, likelihood: GlmLikelihood, coefficients: Array | None) -> tuple[Array, Array]:
    """W and Wz."""
    with np.errstate(all="ignore"):
        eta = likelihood.starting_eta(chunk) if coefficients is None else predictors(chunk, coefficients)[0]
        terms = likelihood.regression_terms(eta, chunk)
    return terms.information[0, 0], terms.score[0]


def _triangle(chunk: Chunk, likelihood: GlmLikelihood, coefficients: Array | None) -> Triangle:
    width = chunk.widths[0] + 1
    triangle = Triangle(np.zeros((0, width)))
    # A piece must be much taller than the triangle that it is stacked on.
    for piece in chunk.pieces(min(width, PIECE_CELLS // (4 * width) + 1)):
        weight, weighted_response = working_rows(piece, likelihood, coefficients)
        root = np.sqrt(weight)
        response = np.divide(weighted_response, root, out=np.zeros_like(root), where=root > 0)
        triangle += Triangle(np.column_stack([piece.matrices[0].to_dense() * root[:, None], response]))
        heartbeat()
    return triangle


def _is_rounding(root: Array, lengths: Array, column: int) -> bool:
    """Whether what the earlier columns, of these lengths, leave of one is only the rounding error of their mix.

    Where they cancel each other, as a year of birth and its square do, that error far exceeds the column's own.
    """
    from scipy.linalg import solve_triangular

    left, explained = abs(root[column, column]), root[:column, column]
    if left >= PLAINLY_INDEPENDENT * np.abs(explained).max(initial=0.0):
        return False
    mix = solve_triangular(root[:column, :column], explained, check_finite=False)
    return bool(left < ROUNDING_OF_MIX * np.linalg.norm(mix * lengths))


def _solve_triangle(root: Array, tolerance: float) -> Solution:
    """From the R factor of the weighted design with the working response as its last column."""
    from scipy.linalg import qr_delete, solve_triangular

    if not np.isfinite(root).all():
        raise WeightsOverflowError(
            "the working weights overflowed. Rescale the response or the predictors, or give start="
        )
    width = root.shape[1] - 1
    scale = np.abs(root[:, :width]).max(axis=0, initial=0.0)
    lengths = scale * np.linalg.norm(root[:, :width] / np.where(scale > 0, scale, 1), axis=0)
    if (extreme := (lengths > LONGEST_COLUMN) | ((lengths > 0) & (lengths < SHORTEST_COLUMN))).any():
        column = int(extreme.argmax())
        raise FitError(
            f"column {column + 1} of the design has a weighted length of {lengths[column]:.0e}, so the variance of its "
            "coefficient is beyond floating point. Rescale the predictors or the response"
        )
    kept, rank = np.zeros(width, dtype=bool), 0
    for column in range(width):
        if rank == len(root):
            break
        if abs(root[rank, rank]) > tolerance * lengths[column] and not _is_rounding(root, lengths[kept], rank):
            kept[column], rank = True, rank + 1
        else:
            root = qr_delete(np.eye(len(root)), root, rank, which="col")[1]
    factor = Cholesky(np.asfortranarray(np.triu(root[:rank, :rank])))
    solution = solve_triangular(factor.root, root[:rank, -1]) if rank else np.zeros(0)
    return Solution(solution, factor, None if rank == width else kept)


def independent_columns(information: Array, tolerance: float = _GRAM_TOLERANCE, whole: Array | None = None) -> Array:
    """A mask of the columns that earlier ones do not explain, by Cholesky steps in order. Overwrites its input.

    ``whole`` is the columns' squared lengths, if other columns have already been taken out of them.
    """
    from scipy.linalg import solve_triangular

    size, floor = len(information), tolerance * (information.diagonal() if whole is None else whole)
    kept = np.zeros(size, dtype=bool)
    for start in range(0, size, _PANEL):
        stop = min(start + _PANEL, size)
        panel = information[start:stop, start:stop]
        for j in range(stop - start):
            kept[start + j] = panel[j, j] > floor[start + j]
            if kept[start + j]:
                panel[j, j:] /= np.sqrt(panel[j, j])
                panel[j + 1 :, j + 1 :] -= np.outer(panel[j, j + 1 :], panel[j, j + 1 :])
        own = np.flatnonzero(kept[start:stop])
        if len(own) and stop < size:
            right = solve_triangular(panel[np.ix_(own, own)], information[start + own, stop:], trans="T")
            for first in range(0, size - stop, 4 * _PANEL):
                strip = slice(stop + first, stop + first + 4 * _PANEL)
                information[strip, stop + first :] -= right[:, first : first + 4 * _PANEL].T @ right[:, first:]
    return kept


def dependencies(information: Array, whole: Array | None = None) -> Array:
    """For each column that earlier ones explain, the mix of them all that vanishes."""
    kept = independent_columns(information.copy(), whole=whole)
    basis = np.zeros((len(kept), np.count_nonzero(~kept)))
    if basis.size:
        basis[~kept] = np.eye(basis.shape[1])
        products, factor = information[np.ix_(kept, ~kept)], cholesky(information[np.ix_(kept, kept)], overwrite=True)
        assert factor is not None
        basis[kept] = -factor.solve(products)
    return basis


def _combination(chunk: Chunk, likelihood: GlmLikelihood, at: Array | None, mix: Array) -> tuple[float, Array]:
    """The squared weighted length of X mix, and its cross products with X."""
    weight, column = working_rows(chunk, likelihood, at)[0], matvec(chunk.matrices[0], mix)
    return float(weight @ column**2), rmatvec(chunk.matrices[0], weight * column)


def right_side(chunk: Chunk, likelihood: GlmLikelihood, at: Array | None) -> Array:
    return rmatvec(chunk.matrices[0], working_rows(chunk, likelihood, at)[1])


def _solve_by_gram(rows: Rows, likelihood: GlmLikelihood, at: Array | None) -> Solution | None:
    """Find the aliased columns from X'WX, which keeps factors as codes. None if the rows do not bear it out."""
    # Two passes cost less than holding a second copy of a very large matrix.
    kept = independent_columns(rows.total(run_pass, likelihood, at).information)
    information = rows.total(run_pass, likelihood, at).information
    lengths, information = np.sqrt(information.diagonal()), information[np.ix_(kept, kept)]
    return confirmed_solution(rows, likelihood, at, kept, cholesky(information, overwrite=True), lengths)


def confirmed_solution(
    rows: Rows, likelihood: GlmLikelihood, at: Array | None, kept: Array, factor: Cholesky | None, lengths: Array
) -> Solution | None:
    """The solution by the factor of the kept columns, if the rows show that these explain the others."""
    if factor is None or not factor.conditioned(WIDE_CONDITIONED):
        return None
    # X'WX cannot tell nearly dependent columns from dependent ones. The residual of a mix of them can.
    mix = np.where(kept, 0.0, (2 + np.cos(np.arange(len(kept)) ** 2)) / np.where(lengths > 0, lengths, 1))
    for _ in range(4):
        squared_length, products = rows.total(_combination, likelihood, at, mix)
        if squared_length <= (100 * ALIAS_TOLERANCE) ** 2:
            solution = factor.solve(rows.total(right_side, likelihood, at)[kept])
            return Solution(solution, factor, None if kept.all() else kept)
        mix[kept] -= factor.solve(products[kept])
    return None


def _residuals(chunk: Chunk, likelihood: GlmLikelihood, at: Array | None, mixes: Array) -> tuple[Triangle, Array]:
    """The R factor of the weighted columns X mixes, with z added to the last, and their cross products with X."""
    count = mixes.shape[1]
    triangle, products = Triangle(np.zeros((0, count))), np.zeros_like(mixes)
    for piece in chunk.pieces(min(count, PIECE_CELLS // (4 * count) + 1)):
        weight, weighted_response = working_rows(piece, likelihood, at)
        matrix, root = piece.matrices[0].to_sparse(), np.sqrt(weight)
        columns = (matrix @ mixes) * root[:, None]
        columns[:, -1] += np.divide(weighted_response, root, out=np.zeros_like(root), where=root > 0)
        triangle += Triangle(columns)
        products += matrix.T @ (columns * root[:, None])
        heartbeat()
    return triangle, products


def _triangle_by_residuals(rows: Rows, likelihood: GlmLikelihood, at: Array | None) -> Array | None:
    """QR's triangle for a wide design, making dense only the residuals of the nearly collinear columns."""
    basic = independent_columns(rows.total(run_pass, likelihood, at).information, _NEARLY_COLLINEAR)
    factor = cholesky(rows.total(run_pass, likelihood, at).information[np.ix_(basic, basic)], overwrite=True)
    if factor is None or not basic.any() or not factor.conditioned(_GRAM_TOLERANCE / 100):
        return None
    collinear, rank = np.flatnonzero(~basic), len(factor.root)
    mixes = np.zeros((len(basic), len(collinear) + 1))
    mixes[collinear, np.arange(len(collinear))] = 1.0
    # Each round regresses what is left on the basic columns again, which removes the rounding error of the last.
    for _ in range(4):
        triangle, products = rows.total(_residuals, likelihood, at, mixes)
        mixes[basic] -= factor.solve(products[basic])
    root, others = np.zeros((len(basic) + 1,) * 2), np.append(collinear, len(basic))
    root[:rank, np.flatnonzero(basic)] = factor.root
    root[:rank, others] = -factor.root @ mixes[basic]
    root[rank : rank + len(triangle.root), others] = triangle.root
    first = others[0]
    root[first:, first:] = np.linalg.qr(root[first:, first:], mode="r")
    return root


def solve_carefully(
    rows: Rows, likelihood: GlmLikelihood, at: Array | None, tolerance: float = ALIAS_TOLERANCE
) -> Solution:
    """The weighted least-squares fit of the working response at the coefficients ``at`` (None: the starting means)."""
    root = None
    if too_wide_for_qr(rows):
        if solution := _solve_by_gram(rows, likelihood, at):
            return solution
        root = _triangle_by_residuals(rows, likelihood, at)
    return _solve_triangle(rows.total(_triangle, likelihood, at).root if root is None else root, tolerance)
