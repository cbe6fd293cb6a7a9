"""Iteratively reweighted least squares, with R's steps."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rglm.engine.blas import quiet_blas
from rglm.engine.blocks import Array
from rglm.engine.bordered import bordered_step, diagonal_columns
from rglm.engine.control import Control
from rglm.engine.factor import Factor, cholesky
from rglm.engine.least_squares import WIDE_CONDITIONED, Solution, solve_carefully, too_wide_for_qr
from rglm.engine.likelihoods import GlmLikelihood, Review
from rglm.engine.matrix import all_finite
from rglm.engine.passes import run_pass
from rglm.engine.progress import Progress
from rglm.engine.rows import Chunk, Rows
from rglm.engine.starts import feasible_start, same_predictor
from rglm.engine.sums import Sums
from rglm.errors import FitError
from rglm.families import Family
from rglm.families.links import EPSILON

EXTREME = 10 * EPSILON
_MAX_HALVINGS = 60
_WIDE = 1000
_NO_FACTOR = Factor(np.zeros((0, 0)))
_UNREMARKABLE = Review(math.nan, 0.0, math.nan, math.nan)


@dataclass(slots=True, eq=False)
class GlmEstimate:
    """A fitted GLM. Vectors and matrices cover the kept columns only.

    As in R, the information belongs to the start of the last step: ``previous``, or the starting means if that is None.
    """

    coefficients: Array
    kept: Array
    previous: Array | None
    factor: Factor
    deviance: float
    review: Review
    iterations: int
    converged: bool
    truncated: bool = False  # the last step was shortened to keep the means possible

    @property
    def rank(self) -> int:
        return len(self.coefficients)


def irls(
    rows: Rows,
    family: Family,
    control: Control,
    start: Array | None = None,
    *,
    newton: bool = False,
    begun: Sums | None = None,
) -> GlmEstimate:
    """Fit a GLM by Fisher scoring, or with ``newton`` by steps on the observed information.

    ``begun`` is the pass at the starting means, if it has been made already.
    """
    with Progress("fitting", unit="iteration") as progress, quiet_blas(rows.widths[0]):
        minimises = deviance_is_objective(rows, family)
        run = _Run(rows, family, control, progress, newton=newton, monotone=newton and minimises)
        estimate = run.fit(start, begun)
        # R lets the deviance rise, and usually recovers; halving at once would change its digits. Where it does not
        # recover, start again and allow no rise.
        above_best = run.lowest_deviance < estimate.deviance - 100 * control.epsilon * (abs(estimate.deviance) + 0.1)
        if minimises and (above_best or (run.rose and not estimate.converged)):
            estimate = _Run(rows, family, control, progress, newton=newton, monotone=True).fit(start)
    if start is not None and not estimate.converged and has_extreme_mean(estimate.review, family):
        with suppress(FitError):
            return min(estimate, irls(rows, family, control, newton=newton), key=lambda each: each.deviance)
    return estimate


def _count_responses(chunk: Chunk, value: float) -> int:
    return int(np.count_nonzero((chunk.y == value) & (chunk.filled(chunk.weights) > 0)))


def deviance_is_objective(rows: Rows, family: Family) -> bool:
    """Whether the estimate minimises the deviance. It does not with zeros under the variance μ²."""
    return family._improper_response is None or not rows.total(_count_responses, family._improper_response)


def has_extreme_mean(review: Review, family: Family) -> bool:
    """Whether some mean is within rounding of an end of its range, where the links hold it."""
    low, high = family.mean_range
    return review.lowest_mean < low + EXTREME or review.highest_mean > high - EXTREME


def starting_pass(chunk: Chunk, family: Family) -> Sums | None:
    """The pass at the starting means; None if it is not finite, as it is not when any cell of the data is not."""
    sums = run_pass(chunk, GlmLikelihood(family), None)
    return sums if all_finite([np.append(sums.score, sums.value)]) and sums.information.trace() < math.inf else None


def first_step(rows: Rows, family: Family) -> Solution:
    """One step from the starting means: cheap starting values, and the aliased columns."""
    likelihood = GlmLikelihood(family)
    return _solve(rows, likelihood, None, rows.total(run_pass, likelihood, None), check=True)


def estimate_at(
    rows: Rows, family: Family, coefficients: Array, kept: Array, iterations: int, converged: bool
) -> GlmEstimate:
    """The record of a GLM whose coefficients were found another way. ``rows`` holds the kept columns only."""
    likelihood = GlmLikelihood(family)
    sums = rows.total(run_pass, likelihood, coefficients, 2, True, coefficients)
    solution = _solve(rows, likelihood, coefficients, sums, check=True)
    if solution.kept is not None:
        raise FitError("the information is singular at the estimates. Remove or merge the sparsest terms")
    assert sums.review is not None
    deviance = -2 * sums.value
    return GlmEstimate(coefficients, kept, coefficients, solution.factor, deviance, sums.review, iterations, converged)


def _solve(rows: Rows, likelihood: GlmLikelihood, at: Array | None, sums: Sums, *, check: bool) -> Solution:
    """The next iterate. Takes the information out of ``sums``, so that a large one is held only once.

    Without ``check``, a wide design is trusted to be well conditioned: only its weights can have changed.
    """
    information, sums.information = sums.information, None
    diagonal = information.diagonal().copy()
    factor = cholesky(information, overwrite=True)
    if factor is not None and ((not check and too_wide_for_qr(rows)) or factor.conditioned(diagonal=diagonal)):
        step = factor.solve(sums.score)
        return Solution(step if at is None else at + step, factor, None)
    del information, factor
    return solve_carefully(rows, GlmLikelihood(likelihood.family), at)


class _Run:
    """One run of the iterations. ``monotone`` halves every step that raises the deviance."""

    def __init__(
        self, rows: Rows, family: Family, control: Control, progress: Progress, *, newton: bool, monotone: bool
    ) -> None:
        self.rows, self.family, self.control, self.progress = rows, family, control, progress
        self.likelihood = GlmLikelihood(family, observed=newton)
        self.monotone = monotone
        self.kept = np.ones(rows.widths[0], dtype=bool)
        self.lowest_deviance = math.inf
        self.rose = self.truncated = False

    def fit(self, start: Array | None, begun: Sums | None = None) -> GlmEstimate:
        control = self.control
        current, sums = self._begin(start, begun)
        check = True
        whole: tuple[Factor, Array | None] | None = None  # the last factor of full rank, and where it was taken
        for iteration in range(1, control.maxit + 1):
            deviance, previous, solution = -2 * sums.value, current, None
            solution = None if check or iteration == control.maxit else self._step_without_factor(previous, sums)
            solution = solution or _solve(self.rows, self.likelihood, previous, sums, check=check)
            current = solution.coefficients
            if iteration == 1:
                check = too_wide_for_qr(self.rows) and not solution.factor.conditioned(WIDE_CONDITIONED)
            # The last pass needs no information, and the step's predicted gain says which pass will be the last.
            last, foreseen, gain = iteration == control.maxit, None, 0.0
            if solution.kept is not None and iteration == 1:
                previous = self._drop_aliased(solution.kept, previous)
                solution = solution._replace(kept=None)
            elif solution.kept is not None:
                current = self._without_lost_columns(solution, previous, sums.score)
            elif previous is not None and not last:
                gain = float(sums.score.dot(current - previous))
                last = gain < control.epsilon * (abs(deviance) + 0.1)
                foreseen = self._foresee(sums, gain) if last else None
            # A second factor of a wide design takes much memory.
            if solution.kept is None and len(current) <= _WIDE and solution.factor is not _NO_FACTOR:
                whole = solution.factor, previous
            current, sums = (current, foreseen) if foreseen else self._advance(previous, current, deviance, last)
            converged = abs(-2 * sums.value - deviance) < control.epsilon * (abs(2 * sums.value) + 0.1)
            if control.trace:
                print(f"Deviance = {-2 * sums.value:.7g} Iterations - {iteration}")
            self.progress.advance()
            if converged or iteration == control.maxit:
                break
            if last:
                sums = self.rows.total(run_pass, self.likelihood, current)
        assert solution is not None
        assert current is not None
        if solution.factor is _NO_FACTOR:
            sums.information = None
            again = self.rows.total(run_pass, self.likelihood, previous)
            solution = _solve(self.rows, self.likelihood, previous, again, check=False)
        if sums.review is None:
            sums = self.rows.total(run_pass, self.likelihood, current, 0, True, previous)
        assert sums.review is not None
        if gain > 1e-3 * (abs(deviance) + 0.1) and not self.truncated and has_extreme_mean(sums.review, self.family):
            converged = False  # the deviance stood still only because the link holds the means at their bounds
        factor = solution.factor
        if solution.kept is not None and whole is not None and current[~solution.kept].any():
            factor, previous = whole
        elif solution.kept is not None:
            current = self._in_columns(solution.kept, current)
            previous = self._drop_aliased(solution.kept, previous)
        if self.likelihood.observed:
            expected = estimate_at(self.rows, self.family, current, self.kept, iteration, converged)
            previous, factor = current, expected.factor
            sums.review = expected.review._replace(drift=sums.review.drift)
        deviance = -2 * sums.value + 0.0  # never -0
        return GlmEstimate(
            current, self.kept, previous, factor, deviance, sums.review, iteration, converged, self.truncated
        )

    @cached_property
    def _diagonal_columns(self) -> slice | None:
        return self.rows.collect(diagonal_columns)[0]

    def _step_without_factor(self, at: Array | None, sums: Sums) -> Solution | None:
        """With a very large factor, a step is far cheaper than the Cholesky factor, which only the last step needs."""
        if at is None or not too_wide_for_qr(self.rows) or self._diagonal_columns is None:
            return None
        step = bordered_step(sums.information, sums.score, self._diagonal_columns)
        if step is None or not step.dot(sums.score) > self.control.epsilon * (abs(2 * sums.value) + 0.1):
            return None
        sums.information = None
        return Solution(at + step, _NO_FACTOR, None)

    def _foresee(self, sums: Sums, gain: float) -> Sums | None:
        """The outcome of the last step, where it is certain enough to spare the pass.

        No linear predictor moves by more than sqrt(gain / the least weight). A self-concordant deviance then falls by
        the gain, to within that fraction of it. Separation would move some predictor by about 1, and a mean at its
        bound, which needs the review, has a tiny weight.
        """
        if self.family.dispersion is None or not sums.lightest > 1e-9 or not self.family.self_concordant:
            return None
        move, deviance = math.sqrt(abs(gain) / sums.lightest), -2 * sums.value
        if move > 0.1 or gain * move > 1e-12 * deviance or gain > 0.9 * self.control.epsilon * deviance:
            return None
        self.truncated = False
        return Sums(sums.value + gain / 2, review=_UNREMARKABLE)

    def _begin(self, start: Array | None, begun: Sums | None) -> tuple[Array | None, Sums]:
        if begun is not None:
            return None, begun
        likelihood = (
            self.likelihood if start is not None or not self.likelihood.observed else GlmLikelihood(self.family)
        )
        sums = self.rows.total(run_pass, likelihood, start)
        # A starting mean of 0 has a finite Gaussian deviance under the log link, but no working response.
        if math.isfinite(sums.value) and (start is not None or np.isfinite(sums.score).all()):
            return start, sums
        if start is not None:
            raise FitError(
                f"start gives means that the {self.family.family} family with the {self.family.link} link cannot have."
                " Give other values, or none"
            )
        start = feasible_start(self.rows, self.family)
        return start, self.rows.total(run_pass, self.likelihood, start)

    def _without_lost_columns(self, solution: Solution, previous: Array | None, score: Array) -> Array:
        """The next iterate when extreme weights make some columns look aliased. They may come back in a later step.

        R sets their coefficients to 0. Holding them instead gives a direction in which the deviance falls.
        """
        assert previous is not None
        if self.monotone:
            target = previous.copy()
            target[solution.kept] += solution.factor.solve(score[solution.kept])
        else:
            target = np.zeros_like(previous)
            target[solution.kept] = solution.coefficients
        return target

    def _in_columns(self, kept: Array, coefficients: Array) -> Array:
        return same_predictor(self.rows, coefficients, kept) if coefficients[~kept].any() else coefficients[kept]

    def _drop_aliased(self, kept: Array, previous: Array | None) -> Array | None:
        """Drop columns, and express the previous iterate in those that stay."""
        if previous is not None:
            previous = self._in_columns(kept, previous)
        self.rows = self.rows.derive(Chunk.select, kept)
        self.kept[self.kept] = kept
        vars(self).pop("_diagonal_columns", None)
        return previous

    def _advance(self, previous: Array | None, target: Array, deviance: float, last: bool) -> tuple[Array, Sums]:
        """Move to the target, or as far towards it as is possible."""
        self.truncated = False
        anchor, order = previous, 0 if last else 2
        ceiling = math.inf if previous is None else deviance + self.control.epsilon * (abs(deviance) + 0.1)
        for _ in range(_MAX_HALVINGS):
            sums = self.rows.total(run_pass, self.likelihood, target, order, last, previous if last else None)
            reached = -2 * sums.value
            if not math.isfinite(reached):
                self.truncated = True
            elif reached <= ceiling or not self.monotone:
                self.rose |= reached > ceiling
                self.lowest_deviance = min(self.lowest_deviance, reached)
                return target, sums
            if anchor is None:
                anchor = feasible_start(self.rows, self.family)
            target = (target + anchor) / 2
        assert anchor is not None
        return anchor, self.rows.total(run_pass, self.likelihood, anchor, order, last, previous if last else None)
