"""The estimates behind `logistf`, and its two corrections for the bias of the predicted probabilities."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rglm.engine.blocks import Array, Dense
from rglm.engine.cholesky import Cholesky, cholesky
from rglm.engine.control import Control
from rglm.engine.firth import FirthProblem
from rglm.engine.fitted import FittedGlm
from rglm.engine.irls.estimate import GlmEstimate, estimate_at
from rglm.engine.irls.loop import irls
from rglm.engine.matrix import Matrix
from rglm.engine.newton import Optimum, repaired_factor
from rglm.engine.passes import predictors
from rglm.engine.rows import Chunk, mean_response
from rglm.errors import DataError, FormulaError
from rglm.models.glm.result import GlmSettings
from rglm.samples.sample import Sample


class Solved(NamedTuple):
    estimate: GlmEstimate
    factor: Cholesky  # of the inverse of the covariance that is reported
    value: float  # the penalised log-likelihood
    problem: FirthProblem  # and its optimum: what the profiles are taken on
    optimum: Optimum


def _reported_factor(problem: FirthProblem, information: Array, width: int) -> Cholesky:
    """The factor, on the model's own first ``width`` columns, of an information in the problem's coordinates."""
    space = problem.space
    factor = repaired_factor(information, space.metric)
    if space.transform is None and width == len(information):
        return factor
    # C = (T R⁻¹)(T R⁻¹)' and an RQ decomposition give the triangle without squaring the condition number.
    from scipy.linalg import rq

    triangle = rq(space.coefficients(factor.inverse_root())[:width], mode="economic")[0]
    return Cholesky(Cholesky(np.asfortranarray(triangle)).inverse_root())


def _firth(sample: Sample, settings: GlmSettings) -> Solved:
    problem = FirthProblem(sample.rows, settings.family, settings.control)
    optimum = problem.solve()
    sums = problem.evaluate(optimum.point, exact=False)
    if optimum.converged and (held := cholesky(sums.information)) is not None:
        # logistf prints nine digits, and steps with fixed leverages leave the last in doubt.
        step = held.solve(sums.score)
        if step.dot(sums.score) > 1e-19:
            optimum.point = optimum.point + step
            sums = problem.evaluate(optimum.point, exact=False)
    estimate = problem.estimate(optimum)
    factor = _reported_factor(problem, sums.information, estimate.rank)
    return Solved(estimate, factor, problem.true_value(sums), problem, optimum)


def _slopes_as_offset(chunk: Chunk, coefficients: Array) -> Chunk:
    return replace(chunk.intercepts_only(), offsets=tuple(predictors(chunk, coefficients)))


def _flic(firth: Solved, sample: Sample, settings: GlmSettings) -> Solved:
    estimate, family, problem = firth.estimate, settings.family, firth.problem
    rows = sample.rows.derive(Chunk.select, estimate.kept)
    shift = irls(rows.derive(_slopes_as_offset, estimate.coefficients), family, Control(1e-13, 100), np.zeros(1))
    coefficients = estimate.coefficients.copy()
    coefficients[0] += shift.coefficients[0]
    converged = estimate.converged and shift.converged
    estimate = estimate_at(rows, family, coefficients, estimate.kept, estimate.iterations, converged)
    value = problem.true_value(problem.evaluate(problem.space.point(coefficients), exact=False))
    return Solved(estimate, estimate.factor, value, problem, firth.optimum)


def _augmented(chunk: Chunk, fitted: FittedGlm, factor: Cholesky) -> Chunk:
    """Each row, then again as a failure and as a success of half its leverage, marked by a last column."""
    n, matrix, offset = chunk.n_rows, chunk.matrices[0].select(fitted.kept), chunk.offsets[0]
    half = 0.5 * chunk.filled(chunk.freq) * fitted.working_weights(chunk) * factor.quadratic_form(matrix)
    thrice = np.tile(np.arange(n), 3)
    design = matrix.take(thrice).beside(Matrix(3 * n, [Dense(np.repeat([0.0, 1.0, 1.0], n))]))
    y = np.concatenate([chunk.y, np.zeros(n), np.ones(n)])
    weights = np.concatenate([chunk.filled(chunk.weights), half, half])
    return Chunk((design,), (None if offset is None else offset[thrice],), y, weights)


def _flac(firth: Solved, sample: Sample, settings: GlmSettings) -> Solved:
    first, family = firth.estimate, settings.family
    fitted = FittedGlm(first.coefficients, first.kept, family, first.coefficients)
    problem = FirthProblem(
        sample.rows.derive(_augmented, fitted, first.factor), family, settings.control, penalised=False
    )
    optimum = problem.solve(np.append(first.coefficients, 0.0))
    coefficients, sums = problem.space.coefficients(optimum.point)[: first.rank], problem.evaluate(optimum.point)
    rows, iterations = sample.rows.derive(Chunk.select, first.kept), first.iterations + optimum.iterations
    estimate = estimate_at(rows, family, coefficients, first.kept, iterations, first.converged and optimum.converged)
    return Solved(estimate, _reported_factor(problem, sums.information, first.rank), sums.value, problem, optimum)


def solve_variant(variant: str, sample: Sample, settings: GlmSettings) -> Solved:
    """Fit "logistf", "flic" or "flac"."""
    if not sample.rows.widths[0]:
        raise FormulaError(f"{variant} needs at least one coefficient. Keep the intercept.")
    if variant == "flic" and not sample.has_intercept:
        raise FormulaError("flic corrects the intercept, and the formula has none. Keep the intercept, or use logistf.")
    if variant != "logistf" and mean_response(sample.rows) in (0, 1):
        raise DataError(f"{variant} needs both outcomes in the response. logistf does without.")
    firth = _firth(sample, settings)
    return firth if variant == "logistf" else {"flic": _flic, "flac": _flac}[variant](firth, sample, settings)
