"""The optimum of any likelihood."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.control import Control
from rglm.engine.irls.estimate import first_step
from rglm.engine.likelihoods import Likelihood
from rglm.engine.newton import Search, repaired_factor
from rglm.engine.passes import run_pass
from rglm.engine.rows import Chunk, Rows
from rglm.engine.space import working_space
from rglm.engine.undetermined import undetermined
from rglm.errors import FitError
from rglm.families import Gaussian


@dataclass(slots=True, eq=False)
class LikelihoodEstimate:
    """``parameters`` are the kept coefficients of each linear predictor, and then any others, such as log θ."""

    parameters: Array
    kept: Array
    covariance: Array
    undetermined: Array  # a mask of the parameters that are infinite, or that the data leave free
    log_likelihood: float
    iterations: int
    converged: bool


def _design_alone(chunk: Chunk, predictor: int) -> Chunk:
    return Chunk((chunk.matrices[predictor],), (None,), np.zeros(chunk.n_rows), chunk.prior, chunk.freq)


def maximise_likelihood(rows: Rows, likelihood: Likelihood, control: Control) -> LikelihoodEstimate:
    """Newton's method from coefficients of 0."""
    observations, weight = rows.total(Chunk.counts)
    steps = [first_step(rows.derive(_design_alone, k), Gaussian()) for k in range(len(rows.widths))]
    space = working_space(rows, steps, [weight] * len(steps))
    search = Search(space.metric, control, weight / observations)
    optimum = search.maximise(lambda at: space.rows.total(run_pass, likelihood, at), space.start)
    if not math.isfinite(optimum.sums.value):
        raise FitError("the likelihood is not finite at the starting values. Check the response and the offsets")
    covariance = space.covariance(repaired_factor(optimum.sums.information, space.metric).inverse(overwrite=True))
    free = undetermined(space, likelihood, optimum, covariance.diagonal(), observations, weight)
    parameters, iterations = space.coefficients(optimum.point), max(optimum.iterations, 1)
    return LikelihoodEstimate(
        parameters, space.kept, covariance, free, optimum.sums.value, iterations, optimum.converged
    )
