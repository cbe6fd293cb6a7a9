"""Newton's method with a trust radius, a line search, and a repair for curvature of the wrong sign."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from rglm.engine.blas import quiet_blas
from rglm.engine.blocks import Array
from rglm.engine.cholesky import Cholesky, cholesky
from rglm.engine.control import Control
from rglm.engine.progress import Progress
from rglm.engine.sums import Sums

Objective: TypeAlias = Callable[[Array], Sums]

# How far the first step may move the linear predictors, in root mean square.
FIRST_RADIUS = 2.0
_MAX_HALVINGS = 30


def damped_step(score: Array, information: Array, metric: Array, radius: float) -> tuple[Array, float, bool]:
    """A step no longer than the radius, its product with the score, and whether it had to be damped."""
    factor, damping = cholesky(information), 0.0
    for _ in range(200):
        if factor is not None:
            step = factor.solve(score)
            if step.dot(metric.dot(step)) <= radius * radius:
                return step, float(score.dot(step)), damping > 0
        if damping == 0:
            # Adding a multiple of the metric turns the step towards the gradient and shortens it.
            slope = math.sqrt(score**2 @ (1 / metric.diagonal()))
            damping = max(
                slope / radius / 256, 1e-16 * np.abs(information.diagonal() / metric.diagonal()).max(), 1e-300
            )
        damping *= 3
        factor = cholesky(information + damping * metric, overwrite=True)
    return np.zeros(len(score)), math.inf, True


@dataclass(slots=True, eq=False)
class Optimum:
    """Where the search ended. ``sums`` belong to the point before ``last_step``, which is too short to matter."""

    point: Array
    sums: Sums
    last_step: Array
    iterations: int
    converged: bool


@dataclass(slots=True, eq=False)
class Search:
    """The settings of a search.

    Attributes
    ----------
    metric
        M such that d'Md is the mean squared change that a step d makes in the linear predictors.
    unit
        The mean weight of a row: the scale of the objective.
    noise
        The rounding error of the objective, beyond what its own size implies.
    finite_optimum
        Whether the optimum is known to exist, so that slow progress is no sign of a plateau.
    step_rule
        `damped_step`, or a quicker form of it.
    """

    metric: Array
    control: Control
    unit: float = 1.0
    noise: float = 0.0
    finite_optimum: bool = False
    step_rule: Callable[[Array, Array, Array, float], tuple[Array, float, bool]] = damped_step

    def maximise(
        self,
        objective: Objective,
        point: Array,
        *,
        directions: Array | None = None,
        abandon: Callable[[Array], bool] | None = None,
        fallback: Objective | None = None,
    ) -> Optimum:
        """Maximise from a point, within the span of ``directions`` if given.

        The search ends unconverged when ``abandon(point)`` is true. Where no step along Newton's direction gains, it
        tries the one given by the information of ``fallback``.
        """
        control, sums = self.control, objective(point)
        metric = self.metric if directions is None else directions.T @ self.metric @ directions
        flat = control.epsilon * self.unit
        radius, gain_before, iteration = FIRST_RADIUS, math.inf, 0
        with Progress("fitting", unit="iteration") as progress, quiet_blas(len(point)):
            while math.isfinite(sums.value):
                step, gain, damped = self._ascent_step(sums, directions, metric, radius)
                # Towards an infinite estimate the gain shrinks by a constant factor. Going on would only lose the
                # information in that direction to rounding.
                plateau = not self.finite_optimum and 0.1 * gain_before < gain < flat + 1e-4 * self.noise
                if gain < 1e-4 * flat or plateau:
                    finished = point if plateau or damped else point + step
                    return Optimum(finished, sums, step, iteration, True)
                if iteration == control.maxit or (abandon is not None and abandon(point)):
                    break
                moved = self._line_search(objective, point, sums, step, gain)
                if moved is None and fallback is not None:
                    step, gain, damped = self._ascent_step(fallback(point), directions, metric, radius)
                    moved = self._line_search(objective, point, sums, step, gain)
                if moved is None:
                    return Optimum(point, sums, step, iteration, gain < flat)
                point, sums, fraction = moved
                if fraction < 1:
                    radius = max(fraction * math.sqrt(max(step @ self.metric @ step, 0.0)), radius / 8)
                elif damped:
                    radius *= 2
                gain_before, iteration = gain, iteration + 1
                if control.trace:
                    print(f"Log-likelihood = {sums.value:.7g} Iterations - {iteration}")
                progress.advance()
        return Optimum(point, sums, np.zeros_like(point), iteration, False)

    def _line_search(
        self, objective: Objective, point: Array, sums: Sums, step: Array, gain: float
    ) -> tuple[Array, Sums, float] | None:
        floor, fraction = sums.value - self.noise - 1e-14 * abs(sums.value), 1.0
        for _ in range(_MAX_HALVINGS if math.isfinite(gain) else 0):
            moved = point + step
            trial = objective(moved)
            if trial.value >= floor + 1e-4 * fraction * gain and math.isfinite(
                sum(trial.information.diagonal().tolist())
            ):
                return moved, trial, fraction
            step, fraction = step / 2, fraction / 2
        return None

    def _ascent_step(
        self, sums: Sums, directions: Array | None, metric: Array, radius: float
    ) -> tuple[Array, float, bool]:
        if directions is None:
            return self.step_rule(sums.score, sums.information, metric, radius)
        score, information = directions.T @ sums.score, directions.T @ sums.information @ directions
        step, gain, damped = self.step_rule(score, information, metric, radius)
        return directions @ step, gain, damped


def repaired_factor(information: Array, metric: Array) -> Cholesky:
    """The factor of the information, with just enough of the metric added to make it positive definite.

    A direction that the data do not determine then shows as a very large variance.
    """
    if factor := cholesky(information):
        return factor
    damping = 1e-16 * max(np.abs(information.diagonal() / metric.diagonal()).max(initial=0.0), 1e-8)
    while factor is None and math.isfinite(damping):
        damping *= 4
        factor = cholesky(information + damping * metric, overwrite=True)
    return factor or Cholesky(np.full(information.shape, np.nan, order="F"))
