"""Which estimates of a likelihood are infinite, or left free by the data."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.likelihoods import Likelihood
from rglm.engine.newton import Optimum, repaired_factor
from rglm.engine.passes import gram, predictors
from rglm.engine.rows import Chunk
from rglm.engine.space import Space, block_diagonal

# A row with less information than this, for a unit of weight, is fitted so well that it no longer holds anything.
_SLIGHT = 1e-6


def informative_weights(chunk: Chunk, likelihood: Likelihood, point: Array) -> list[Array]:
    """For each predictor, the weights of the rows that still inform it, and 0 for the others."""
    weights = chunk.filled(chunk.weights)
    with np.errstate(all="ignore"):
        information = likelihood.terms(predictors(chunk, point), chunk).information
    return [weights * (np.abs(information[k, k]) > _SLIGHT * weights) for k in range(len(chunk.matrices))]


def _informative_products(chunk: Chunk, likelihood: Likelihood, point: Array) -> tuple[Array, ...]:
    """X'WX of each predictor, over the rows that still inform it."""
    pairs = zip(chunk.matrices, informative_weights(chunk, likelihood, point), strict=True)
    return tuple(gram(matrix, weights) if matrix.width else np.zeros((0, 0)) for matrix, weights in pairs)


def undetermined(
    space: Space, likelihood: Likelihood, optimum: Optimum, variances: Array, observations: float, weight: float
) -> Array:
    """A mask of the estimates that have a vast variance or are still moving, on the scale of their own columns."""

    def plain_variances(products: Array) -> Array:
        return space.covariance(repaired_factor(products, space.metric).inverse(overwrite=True)).diagonal().copy()

    return undetermined_by(
        plain_variances,
        lambda: block_diagonal(space.rows.total(_informative_products, likelihood, optimum.point)),
        lambda products, ridge: products + np.diag(ridge),
        space.metric,
        space.coefficients(optimum.last_step),
        variances,
        observations,
        weight,
    )


def undetermined_by(
    plain_variances: Callable[[Any], Array],
    informative_products: Callable[[], Any],
    plus_diagonal: Callable[[Any, Array], Any],
    metric: Any,
    last_step: Array,
    variances: Array,
    observations: float,
    weight: float,
) -> Array:
    """`undetermined` for any kind of matrix.

    ``plain_variances`` of X'WX are those that the design would give if each row carried one unit of information.
    """

    def suspect(plain: Array) -> Array:
        vast = variances > plain * min(max(100 * observations, 1e4), 1e6)
        return vast | (last_step**2 > 1e-4 * weight / observations * plain)

    suspects = suspect(plain_variances(metric) / weight)
    if not suspects.any():
        return suspects
    # A far-out row sets the scale of its column, even when it is fitted exactly and the other rows fix the estimate.
    # So look again at the informative rows alone. What they leave free has a variance that depends on the ridge.
    products = informative_products()
    ridge = np.where(products.diagonal() > 0, products.diagonal(), weight * metric.diagonal())
    firm, loose = (plain_variances(plus_diagonal(products, size * ridge)) for size in (1e-10, 1e-12))
    return suspects & ((loose > 2 * firm) | suspect(firm))
