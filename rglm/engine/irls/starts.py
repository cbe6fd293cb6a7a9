"""Coefficients to start from, or fall back on, that keep every mean possible."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import chain

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.irls.edges import ConstraintViolation, edges_of, least_slack
from rglm.engine.likelihoods import GlmLikelihood
from rglm.engine.passes import cross_products, matvec, run_pass
from rglm.engine.rows import Chunk, Rows, mean_response
from rglm.errors import FitError
from rglm.families import Family


def _regression_sums(chunk: Chunk, level: float, coefficients: Array | None, kept: Array) -> tuple[Array, Array]:
    matrix, offset, used = chunk.matrices[0], chunk.offsets[0], 1.0 * (chunk.filled(chunk.weights) > 0)
    target = level - (0.0 if offset is None else offset) if coefficients is None else matvec(matrix, coefficients)
    return cross_products(matrix.select(kept), used * target, used)


def _solve_normal_equations(products: Array, information: Array) -> Array:
    scale = np.sqrt(np.where(information.diagonal() > 0, information.diagonal(), 1))
    return np.linalg.lstsq(information / np.outer(scale, scale), products / scale, rcond=1e-13)[0] / scale


def _regress(rows: Rows, level: float, coefficients: Array | None, kept: Array) -> Array:
    return _solve_normal_equations(*rows.total(_regression_sums, level, coefficients, kept))


def same_predictor(rows: Rows, coefficients: Array, kept: Array) -> Array:
    """Coefficients for the kept columns alone that give the same linear predictor."""
    return _regress(rows, 0.0, coefficients, kept)


def _offset_spread(chunk: Chunk) -> float:
    offset = chunk.offsets[0]
    return 0.0 if offset is None else float(np.abs(offset).max(initial=0.0))


def central_predictor(rows: Rows, family: Family) -> float:
    """The link of the mean response or, where that is no possible mean, of one that is."""
    low, high = family.mean_range
    with np.errstate(all="ignore"):
        means = np.array([mean_response(rows), 0.5 if high - low == 1 else 1.0, 0.5])
        levels = family.linkfun(means)
        return float(next(iter(levels[np.isfinite(levels) & family.validmu(means)]), 0.0))


def _inside_edges(rows: Rows, family: Family, point: Array, level: float) -> Iterator[Array]:
    """Newton's iterates towards linear predictors that clear every edge, by ever smaller margins."""
    edges = edges_of(family)
    for share in (0.5, 1e-2, 1e-4, 1e-6) if edges else ():
        violation = ConstraintViolation(edges, share * least_slack(np.array([level]), edges))
        sums = rows.total(run_pass, violation, point)
        for _ in range(30):
            step = _solve_normal_equations(sums.score, sums.information)
            trials = (point + step / 2**halvings for halvings in range(20))
            lower = (at for at in trials if rows.total(run_pass, violation, at, 0).value > (1 - 1e-6) * sums.value)
            if (moved := next(lower, None)) is None:
                break
            point, sums = moved, rows.total(run_pass, violation, moved)
            yield point


def feasible_start(rows: Rows, family: Family) -> Array:
    """Coefficients whose means are all possible, where R would ask for ``start``: as near a constant as can be."""
    kept, likelihood = np.ones(rows.widths[0], dtype=bool), GlmLikelihood(family)
    level, origin = central_predictor(rows, family), _regress(rows, 0.0, None, kept)
    unit, spread = _regress(rows, 1.0, None, kept) - origin, 2 * max(rows.collect(_offset_spread))
    candidates = [origin + level * unit, *(shift * unit for shift in (level, level + spread, level - spread))]
    for candidate in chain(candidates, _inside_edges(rows, family, candidates[0], level)):
        if math.isfinite(rows.total(run_pass, likelihood, candidate, 0).value):
            return candidate
    raise FitError(
        f"found no coefficients that give possible means for the {family.family} family with the {family.link} link."
        " Give start=, add an intercept, or choose another link"
    )
