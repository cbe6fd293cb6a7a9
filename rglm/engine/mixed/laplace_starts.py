"""Where the search for a mixed model starts, and on what scale."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.control import Control
from rglm.engine.irls.estimate import first_step
from rglm.engine.irls.starts import feasible_start
from rglm.engine.likelihoods import GlmLikelihood, Likelihood
from rglm.engine.mixed.laplace_likelihoods import NegativeBinomialLikelihood, ObservedRows, laplace_rows
from rglm.engine.newton import Search
from rglm.engine.passes import predictors, run_pass
from rglm.engine.rows import Chunk
from rglm.engine.space import Space, working_space
from rglm.families import Family, Gaussian, NegativeBinomial

# A few steps come near a finite estimate, and do not go far towards an infinite one.
_PILOT = Control(epsilon=1.0, maxit=3)
_SAMPLED_ROWS = 1000


def starting_space(chunk: Chunk, likelihood: Likelihood, start: Array | None) -> Space:
    zeros, weight = np.zeros(chunk.n_rows), chunk.counts()[1]
    steps = [first_step(Chunk((matrix,), (None,), zeros, chunk.weights), Gaussian()) for matrix in chunk.matrices]
    space = working_space(chunk, steps, [weight] * len(steps))
    rows = space.rows
    assert isinstance(rows, Chunk)
    if start is not None:
        space.start = space.point(np.asarray(start, dtype=float)[space.kept])
    elif isinstance(likelihood, GlmLikelihood):
        space.start = _pilot(rows, likelihood.family, space.metric)
    elif isinstance(likelihood, NegativeBinomialLikelihood):
        space.start = np.append(_pilot(rows.parts([0]), NegativeBinomial(1.0), space.metric[:-1, :-1]), 0.5)
    return space


def _pilot(rows: Chunk, family: Family, metric: Array) -> Array:
    """Rough coefficients of the model without random effects, at which every mean is possible."""
    if not len(metric):
        return np.zeros(0)
    likelihood, step = GlmLikelihood(family), first_step(rows, family)
    point = np.zeros(len(metric))
    point[slice(None) if step.kept is None else step.kept] = step.coefficients
    if not math.isfinite(run_pass(rows, likelihood, point, 0).value):
        # More steps would only lead back to the edge.
        return feasible_start(rows, family)
    return Search(metric, _PILOT).maximise(lambda at: run_pass(rows, likelihood, at), point).point


def natural_units(rows: ObservedRows, point: Array, expected: bool) -> Array:
    """For each predictor, a change that matters to a row: its standard error, or less if its information varies faster.

    Later predictors are a logit or a log dispersion, whose unit is 1.
    """
    chunk, units = rows.chunk, np.ones(len(rows.chunk.widths))
    used = np.arange(chunk.n_rows) if chunk.weights is None else np.flatnonzero(chunk.weights > 0)
    sample = chunk.take(used[:: 1 + len(used) // _SAMPLED_ROWS])
    own = laplace_rows(replace(sample, prior=sample.trials, freq=None), rows.likelihood, expected)
    etas = predictors(own.chunk, point)
    terms = own.terms(etas)
    weights = own.weights(etas, terms)
    slopes = own.weight_slopes(etas, terms, weights, {(0, 0): np.ones(sample.n_rows)})[0]
    information = np.abs(weights[0, 0]).sum()
    rate = max(np.abs(slopes).sum() / information, math.sqrt(information / own.chunk.counts()[1]))
    if 0 < rate < math.inf:
        units[0] = 1 / rate
    return units
