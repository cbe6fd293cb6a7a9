"""Minus the log-likelihood of a linear mixed model, and its gradient, with the fixed effects profiled out."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.cholesky import cholesky
from rglm.engine.mixed.blocked_nested import Moments
from rglm.engine.mixed.linear_sums import LinearSums
from rglm.engine.mixed.optimiser import Evaluation, root_information
from rglm.engine.space import block_diagonal

_NO_FREE = np.zeros(0)
_IMPOSSIBLE = Evaluation(math.inf, _NO_FREE, [])
# If the random effects leave less than these shares of a sum of squares, the difference is too coarse, and is taken
# from the rows instead. The response's is stricter because its logarithm is multiplied by the number of rows.
_CANCELLED_RESPONSE, _CANCELLED_COLUMN = 1e-3, 1e-6


class LinearState(NamedTuple):
    """In the working coordinates of `LinearSums`, and relative to σ²."""

    coefficients: Array
    covariance: Array
    effects: Array
    moments: list[Moments]
    sigma: float
    log_sigma_slope: float


def evaluate(
    sums: LinearSums,
    roots: Sequence[Array],
    *,
    reml: bool,
    sigma: float | None = None,
    held: tuple[int, float] | None = None,
) -> Evaluation:
    """σ is profiled out unless it is given. ``held`` is a kept column and the value of its coefficient."""
    try:
        factor = sums.information.factor(roots)
    except np.linalg.LinAlgError:
        return _IMPOSSIBLE
    effects, scores = factor.solve(sums.mixed)
    reduced = sums.fixed - sums.mixed.T @ effects  # [X y]'V⁻¹[X y]
    if (reduced.diagonal() < _CANCELLED_COLUMN * sums.fixed.diagonal()).any():
        reduced = sums.residual_products(effects) + effects.T @ scores
    fixed = cholesky(reduced[:-1, :-1])
    if fixed is None:
        return _IMPOSSIBLE
    inverse_root = fixed.inverse_root()
    covariance = inverse_root @ inverse_root.T
    coefficients = covariance @ reduced[:-1, -1]
    if held is not None:
        row = sums.transform[held[0]]
        direction = covariance @ row
        coefficients += direction * (held[1] - sums.origin[held[0]] - row @ coefficients) / (row @ direction)
    residual = np.concatenate([-coefficients, [1.0]])
    modes, score, squares = effects @ residual, scores @ residual, float(residual @ reduced @ residual)
    if squares < _CANCELLED_RESPONSE * sums.fixed[-1, -1]:
        squares = sums.squared_residuals(coefficients, modes) + float(modes @ score)
    if not squares > 0:
        return _IMPOSSIBLE

    count = degrees_of_freedom(sums, reml)
    variance = squares / count if sigma is None else sigma**2
    deviance = factor.log_determinant - sums.log_weights + count * math.log(2 * math.pi * variance) + squares / variance
    # The slope in a covariance is half of Σ (Z'V⁻¹Z - dd') over the levels, for these columns d.
    spread = score[:, None] / math.sqrt(variance)
    if reml:
        deviance += fixed.log_determinant() - 2 * sums.log_transform
        spread = np.concatenate([spread, scores[:, :-1] @ inverse_root], axis=1)
    moments = sums.layout.moments(factor)
    gradients = [
        (own.precisions.sum(axis=0) - np.einsum("iac,ibc->ab", columns, columns)) @ root
        for own, columns, root in zip(moments, sums.layout.by_term(spread), roots, strict=True)
    ]

    def curvature() -> Array:
        blocks = []
        for own, root in zip(moments, roots, strict=True):
            shared = (own.precisions.sum(axis=0) @ root).ravel()  # with log σ, which takes some of the information
            blocks.append(root_information(root, own.precisions) - 2 * np.outer(shared, shared) / sums.n_observations)
        return block_diagonal(blocks)

    state = LinearState(coefficients, covariance, modes, moments, math.sqrt(variance), count - squares / variance)
    return Evaluation(deviance / 2, _NO_FREE, gradients, curvature, state)


def degrees_of_freedom(sums: LinearSums, reml: bool) -> float:
    return sums.n_observations - (len(sums.origin) if reml else 0)
