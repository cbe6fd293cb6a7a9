"""The optimum of an ordered or an unordered response, by Newton's method."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.categorical.multinomial import MultinomialLikelihood
from rglm.engine.categorical.ordinal import OrdinalLikelihood
from rglm.engine.categorical.separation import infinite_estimates, multinomial_margins, ordinal_margins
from rglm.engine.categorical.spaces import multinomial_space, ordinal_space, start_holding
from rglm.engine.control import Control
from rglm.engine.likelihoods import Likelihood
from rglm.engine.maximum_likelihood import LikelihoodEstimate
from rglm.engine.newton import Search, repaired_factor
from rglm.engine.passes import run_pass
from rglm.engine.rows import Chunk, Rows
from rglm.engine.space import Space
from rglm.engine.undetermined import undetermined
from rglm.errors import FitError


def fit_ordinal(rows: Rows, link: str, control: Control, start: Array | None = None) -> LikelihoodEstimate:
    """The cumulative link model. ``start`` has a value for every column, aliased or not, and then the cut points."""
    counts, cuts = rows.total(Chunk.counts), len(rows.widths) - 1
    space = ordinal_space(rows, link, counts[1])
    # A cut point without a column lies in its offset. It has a coefficient in the space, which stays at 0.
    has_column = np.r_[np.ones(rows.widths[0], dtype=bool), np.array(rows.widths[1:]) > 0]
    is_free = has_column[space.kept]
    held = np.flatnonzero(~is_free)
    if start is not None:
        padded = np.zeros(len(has_column))
        padded[has_column] = start
        space.start = space.point(padded[space.kept])
    elif len(held):
        space.start = start_holding(space, cuts, held)
    directions = space.directions_holding(held.tolist()) if len(held) else None
    estimate = _maximise(space, OrdinalLikelihood(link, cuts + 1), space.metric, control, counts, directions)
    estimate = replace(
        estimate,
        parameters=estimate.parameters[is_free],
        kept=space.kept[has_column],
        covariance=estimate.covariance[np.ix_(is_free, is_free)],
        undetermined=estimate.undetermined[is_free],
    )
    return _confirmed(estimate, rows, ordinal_margins, 2)


def fit_multinomial(rows: Rows, control: Control, start: Array | None = None) -> LikelihoodEstimate:
    """The multinomial logit model. ``start`` has a value for every column, aliased or not, of each level in turn."""
    counts, predictors = rows.total(Chunk.counts), len(rows.widths)
    space = multinomial_space(rows, counts[1])
    if start is not None:
        space.start = space.point(np.asarray(start, dtype=float)[space.kept])
    estimate = _maximise(space, MultinomialLikelihood(predictors + 1), space.metric / predictors, control, counts)
    return _confirmed(estimate, rows, multinomial_margins, predictors)


def _confirmed(
    estimate: LikelihoodEstimate, rows: Rows, margins: Callable[[Chunk], Chunk], margins_per_row: int
) -> LikelihoodEstimate:
    """A vast variance or a last step that is still long only suggests separation. Linear programs decide."""
    if not estimate.undetermined.any():
        return estimate
    infinite = infinite_estimates(rows.derive(Chunk.select, estimate.kept), margins, margins_per_row)
    return estimate if infinite is None else replace(estimate, undetermined=infinite)


def _maximise(
    space: Space,
    likelihood: Likelihood,
    metric: Array,
    control: Control,
    counts: tuple[float, float],
    directions: Array | None = None,
) -> LikelihoodEstimate:
    observations, weight = counts
    search = Search(metric, control, weight / observations)
    optimum = search.maximise(lambda at: space.rows.total(run_pass, likelihood, at), space.start, directions=directions)
    if not math.isfinite(optimum.sums.value):
        raise FitError(
            "the likelihood is not finite at the starting values. Check the offsets, and that any cut points rise"
        )
    information = optimum.sums.information
    if directions is None:
        inverse = repaired_factor(information, metric).inverse(overwrite=True)
    else:
        factor = repaired_factor(directions.T @ information @ directions, directions.T @ metric @ directions)
        inverse = directions @ factor.inverse() @ directions.T
    covariance = space.covariance(inverse)
    free = undetermined(space, likelihood, optimum, covariance.diagonal(), observations, weight)
    parameters, iterations = space.coefficients(optimum.point), max(optimum.iterations, 1)
    return LikelihoodEstimate(
        parameters, space.kept, covariance, free, optimum.sums.value, iterations, optimum.converged
    )
