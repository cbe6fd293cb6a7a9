"""Quasi-Newton steps on a plain vector: scoring while the optimum is far, and BFGS near it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.control import Control
from rglm.engine.progress import Progress

SCORING_STEPS = 12
NEAR = 0.3  # a squared distance from the optimum, in standard errors
CLOSE_ENOUGH = 1e-6  # the same, where rounding in the objective allows no further step


class Point(NamedTuple):
    value: float
    gradient: Array
    curvature: Callable[[], Array] | None
    state: Any


def rounding(value: float) -> float:
    """How much two values of a log-likelihood may differ by rounding alone."""
    return 1e-11 + 1e-14 * abs(value)


def descend(
    at: Callable[[Array], Point],
    position: Array,
    reach: Callable[[Array, Array], float],
    budget: int,
    control: Control,
    progress: Progress,
) -> tuple[Point, int, bool]:
    """The last point, the number of steps, and whether it is a minimum."""
    point = at(position)
    if not len(position) or not math.isfinite(point.value):
        return point, 0, math.isfinite(point.value)
    inverse = _positive_inverse(point.curvature() if point.curvature else _differenced(at, position, point))
    for steps in range(budget + 1):
        step = -inverse @ point.gradient
        distance = -float(step @ point.gradient)
        if control.trace:
            print(f"Log-likelihood = {-point.value:.10g} Iterations - {steps}")
        if distance < control.epsilon * 1e-4:
            return point, steps, True
        if steps == budget:
            break
        found = _line_search(at, position, point, step * reach(position, step))
        if found is None:
            return point, steps, distance < CLOSE_ENOUGH
        step, following = found
        if following.curvature and distance > NEAR and steps < SCORING_STEPS:
            inverse = _positive_inverse(following.curvature())
        else:
            inverse = _updated(inverse, step, following.gradient - point.gradient)
        position, point = position + step, following
        progress.advance()
    return point, budget, False


def _line_search(
    at: Callable[[Array], Point], position: Array, point: Point, step: Array
) -> tuple[Array, Point] | None:
    for _ in range(25):
        slope = float(step @ point.gradient)
        trial = at(position + step)
        if not math.isfinite(trial.value):
            step = step / 4
            continue
        rise, final_slope = trial.value - point.value, float(step @ trial.gradient)
        # Near the optimum the gain is lost in rounding, but the slope still shows it.
        if rise <= 1e-4 * slope or (rise < 1e3 * rounding(point.value) and abs(final_slope) < -0.9 * slope):
            return _extended(at, position, step, trial, slope)
        if -slope < 1e-15:
            break
        step = step * min(0.5, max(0.1, -slope / (2 * (rise - slope))))
    return None


def _extended(
    at: Callable[[Array], Point], position: Array, step: Array, point: Point, slope: float
) -> tuple[Array, Point]:
    """Lengthen a step at whose end the objective falls nearly as steeply as at its start."""
    for _ in range(8):
        if step @ point.gradient > 0.9 * slope:
            break
        trial = at(position + 2 * step)
        if not trial.value < point.value:
            break
        step, point, slope = 2 * step, trial, 2 * slope
    return step, point


def _updated(inverse: Array, step: Array, change: Array) -> Array:
    bend = float(step @ change)
    if bend <= 0:
        return inverse
    moved = inverse @ change
    half = step[:, None] * ((bend + change @ moved) / (2 * bend * bend) * step - moved / bend)
    return inverse + half + half.T


def _positive_inverse(matrix: Array) -> Array:
    scale = np.sqrt(np.abs(matrix.diagonal()))
    scale[scale == 0] = 1.0
    values, vectors = np.linalg.eigh(matrix / scale / scale[:, None])
    vectors /= scale[:, None]
    return (vectors / np.maximum(np.abs(values), 1e-10)) @ vectors.T


def _differenced(at: Callable[[Array], Point], position: Array, point: Point) -> Array:
    matrix = np.eye(len(position))
    for index, shift in enumerate(np.diag(1e-5 * (1 + np.abs(position)))):
        shifted = at(position + shift)
        if math.isfinite(shifted.value):
            matrix[index] = (shifted.gradient - point.gradient) / shift[index]
    return (matrix + matrix.T) / 2
