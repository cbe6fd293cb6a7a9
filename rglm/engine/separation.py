"""Which maximum-likelihood estimates are infinite, by linear programming.

An estimate is infinite when some direction d moves no row's mean away from its response and some row's mean towards
it: s x'd >= 0 for every row, where s is the sign of the row's infinite linear predictor at μ = y, and x'd = 0 where
that predictor is finite. The programs have one variable a column, and take in rows only as these are violated, so the
work on all rows is a few matrix products.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.bordered.aliasing import beside_weightless_levels, vanishing_mixes
from rglm.engine.bordered.information import Bordered
from rglm.engine.bordered.passes import bordered_gram
from rglm.engine.irls.estimate import GlmEstimate, first_step
from rglm.engine.irls.least_squares import dependencies
from rglm.engine.passes import matvec, predictors, rmatvec
from rglm.engine.progress import heartbeat
from rglm.engine.rows import Chunk, Rows
from rglm.engine.space import WIDEST_TO_MAKE_DENSE, Space, working_space
from rglm.errors import FitError
from rglm.families import Family, Gaussian

_TOLERANCE = 1e-7
# An estimate on its way to infinity moves some linear predictor by at least this much in every step.
SUSPICIOUS_DRIFT = 0.01


def can_separate(family: Family) -> bool:
    """Whether a possible response lies at an infinite linear predictor."""
    ends = np.array([end for end in family.mean_range if np.isfinite(end)])
    with np.errstate(all="ignore"):
        return bool(np.any(np.isinf(family.linkfun(ends)) & family.valid_response(ends))) or (
            family.link.name == "cauchit"
        )


def _signs_as_response(chunk: Chunk, family: Family, estimate: tuple[Array, Array | None] | None) -> Chunk:
    """Replace y by s. After a fit, a row that has come to rest away from its response cannot be separated."""
    with np.errstate(all="ignore"):
        target = family.linkfun(chunk.y)
    # tan(π/2) is finite in floating point.
    signs = np.where(np.isin(chunk.y, family.mean_range) & (np.abs(target) > 1e15), np.sign(target), 0.0)
    if estimate is not None and estimate[1] is not None:
        eta, before = predictors(chunk, estimate[0])[0], predictors(chunk, estimate[1])[0]
        resting = (np.abs(eta - before) < SUSPICIOUS_DRIFT / 10) & (np.abs(chunk.y - family.linkinv(eta)) > 1e-3)
        signs[resting] = 0.0
    used = None if chunk.weights is None else 1.0 * (chunk.weights > 0)
    return replace(chunk, y=signs if used is None else signs * used, prior=used, freq=None, trials=None)


def _open_signs(chunk: Chunk, found: list[Array]) -> Array:
    """s, with 0 for the rows that the directions found so far separate."""
    signs = chunk.y.copy()
    for direction in found:
        signs[signs * matvec(chunk.matrices[0], direction) > 10 * _TOLERANCE] = 0.0
    return signs


def _held_gram(chunk: Chunk, found: list[Array] | None) -> Any:
    """X'X of the rows that cannot move; given directions, of all the rows that they do not separate."""
    held = chunk.y == 0 if found is None else (chunk.y == 0) | (_open_signs(chunk, found) != 0)
    return bordered_gram(chunk.matrices[0], chunk.filled(chunk.weights) * held)


def _signed_column_sums(chunk: Chunk, found: list[Array]) -> Array:
    return rmatvec(chunk.matrices[0], _open_signs(chunk, found))


