"""The record of a fitted GLM, and the weighted least-squares solve that gives its information."""

from __future__ import annotations

from dataclasses import dataclass

from rglm.engine.blocks import Array
from rglm.engine.bordered.information import Bordered
from rglm.engine.bordered.least_squares import solve_bordered
from rglm.engine.bordered.passes import pass_for
from rglm.engine.cholesky import Cholesky, cholesky
from rglm.engine.irls.least_squares import Solution, solve_carefully, too_wide_for_qr
from rglm.engine.likelihoods import GlmLikelihood, Review
from rglm.engine.passes import run_pass
from rglm.engine.rows import Rows
from rglm.engine.sums import Sums
from rglm.errors import FitError
from rglm.families import Family
from rglm.families.links import EPSILON

EXTREME = 10 * EPSILON


@dataclass(slots=True, eq=False)
class GlmEstimate:
    """A fitted GLM. Vectors and matrices cover the kept columns only.

    As in R, the information belongs to the start of the last step: ``previous``, or the starting means if that is None.
    """

    coefficients: Array
    kept: Array
    previous: Array | None
    factor: Cholesky
    deviance: float
    review: Review
    iterations: int
    converged: bool
    truncated: bool = False  # the last step was shortened, or a barrier was needed, to keep the means possible

    @property
    def rank(self) -> int:
        return len(self.coefficients)


def has_extreme_mean(review: Review, family: Family) -> bool:
    """Whether some mean is within rounding of an end of its range, where the links hold it."""
    low, high = family.mean_range
    return review.lowest_mean < low + EXTREME or review.highest_mean > high - EXTREME


def first_step(rows: Rows, family: Family) -> Solution:
    """One step from the starting means: cheap starting values, and the aliased columns."""
    likelihood = GlmLikelihood(family)
    return solve_step(rows, likelihood, None, rows.total(run_pass, likelihood, None), check=True)


def estimate_at(
    rows: Rows, family: Family, coefficients: Array, kept: Array, iterations: int, converged: bool
) -> GlmEstimate:
    """The record of a GLM whose coefficients were found another way. ``rows`` holds the kept columns only."""
    likelihood = GlmLikelihood(family)
    sums = rows.total(pass_for(rows), likelihood, coefficients, 2, True, coefficients)
    solution = solve_step(rows, likelihood, coefficients, sums, check=True)
    if solution.kept is not None:
        raise FitError("the information is singular at the estimates. Remove or merge the sparsest terms")
    assert sums.review is not None
    deviance = -2 * sums.value
    return GlmEstimate(coefficients, kept, coefficients, solution.factor, deviance, sums.review, iterations, converged)


def solve_step(rows: Rows, likelihood: GlmLikelihood, at: Array | None, sums: Sums, *, check: bool) -> Solution:
    """The next iterate. Takes the information out of ``sums``, so that a large one is held only once.

    Without ``check``, a wide design is trusted to be well conditioned: only its weights can have changed.
    """
    information, sums.information = sums.information, None
    diagonal = information.diagonal().copy()
    factor = cholesky(information, overwrite=True)
    if factor is not None and ((not check and too_wide_for_qr(rows)) or factor.conditioned(diagonal=diagonal)):
        step = factor.solve(sums.score)
        return Solution(step if at is None else at + step, factor, None)
    solve = solve_bordered if isinstance(information, Bordered) else solve_carefully
    del information, factor
    return solve(rows, GlmLikelihood(likelihood.family), at)
