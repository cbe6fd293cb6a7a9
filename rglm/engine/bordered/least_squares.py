"""One least-squares solve of a bordered design that is aliased or ill conditioned."""

from __future__ import annotations

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.bordered.aliasing import kept_in_order, vanishing_mixes, with_levels
from rglm.engine.bordered.information import Bordered, BorderedFactor
from rglm.engine.bordered.passes import bordered_pass, dominant_factor
from rglm.engine.cholesky import LONGEST_COLUMN, SHORTEST_COLUMN, Cholesky
from rglm.engine.irls.least_squares import (
    ALIAS_TOLERANCE,
    PLAINLY_INDEPENDENT,
    ROUNDING_OF_MIX,
    Solution,
    Triangle,
    confirmed_solution,
    right_side,
    solve_carefully,
    too_wide_for_qr,
    working_rows,
)
from rglm.engine.likelihoods import GlmLikelihood
from rglm.engine.matrix import PIECE_CELLS, Matrix
from rglm.engine.passes import require_square_matrices
from rglm.engine.progress import heartbeat
from rglm.engine.rows import Chunk, Rows
from rglm.families import Gaussian

# A column that keeps less than this share of its length is aliased in whatever order the columns are taken.
_ROUNDING = 1e-12
# With up to this many other columns, their QR costs only a few passes.
_FEW_OTHERS = 32
_SQUARES = GlmLikelihood(Gaussian())


def solve_bordered(
    rows: Rows, likelihood: GlmLikelihood, at: Array | None, tolerance: float = ALIAS_TOLERANCE
) -> Solution:
    """`solve_carefully` with the levels apart. It leaves to that one what is too near the tolerance to call."""
    information = rows.total(bordered_pass, likelihood, at).information
    lengths, solution = np.sqrt(information.diagonal()), None
    if np.all((lengths == 0) | ((lengths > SHORTEST_COLUMN) & (lengths < LONGEST_COLUMN))):
        if len(information.corner) > _FEW_OTHERS and too_wide_for_qr(rows):
            kept = kept_in_order(information, vanishing_mixes(information))
            solution = confirmed_solution(rows, likelihood, at, kept, information.select(kept).factor(), lengths)
        solution = solution or _solve_by_qr(rows, likelihood, at, information, tolerance)
    if solution is None:
        require_square_matrices(rows.widths[0], 4)
    return solution or solve_carefully(rows, likelihood, at, tolerance)


def _within_triangle(chunk: Chunk, likelihood: GlmLikelihood, at: Array | None, means: Array) -> Triangle:
    """The R factor of the other columns and the working response, weighted, and less their means in each level."""
    number, width = dominant_factor(chunk), means.shape[1]
    triangle = Triangle(np.zeros((0, width)))
    for piece in chunk.pieces(min(width, PIECE_CELLS // (4 * width) + 1)):
        weight, weighted_response = working_rows(piece, likelihood, at)
        response = np.divide(weighted_response, weight, out=np.zeros_like(weight), where=weight > 0)
        blocks = list(piece.matrices[0].blocks)
        indicators = blocks.pop(number).indicators()  # type: ignore[arg-type, union-attr]
        columns = np.column_stack([Matrix(piece.n_rows, blocks).to_dense(), response]) - indicators @ means
        triangle += Triangle(columns * np.sqrt(weight)[:, None])
        heartbeat()
    return triangle


def _solve_by_qr(
    rows: Rows, likelihood: GlmLikelihood, at: Array | None, information: Bordered, tolerance: float
) -> Solution | None:
    from scipy.linalg import solve_triangular

    if rows.collect(dominant_factor)[0] is None:  # too many of the levels were aliased
        return None
    levels, weights, count = information.levels, information.weights, len(information.corner)
    means = information.level_means()
    response_means = rows.total(right_side, likelihood, at)[levels] / np.where(weights > 0, weights, np.inf)
    root = rows.total(_within_triangle, likelihood, at, np.column_stack([means, response_means])).root
    root = np.pad(root, ((0, count + 1 - len(root)), (0, 0)))
    mixes = _exact_dependencies(root[:, :-1], np.sqrt(information.corner.diagonal()), tolerance)
    if mixes is None or not np.isfinite(root).all():
        return None
    kept = kept_in_order(information, with_levels(information, mixes))
    if not kept.all():
        # Dropping a level changes the means, so the columns that stay are solved afresh.
        if at is not None:
            rows = rows.derive(_frozen_at, likelihood, at)
            likelihood, at = _SQUARES, None
        solution = _solve_by_qr(rows.derive(Chunk.select, kept), likelihood, at, information.select(kept), tolerance)
        return None if solution is None or solution.kept is not None else solution._replace(kept=kept)
    within = Cholesky(np.asfortranarray(root[:count, :count]))
    coefficients = np.empty(len(information))
    coefficients[information.others] = rest = solve_triangular(within.root, root[:count, -1]) if count else np.zeros(0)
    coefficients[levels] = response_means - means @ rest
    return Solution(coefficients, BorderedFactor(levels, weights, means, within), None)


def _frozen_at(chunk: Chunk, likelihood: GlmLikelihood, at: Array) -> Chunk:
    """The linear model of the working response, whose weights stay as they are when columns are dropped."""
    weight, weighted_response = working_rows(chunk, likelihood, at)
    response = np.divide(weighted_response, weight, out=np.zeros_like(weight), where=weight > 0)
    return Chunk(chunk.matrices, (None,), response, weight)


def _exact_dependencies(root: Array, lengths: Array, tolerance: float) -> Array | None:
    """The mixes of a triangle's columns that vanish. None if one nearly does, when R's order might decide otherwise."""
    from scipy.linalg import qr_delete, solve_triangular

    if not np.isfinite(root).all():
        return None
    mixes: list[Array] = []
    basic: list[int] = []
    for column, length in enumerate(lengths):
        rank = len(basic)
        left = abs(root[rank, rank])
        if left > PLAINLY_INDEPENDENT * length > 0:
            basic.append(column)
            continue
        mix = np.zeros(len(lengths))
        mix[column] = 1.0
        if rank:
            mix[basic] = -solve_triangular(root[:rank, :rank], root[:rank, rank])
        if left > max(_ROUNDING * length, ROUNDING_OF_MIX * np.linalg.norm(mix * lengths)):
            if not left > 10 * tolerance * length > 0:
                return None
            basic.append(column)
            continue
        mixes.append(mix)
        if rank + 1 < root.shape[1]:
            root = qr_delete(np.eye(len(root)), root, rank, which="col")[1]
    return np.reshape(mixes, (len(mixes), len(lengths))).T
