"""Coefficients to start from, or fall back on, that keep every mean possible."""

from __future__ import annotations

import math

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.likelihoods import GlmLikelihood
from rglm.engine.passes import cross_products, matvec, run_pass
from rglm.engine.rows import Chunk, Rows, mean_response
from rglm.errors import FitError
from rglm.families import Family


def _regression_sums(chunk: Chunk, level: float, coefficients: Array | None, kept: Array) -> tuple[Array, Array]:
    matrix, offset, used = chunk.matrices[0], chunk.offsets[0], 1.0 * (chunk.filled(chunk.weights) > 0)
    target = level - (0.0 if offset is None else offset) if coefficients is None else matvec(matrix, coefficients)
    return cross_products(matrix.select(kept), used * target, used)


def _regress(rows: Rows, level: float, coefficients: Array | None, kept: Array) -> Array:
    products, information = rows.total(_regression_sums, level, coefficients, kept)
    scale = np.sqrt(np.where(information.diagonal() > 0, information.diagonal(), 1))
    return np.linalg.lstsq(information / np.outer(scale, scale), products / scale, rcond=1e-13)[0] / scale


def same_predictor(rows: Rows, coefficients: Array, kept: Array) -> Array:
    """Coefficients for the kept columns alone that give the same linear predictor."""
    return _regress(rows, 0.0, coefficients, kept)


def _offset_spread(chunk: Chunk) -> float:
    offset = chunk.offsets[0]
    return 0.0 if offset is None else float(np.abs(offset).max(initial=0.0))


def feasible_start(rows: Rows, family: Family) -> Array:
    """Coefficients whose means are all possible, where R would ask for ``start``: as near a constant as can be."""
    low, high = family.mean_range
    kept, likelihood = np.ones(rows.widths[0], dtype=bool), GlmLikelihood(family)
    with np.errstate(all="ignore"):
        levels = family.linkfun(np.array([mean_response(rows), 0.5 if high - low == 1 else 1.0]))
    level = float(next(iter(levels[np.isfinite(levels)]), 0.0))
    origin = _regress(rows, 0.0, None, kept)
    unit, spread = _regress(rows, 1.0, None, kept) - origin, 2 * max(rows.collect(_offset_spread))
    for candidate in (origin + level * unit, *(shift * unit for shift in (level, level + spread, level - spread))):
        if math.isfinite(rows.total(run_pass, likelihood, candidate, 0).value):
            return candidate
    raise FitError(
        f"found no coefficients that give possible means for the {family.family} family with the {family.link} link."
        " Give start=, add an intercept, or choose another link"
    )
