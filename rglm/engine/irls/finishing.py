"""Takes a GLM to its optimum where R's steps fall short: Newton's method, led along any edge by a fading barrier."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.cholesky import cholesky
from rglm.engine.control import Control
from rglm.engine.irls.edges import BarrierLikelihood, edges_of, least_slack
from rglm.engine.irls.estimate import GlmEstimate, estimate_at, first_step
from rglm.engine.irls.starts import central_predictor, feasible_start, same_predictor
from rglm.engine.likelihoods import GlmLikelihood
from rglm.engine.newton import Objective, Search, repaired_factor
from rglm.engine.passes import predictors, run_pass
from rglm.engine.rows import Chunk, Rows
from rglm.engine.space import working_space
from rglm.engine.sums import Sums
from rglm.errors import FitError
from rglm.families import Family, Gaussian

# Relative to a row's mean deviance. The last bounds the share by which the deviance stays above its minimum.
_BARRIERS = (1e-1, 1e-3, 1e-5, 1e-7, 1e-9)
_CONTROL = Control(maxit=200)
_MOST_TILTS = 6


@dataclass(slots=True, eq=False)
class _Minimum:
    """Where one run of the optimiser ended, in the design's own coefficients."""

    coefficients: Array
    last_step: Array
    deviance: float
    iterations: int
    converged: bool
    on_edge: bool


def finish(rows: Rows, family: Family, control: Control, estimate: GlmEstimate, *, explore: bool) -> GlmEstimate:
    """The estimate itself if it converged and no lower deviance is found, and else the best fit that is.

    ``explore`` adds starts that may lead to other local minima.
    """
    problem = _Problem(rows, family)
    minima = []
    for start in problem.starts(estimate):
        if found := problem.minimise(start):
            minima.append(found)
            if not explore and found.converged and found.deviance <= problem.as_low_as(estimate.deviance, control):
                break
    if explore:
        # The strongest barrier would level the minima that lie near an edge.
        minima += [found for start in problem.tilted_starts() if (found := problem.minimise(start, _BARRIERS[1:]))]
    if not minima:
        return estimate
    as_low = problem.as_low_as(min(estimate.deviance, *(minimum.deviance for minimum in minima)), control)
    rivals = [minimum for minimum in minima if minimum.deviance <= as_low]
    best = next((minimum for minimum in rivals if minimum.converged), None)
    if estimate.deviance <= as_low and (estimate.converged or best is None):
        return estimate
    finished = problem.estimate(best or rivals[0], estimate.iterations)
    if control.trace:
        print(f"Deviance = {finished.deviance:.7g} Iterations - {finished.iterations}")
    return finished


def fit_along_edge(rows: Rows, family: Family) -> GlmEstimate | None:
    """The fit from the null model, for when R's steps broke down on an edge. None if that cannot be the cause."""
    if not edges_of(family):
        return None
    problem = _Problem(rows, family)
    minimum = None if problem.null is None else problem.minimise(problem.null)
    return problem.estimate(minimum, 0) if minimum and minimum.converged else None


def _least_slack(chunk: Chunk, family: Family, point: Array) -> float:
    return least_slack(predictors(chunk, point)[0][chunk.filled(chunk.weights) > 0], edges_of(family))


