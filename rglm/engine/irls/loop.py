"""Iteratively reweighted least squares, with R's steps."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from rglm.engine.blas import quiet_blas
from rglm.engine.blocks import Array
from rglm.engine.bordered.passes import pass_for
from rglm.engine.control import IRLS_CONTROL, Control
from rglm.engine.irls.estimate import GlmEstimate, estimate_at, has_extreme_mean
from rglm.engine.irls.finishing import finish, fit_along_edge
from rglm.engine.irls.least_squares import WeightsOverflowError
from rglm.engine.irls.optimality import in_doubt, is_separated, may_have_other_minima
from rglm.engine.irls.starts import feasible_start
from rglm.engine.irls.step_solver import Step, StepSolver
from rglm.engine.likelihoods import GlmLikelihood
from rglm.engine.matrix import all_finite
from rglm.engine.passes import run_pass
from rglm.engine.progress import Progress
from rglm.engine.rows import Chunk, Rows
from rglm.engine.small_fits import SKIPPED_REVIEW, plain_steps
from rglm.engine.sums import Sums
from rglm.errors import FitError
from rglm.families import Family

_MAX_HALVINGS = 60
# A second copy of a wider information matrix takes too much memory, and a smaller design gains nothing by one.
_WIDEST_TO_KEEP, _FEWEST_CELLS_TO_KEEP = 1000, 100_000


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

    Where those steps may have missed the optimum, `finish` takes over, unless a ``maxit`` below the default stopped
    them. ``begun`` is the pass at the starting means, if it has been made already.
    """
    minimises = deviance_is_objective(rows, family)
    try:
        estimate, gain = _take_steps(rows, family, control, start, begun, newton=newton, minimises=minimises)
    except WeightsOverflowError:
        if minimises and control.maxit >= IRLS_CONTROL.maxit and (rescued := fit_along_edge(rows, family)):
            return rescued
        raise
    if start is not None and not estimate.converged and has_extreme_mean(estimate.review, family):
        with suppress(FitError):
            estimate = min(estimate, irls(rows, family, control, newton=newton), key=lambda each: each.deviance)
    if not minimises or not rows.widths[0] or (control.maxit < IRLS_CONTROL.maxit and not estimate.converged):
        return estimate
    explore = may_have_other_minima(rows, family, estimate)
    if (explore or in_doubt(estimate, family, control, gain)) and not is_separated(rows, family, estimate):
        return finish(rows, family, control, estimate, explore=explore)
    return estimate


def _take_steps(
    rows: Rows,
    family: Family,
    control: Control,
    start: Array | None,
    begun: Sums | None,
    *,
    newton: bool,
    minimises: bool,
) -> tuple[GlmEstimate, float]:
    """Where the steps end, and the predicted gain of the last."""
    if start is None and begun is None and not newton and (plain := plain_steps(rows, GlmLikelihood(family), control)):
        return plain
    with Progress("fitting", unit="iteration") as progress, quiet_blas(rows.widths[0]):
        run = _Run(rows, family, control, progress, newton=newton, monotone=newton and minimises)
        estimate = run.fit(start, begun)
        # R lets the deviance rise, and usually recovers; halving at once would change its digits. Where it does not
        # recover, start again and allow no rise.
        above_best = run.lowest_deviance < estimate.deviance - 100 * run.negligible(estimate.deviance)
        diverged = above_best or (run.rose and not estimate.converged)
        if minimises and diverged:
            run = _Run(rows, family, control, progress, newton=newton, monotone=True)
            estimate = run.fit(start)
    return estimate, run.last_gain


def _count_responses(chunk: Chunk, value: float) -> int:
    return int(np.count_nonzero((chunk.y == value) & (chunk.filled(chunk.weights) > 0)))


def deviance_is_objective(rows: Rows, family: Family) -> bool:
    """Whether the estimate minimises the deviance. It does not with zeros under the variance μ²."""
    return family._improper_response is None or not rows.total(_count_responses, family._improper_response)


def starting_pass(chunk: Chunk, family: Family) -> Sums | None:
    """The pass at the starting means; None if it is not finite, as it is not when any cell of the data is not."""
    sums = pass_for(chunk)(chunk, GlmLikelihood(family), None)
    return sums if all_finite([np.append(sums.score, sums.value)]) and sums.information.trace() < math.inf else None


def _keeps_information(rows: Rows, likelihood: GlmLikelihood) -> bool:
    """Whether the first X'WX serves every step, because the working weights do not depend on the means."""
    width = rows.widths[0]
    worthwhile = width <= _WIDEST_TO_KEEP and rows.n_rows * width > _FEWEST_CELLS_TO_KEEP
    known = likelihood.describe() if worthwhile and not likelihood.observed else None
    return known is not None and (known["variance"], known["link"]) in (("constant", "identity"), ("mu^2", "log"))


