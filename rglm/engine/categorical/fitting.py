"""The optimum of an ordered or an unordered response: its working space, its start, and the search."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.categorical.levels import level_weights
from rglm.engine.categorical.multinomial import MultinomialLikelihood
from rglm.engine.categorical.ordinal import OrdinalLikelihood, quantile
from rglm.engine.control import Control
from rglm.engine.irls.estimate import first_step
from rglm.engine.matrix import Matrix
from rglm.engine.maximum_likelihood import LikelihoodEstimate, maximise_likelihood
from rglm.engine.newton import Search, repaired_factor
from rglm.engine.passes import run_pass
from rglm.engine.rows import Chunk, Rows
from rglm.engine.space import working_space
from rglm.engine.undetermined import undetermined
from rglm.families import Gaussian


def _with_intercept(chunk: Chunk) -> Chunk:
    return replace(chunk, matrices=(Matrix.ones(chunk.n_rows).beside(chunk.matrices[0]), *chunk.matrices[1:]))


def _first_design(chunk: Chunk) -> Chunk:
    return Chunk(chunk.matrices[:1], chunk.offsets[:1], np.zeros(chunk.n_rows), chunk.prior, chunk.freq)


def fit_ordinal(rows: Rows, link: str, control: Control, start: Array | None = None) -> LikelihoodEstimate:
    """The cumulative link model."""
    levels = len(rows.widths)
    totals = rows.total(level_weights, levels)
    observations, weight = rows.total(Chunk.counts)
    kept = first_step(rows.derive(_with_intercept).derive(_first_design), Gaussian()).kept
    mask = np.ones(sum(rows.widths), dtype=bool)
    if kept is not None:
        mask[: rows.widths[0]] = kept[1:]
        rows = rows.derive(Chunk.select, mask)
    from rglm.engine.maximum_likelihood import _design_alone

    steps = [first_step(rows.derive(_design_alone, k), Gaussian()) for k in range(levels)]
    space = working_space(rows, steps, [weight] * levels)
    cuts = quantile(link, totals.cumsum()[:-1] / weight, totals[::-1].cumsum()[-2::-1] / weight)
    point = np.r_[np.zeros(rows.widths[0]), cuts[np.array(rows.widths[1:]) > 0]]
    likelihood = OrdinalLikelihood(link, levels)
    optimum = Search(space.metric, control, weight / observations).maximise(
        lambda at: space.rows.total(run_pass, likelihood, at), point
    )
    covariance = space.covariance(repaired_factor(optimum.sums.information, space.metric).inverse())
    free = undetermined(space, likelihood, optimum, covariance.diagonal(), observations, weight)
    return LikelihoodEstimate(
        space.coefficients(optimum.point),
        mask,
        covariance,
        free,
        optimum.sums.value,
        optimum.iterations,
        optimum.converged,
    )


def fit_multinomial(rows: Rows, control: Control, start: Array | None = None) -> LikelihoodEstimate:
    """The multinomial logit model."""
    return maximise_likelihood(rows, MultinomialLikelihood(len(rows.widths) + 1), control)