class _Problem:
    """A GLM in well-conditioned coordinates, on the scales of its own linear predictor and deviance."""

    def __init__(self, rows: Rows, family: Family) -> None:
        self.family, self.edges, self.all_columns = family, edges_of(family), rows
        self.observations, self.weight = rows.total(Chunk.counts)
        centre = np.array([central_predictor(rows, family)])
        mean = family.linkinv(centre)
        # The change of the linear predictor that changes the mean by about its own size.
        self.reach = min(abs(float((mean / family.mu_eta(centre))[0])) or 1.0, least_slack(centre, self.edges) or 1.0)
        # An estimated dispersion leaves the deviance no scale of its own, but for its rounding error.
        rounding = 1e-7 * self.weight * float((mean**2 / family.variance(mean))[0])
        self.least_deviance = min(rounding, 0.1) if family.dispersion is None and rounding > 0 else 0.1
        self.space = working_space(rows, [first_step(rows, Gaussian())], [self.weight * self.reach**2])
        self.rows = rows.derive(Chunk.select, self.space.kept)

    def as_low_as(self, deviance: float, control: Control) -> float:
        """The highest deviance that counts as equal to this one."""
        return deviance + 10 * max(control.epsilon, 1e-9) * (abs(deviance) + self.least_deviance)

    def starts(self, estimate: GlmEstimate) -> Iterator[Array]:
        """The null fit, and where R's steps ended: the deviance may have several local minima."""
        space, ended = self.space, np.zeros(len(estimate.kept))
        ended[estimate.kept] = estimate.coefficients
        if ended[~space.kept].any():
            ended = space.point(same_predictor(self.all_columns, ended, space.kept))
        else:
            ended = space.point(ended[space.kept])
        if self.null is None:
            yield ended
            return
        yield self.null
        # From the very edge, a barrier lets Newton's method only double the distance in a step.
        yield 0.999 * ended + 0.001 * self.null if self.edges else ended

    def tilted_starts(self) -> Iterator[Array]:
        """The null fit, tilted both ways along orthogonal directions: far, or else nearly to an edge."""
        null, metric = self.null, self.space.metric
        if null is None:
            return
        axes = repaired_factor(metric, metric).inverse_root().T[:_MOST_TILTS]
        for tilt in (*axes, *-axes):
            points = (null + 2 * 0.8**shortenings * tilt for shortenings in range(40))
            yield next((at for at in points if math.isfinite(self._deviance(self.space.coefficients(at)))), null)

    @cached_property
    def null(self) -> Array | None:
        try:
            return feasible_start(self.space.rows, self.family)
        except FitError:
            return None

    def minimise(self, point: Array, barriers: Sequence[float] = _BARRIERS) -> _Minimum | None:
        """Minimise the deviance from a point; None if its means are impossible."""
        minimum, iterations, slack, information = None, 0, 0.0, None
        deviance = self._deviance(self.space.coefficients(point))
        # Without an edge, the second round only renews the scale of the deviance, which may have fallen far.
        for barrier in barriers if self.edges else (0.0, 0.0):
            if not math.isfinite(deviance):
                break
            size = abs(deviance) + self.least_deviance
            objective = self._objective(barrier * size / self.weight)
            if self.edges and information is not None:
                point = self._along_central_path(objective, point, information)
            search = Search(self.space.metric, _CONTROL, size / self.observations, noise=1e-13 * size)
            optimum = search.maximise(objective, point)
            point, information, iterations = optimum.point, optimum.sums.information, iterations + optimum.iterations
            coefficients, last_step = self.space.coefficients(point), self.space.coefficients(optimum.last_step)
            # Rounding in an ill-conditioned design may put the means over the edge. The round before then stands.
            if math.isfinite(deviance := self._deviance(coefficients)):
                slack, before = self._slack(point), slack
                minimum = _Minimum(coefficients, last_step, deviance, iterations, optimum.converged, slack < before / 2)
        return minimum

    def estimate(self, minimum: _Minimum, iterations_before: int) -> GlmEstimate:
        rows, kept, point = self.rows, self.space.kept, minimum.coefficients
        iterations = iterations_before + minimum.iterations
        likelihood = GlmLikelihood(self.family)
        # The step that Newton's method would take next shows whether an estimate is on its way to infinity.
        drift = rows.total(run_pass, likelihood, point, 0, True, point - minimum.last_step).review.drift  # type: ignore[union-attr]
        with suppress(FitError):
            estimate = estimate_at(rows, self.family, point, kept, iterations, minimum.converged)
            return replace(estimate, review=estimate.review._replace(drift=drift), truncated=minimum.on_edge)
        # The rows of an infinite estimate have lost their weight, and the information its rank.
        sums = rows.total(run_pass, likelihood, point, 2, True, point)
        assert sums.review is not None
        factor = repaired_factor(sums.information, rows.total(run_pass, GlmLikelihood(Gaussian()), point).information)
        review = sums.review._replace(drift=drift)
        return GlmEstimate(
            point, kept, point, factor, minimum.deviance, review, iterations, minimum.converged, minimum.on_edge
        )

    def _deviance(self, coefficients: Array) -> float:
        return -2 * self.rows.total(run_pass, GlmLikelihood(self.family), coefficients, 0).value

    def _slack(self, point: Array) -> float:
        return min(self.space.rows.collect(_least_slack, self.family, point)) if self.edges else math.inf

    def _objective(self, strength: float) -> Objective:
        rows, settings = self.space.rows, (self.family, self.edges, strength, self.reach)
        exact = BarrierLikelihood(*settings) if self.edges else GlmLikelihood(self.family, observed=True)
        concave = BarrierLikelihood(*settings, concave=True)

        def evaluate(point: Array) -> Sums:
            sums = rows.total(run_pass, exact, point)
            if math.isfinite(sums.value) and cholesky(sums.information) is None:
                return rows.total(run_pass, concave, point)
            return sums

        return evaluate

    def _along_central_path(self, objective: Objective, point: Array, stronger: Array) -> Array:
        """The first step under a weaker barrier. By its own information it would leap far over the edge.

        By the information under the ``stronger`` one, the distance to the edge shrinks just as the barrier does.
        """
        sums = objective(point)
        moved = point + repaired_factor(stronger, self.space.metric).solve(sums.score)
        return moved if objective(moved).value > sums.value else point