def _violated_rows(chunk: Chunk, found: list[Array], direction: Array, most: int) -> tuple[Any, float]:
    """s x for some rows that a direction moves the wrong way, and the largest move the right way."""
    signs = _open_signs(chunk, found)
    margin = signs * matvec(chunk.matrices[0], direction)
    wrong = np.flatnonzero(margin < -_TOLERANCE)
    if len(wrong) > 2 * most:
        # The worst rows are often alike, so take a spread of the others too.
        wrong = np.union1d(wrong[np.argpartition(margin[wrong], most)[:most]], wrong[:: len(wrong) // most])
    return chunk.matrices[0].take(wrong).to_sparse() * signs[wrong, None], float(margin.max(initial=0.0))


def _null_space(rows: Rows, found: list[Array] | None, scale: Array) -> Any:
    """A basis for `_held_gram`, sparse for many levels. On scaled columns, each vector has a largest entry of 1."""
    information = rows.total(_held_gram, found)
    is_dense = not isinstance(information, Bordered)
    basis = dependencies(information) if is_dense else vanishing_mixes(information)
    if basis.size:
        basis /= np.abs(basis * scale[:, None]).max(axis=0)
        basis[np.abs(basis * scale[:, None]) < 1e-11] = 0.0
    return basis if is_dense else beside_weightless_levels(information, basis, scale)


def _space_of(rows: Rows, *, full_rank: bool) -> tuple[Space, Array, Array]:
    """The space, the root mean square of each of its columns, and the length of each column of the design."""
    count, width, no_metric = rows.total(Chunk.counts)[0], rows.widths[0], np.zeros((0, 0))
    # Only diagonals are needed, and a many-level design has no memory to spare.
    if full_rank and width > WIDEST_TO_MAKE_DENSE:
        lengths = np.sqrt(rows.total(_held_gram, []).diagonal())
        return Space(rows, np.ones(width, dtype=bool), None, no_metric, np.zeros(width)), lengths / count**0.5, lengths
    step = first_step(rows, Gaussian())
    space = working_space(rows, [step], [count])
    lengths = np.sqrt(np.einsum("ij,ij->j", step.factor.root, step.factor.root))
    return replace(space, metric=no_metric), np.sqrt(space.metric.diagonal()), lengths


def _next_direction(rows: Rows, basis: Any, found: list[Array]) -> Array | None:
    """A direction that separates some of the rows still open, or None."""
    from scipy import sparse
    from scipy.optimize import linprog

    sparse_basis = sparse.csr_array(basis)
    objective = basis.T @ rows.total(_signed_column_sums, found)
    cost = -objective / max(np.abs(objective).max(), 1)
    constraints = sparse.csr_array((0, len(objective)))
    options = {"primal_feasibility_tolerance": _TOLERANCE / 100, "dual_feasibility_tolerance": _TOLERANCE / 100}
    for _ in range(1000):
        heartbeat()
        bound = np.zeros(constraints.shape[0])
        result = linprog(cost, -constraints, bound, bounds=(-1, 1), options=options)
        if result.x is None:
            break
        direction = basis @ result.x
        violated, margins = zip(*rows.collect(_violated_rows, found, direction, 100 + 5 * len(objective)), strict=True)
        if not sum(part.shape[0] for part in violated):
            return direction if max(margins) > 10 * _TOLERANCE else None
        constraints = sparse.vstack([constraints, *(part @ sparse_basis for part in violated)], format="csr")
    raise FitError("the linear program for separation did not finish. Rescale the predictors")


def infinite_signs(rows: Rows, family: Family, estimate: GlmEstimate | None = None) -> Array:
    """For each column, 0 if its estimate is finite, ±1 if it is infinite, and NaN if the column is aliased.

    A fit of the same rows, if there is one, shrinks the programs.
    """
    signs = np.full(rows.widths[0], np.nan)
    columns = np.arange(len(signs))
    if estimate is not None:
        rows, columns = rows.derive(Chunk.select, estimate.kept), columns[estimate.kept]
    rows = rows.derive(_signs_as_response, family, estimate and (estimate.coefficients, estimate.previous))
    space, scale, lengths = _space_of(rows, full_rank=estimate is not None)
    columns = columns[space.kept]
    signs[columns] = 0.0
    basis = _null_space(space.rows, None, scale)
    found: list[Array] = []
    while basis.size and (direction := _next_direction(space.rows, basis, found)) is not None:
        found.append(direction)
    if found:
        # The rows left unseparated fix some coefficients. The others can all run away, the earliest direction leading.
        from scipy import sparse

        free = sparse.csc_array(space.coefficients(_null_space(space.rows, found, scale)))
        directions = [(free.indices[start:stop], free.data[start:stop]) for start, stop in pairwise(free.indptr)]
        leading = [(np.arange(len(columns)), space.coefficients(direction)) for direction in found]
        for positions, direction in [*directions[::-1], *leading[::-1]]:
            size = np.abs(direction * lengths[positions])
            moving = size > 1e-6 * size.max()
            signs[columns[positions[moving]]] = np.sign(direction[moving])
    return signs
