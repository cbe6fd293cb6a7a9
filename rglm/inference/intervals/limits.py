"""Confidence intervals for coefficients."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.progress import Progress
from rglm.errors import BoundaryWarning, ConvergenceWarning, SeparationWarning, check_level, warn
from rglm.inference.coefficients import chosen_columns, critical_value, percent_labels
from rglm.inference.intervals.profilers import Point, Profiler
from rglm.inference.intervals.profiles import grid_reach, kept_positions, signed_roots, walk
from rglm.inference.protocol import Fit

# R's interpolated limit stands if the signed root there is within this share of its target.
_SOUND = 0.015
# A profile that is level this many standard errors out is taken to stay so.
_FAR = 16


class _Limit(NamedTuple):
    value: float
    on_boundary: bool = False


def wald_intervals(fit: Fit, parm: Any, level: float) -> pd.DataFrame:
    estimates, half = fit._estimates, critical_value(check_level(level)) * np.sqrt(fit._variances)
    half = fit._fitted.spread(half, np.nan)
    limits = dict(zip(percent_labels(level), (estimates - half, estimates + half), strict=True))
    return pd.DataFrame(limits).iloc[chosen_columns(fit, parm)]


def profile_intervals(fit: Fit, parm: Any, level: float) -> pd.DataFrame:
    level, chosen = check_level(level), chosen_columns(fit, parm)
    columns, limits = kept_positions(fit, chosen), np.full((fit.rank, 2), np.nan)
    if columns:
        profiler, on_boundary = fit._profiler(), np.zeros(limits.shape, dtype=bool)
        with Progress("profiling", len(columns), "coefficient") as progress:
            for column in columns:
                limits[column], on_boundary[column] = zip(*_limits(profiler, column, level), strict=True)
                progress.advance()
        warn_of_doubts([profiler.names[column] for column in columns], limits[columns], on_boundary[columns])
    whole = np.column_stack([fit._fitted.spread(side, np.nan) for side in limits.T])
    return pd.DataFrame(whole, fit._names, percent_labels(level)).iloc[chosen]


def warn_of_doubts(names: list[str], limits: Array, on_boundary: Array) -> None:
    def listed(mask: Array) -> str:
        return ", ".join(f"{names[row]} ({('lower', 'upper')[side]})" for row, side in np.argwhere(mask))

    if np.isinf(limits).any():
        warn(
            f"The limit is infinite for {listed(np.isinf(limits))}: the likelihood does not fall far enough on that "
            "side, as when the data are separated.",
            SeparationWarning,
        )
    if np.isnan(limits).any():
        warn(
            f"No profile limit was found for {listed(np.isnan(limits))}; it is NaN. The refits did not converge, or "
            'left the range of the means. method="wald" needs none.',
            ConvergenceWarning,
        )
    if on_boundary.any():
        warn(
            f"The refit at the limit of {listed(on_boundary)} is on a boundary of the model, so the interval may not "
            "have its stated level.",
            BoundaryWarning,
        )


def _limits(profiler: Profiler, column: int, level: float) -> list[_Limit]:
    target, points, guesses = critical_value(level), [profiler.best], [math.nan, math.nan]
    if profiler.interpolates and not profiler.undetermined[column]:
        reach = grid_reach(profiler.fit, (1 - level) / 4)
        points = walk(profiler, column, reach, reach / 5, 10)[0]
        guesses = _interpolated(*signed_roots(profiler, column, points), target)
    limits = []
    for side, guess in zip((-1, 1), guesses, strict=True):
        if math.isfinite(guess):
            near = min(points, key=lambda point: abs(point.coefficients[column] - guess))
            there = profiler.at(column, guess, near)
            if there is not None and abs(math.sqrt(there.fall) - target) < _SOUND * target:
                limits.append(_Limit(guess, there.on_boundary))
                continue
        is_runaway = profiler.runaway[column] == side
        limits.append(_Limit(side * math.inf) if is_runaway else searched_limit(profiler, column, side, target))
    return limits


def _interpolated(values: Array, roots: Array, target: float) -> list[float]:
    """R's limits: a spline of the root is read at three times as many values, and these are joined by lines."""
    if len(values) < 3:
        return [math.nan, math.nan]
    fine = np.linspace(0, len(values) - 1, 3 * len(values))
    heights = _spline(roots, fine)
    order = np.argsort(heights)
    places = np.interp([-target, target], heights[order], fine[order], left=np.nan, right=np.nan)
    return (values[0] + places * (values[-1] - values[0]) / (len(values) - 1)).tolist()


def _spline(heights: Array, at: Array) -> Array:
    """The cubic spline through (0, h₀), (1, h₁), ... with the ends of Forsythe, Malcolm and Moler.

    Its third derivative at each end is that of the cubic through the four nearest points.
    """
    size = len(heights)
    system = 4 * np.eye(size) + np.eye(size, k=1) + np.eye(size, k=-1)
    system[0, :2] = system[-1, -2:] = -1, 1
    thirds = np.diff(heights, 3) if size > 3 else np.zeros(1)
    bends = np.linalg.solve(system, np.concatenate([thirds[:1], 6 * np.diff(heights, 2), thirds[-1:]]))
    left = np.minimum(at.astype(int), size - 2)
    t, s = at - left, 1 - (at - left)
    return s * heights[left] + t * heights[left + 1] + ((s**3 - s) * bends[left] + (t**3 - t) * bends[left + 1]) / 6


def searched_limit(profiler: Profiler, column: int, side: int, target: float) -> _Limit:
    """The exact limit, by secant steps kept within a bracket. Infinite if the profile levels off, NaN on failure."""
    estimate, scale = profiler.best.coefficients[column], profiler.scale(column)
    near: Point = profiler.best
    inside, outside, failures = 0.0, math.inf, 0
    distance, last_distance, last_root = target * scale, 0.0, 0.0
    for _ in range(80):
        point = profiler.at(column, estimate + side * distance, near)
        if point is None:
            failures += 1
            if failures > 5:
                break
            outside, distance = distance, (inside + distance) / 2
            continue
        root = math.sqrt(point.fall)
        slope = (root - last_root) / (distance - last_distance)
        proposal = distance + (target - root) / slope if slope > 0 else math.inf
        if abs(root - target) < 1e-6:
            distance = proposal if abs(proposal - distance) < 1e-3 * distance else distance
            return _Limit(estimate + side * distance, point.on_boundary)
        if root > target:
            outside = distance
        elif math.isinf(outside) and distance > max(_FAR * scale, 1.5 * inside) and abs(point.fall - near.fall) < 1e-4:
            return _Limit(side * math.inf)
        else:
            inside, near = distance, point
        if outside - inside < 1e-10 * inside:
            break  # the profile jumps from one local maximum to another
        last_distance, last_root = distance, root
        distance = min(proposal if inside < proposal < outside else (inside + outside) / 2, 2 * distance)
    return _Limit(math.nan)