class _Run:
    """One run of the iterations. ``monotone`` halves every step that raises the deviance."""

    def __init__(
        self, rows: Rows, family: Family, control: Control, progress: Progress, *, newton: bool, monotone: bool
    ) -> None:
        self.family, self.control, self.progress, self.monotone = family, control, progress, monotone
        self.likelihood = GlmLikelihood(family, observed=newton)
        self.solver = StepSolver(rows, self.likelihood, hold_lost=monotone)
        self.run_pass = pass_for(rows)
        self.lowest_deviance, self.last_gain = math.inf, math.nan
        self.rose = self.truncated = False
        self.constant_information: Array | None = None

    def fit(self, start: Array | None, begun: Sums | None = None) -> GlmEstimate:
        current, sums = self._begin(start, begun)
        if _keeps_information(self.solver.rows, self.likelihood) and isinstance(sums.information, np.ndarray):
            self.constant_information = sums.information.copy()
        for iteration in range(1, self.control.maxit + 1):
            before, final = -2 * sums.value, iteration == self.control.maxit
            step, sums = self._solve_least_squares(current, sums)
            current, sums = self._step_and_halve(step, sums, final)
            deviance = -2 * sums.value
            if self.control.trace:
                print(f"Deviance = {deviance:.7g} Iterations - {iteration}")
            self.progress.advance()
            if converged := abs(deviance - before) < self.negligible(deviance):
                break
        assert current is not None
        return self._estimate(step, current, sums, iteration, converged)

    def negligible(self, deviance: float) -> float:
        """The change of the deviance below which R stops."""
        return self.control.epsilon * (abs(deviance) + 0.1)

    def _pass(self, at: Array | None) -> Sums:
        if (information := self.constant_information) is not None and len(information) == self.solver.rows.widths[0]:
            sums = self.solver.rows.total(run_pass, self.likelihood, at, 1)
            if -2 * sums.value < self.lowest_deviance:
                sums.information = information.copy()
                return sums
            # A step that goes astray can reach means whose weights overflow.
            self.constant_information = None
        return self.solver.rows.total(self.run_pass, self.likelihood, at)

    def _closing_pass(self, at: Array, previous: Array | None) -> Sums:
        """The pass after the last step needs the review, and no information."""
        return self.solver.rows.total(run_pass, self.likelihood, at, 0, True, previous)

    def _begin(self, start: Array | None, begun: Sums | None) -> tuple[Array | None, Sums]:
        if begun is not None:
            return None, begun
        rows = self.solver.rows
        sums = rows.total(self.run_pass, GlmLikelihood(self.family), None) if start is None else self._pass(start)
        # A starting mean of 0 has a finite Gaussian deviance under the log link, but no working response.
        if math.isfinite(sums.value) and (start is not None or np.isfinite(sums.score).all()):
            return start, sums
        if start is not None:
            raise FitError(
                f"start gives means that the {self.family.family} family with the {self.family.link} link cannot have."
                " Give other values, or none"
            )
        start = feasible_start(rows, self.family)
        return start, self._pass(start)

    def _solve_least_squares(self, at: Array | None, sums: Sums) -> tuple[Step, Sums]:
        """The step from a point, and the sums there."""
        if sums.score is None:  # the step before was wrongly expected to be the last
            sums = self._pass(at)
        return self.solver.solve(at, sums), sums

    def _step_and_halve(self, step: Step, sums: Sums, final: bool) -> tuple[Array, Sums]:
        """Where a step ends, and the sums there. Its predicted gain says whether it will be the last."""
        self.truncated, deviance = False, -2 * sums.value
        last = step.gain < self.negligible(deviance)
        if last and not final and (predicted := self._predicted_sums(sums, step.gain)):
            return step.target, predicted
        return self._halve_if_needed(step, deviance, last or final)

    def _halve_if_needed(self, step: Step, deviance: float, last: bool) -> tuple[Array, Sums]:
        anchor, target = step.origin, step.target
        ceiling = math.inf if anchor is None else deviance + self.negligible(deviance)
        for _ in range(_MAX_HALVINGS):
            sums = self._closing_pass(target, step.origin) if last else self._pass(target)
            reached = -2 * sums.value
            if not math.isfinite(reached):
                self.truncated = True
            elif reached <= ceiling or not self.monotone:
                self.rose |= reached > ceiling
                self.lowest_deviance = min(self.lowest_deviance, reached)
                return target, sums
            if anchor is None:
                anchor = feasible_start(self.solver.rows, self.family)
            target = (target + anchor) / 2
        assert anchor is not None
        return anchor, self._closing_pass(anchor, step.origin) if last else self._pass(anchor)

    def _predicted_sums(self, sums: Sums, gain: float) -> Sums | None:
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
        return Sums(sums.value + gain / 2, review=SKIPPED_REVIEW)

    def _estimate(self, step: Step, current: Array, sums: Sums, iterations: int, converged: bool) -> GlmEstimate:
        sums.information, self.last_gain = None, step.gain
        if sums.review is None:
            sums = self._closing_pass(current, step.origin)
        review, deviance = sums.review, -2 * sums.value + 0.0  # never -0
        assert review is not None
        if step.gain > 1e-3 * (abs(deviance) + 0.1) and not self.truncated and has_extreme_mean(review, self.family):
            converged = False  # the deviance stood still only because the link holds the means at their bounds
        current, previous, factor = self.solver.conclude(current, step.origin)
        kept = self.solver.kept
        if self.likelihood.observed:
            expected = estimate_at(self.solver.rows, self.family, current, kept, iterations, converged)
            previous, factor, review = current, expected.factor, expected.review._replace(drift=review.drift)
        return GlmEstimate(current, kept, previous, factor, deviance, review, iterations, converged, self.truncated)
