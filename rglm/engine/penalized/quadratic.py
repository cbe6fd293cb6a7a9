"""The minimum of a quadratic plus the penalty.

Coordinate descent finds which slopes are nonzero, and their signs, in a few sweeps, but then crawls when columns are
correlated. With the signs known the problem is a linear system, which finishes it.
"""

from __future__ import annotations

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.penalized.curvature import Curvature, Penalty
from rglm.engine.progress import heartbeat

_MAX_ROUNDS = 200


def minimise(curvature: Curvature, slopes: Array, score: Array, penalty: Penalty, goal: float) -> bool:
    """Move ``slopes`` to the minimum, and ``score`` with them. False if the rounds ran out first.

    ``goal`` is a fall of the objective too small to matter.
    """
    smooth = not penalty.lasso.any()
    for turn in range(_MAX_ROUNDS):
        before, score_before = slopes.copy(), score.copy()
        # With a factor at hand, sweeps are needed only to bring in new slopes.
        postponed = not turn and curvature.is_factored and not penalty.violated(slopes, score).any()
        if not smooth and not postponed and curvature.sweep(slopes, score, penalty, 1e-6 * goal) <= 1e-6 * goal:
            return True
        for _ in range(curvature.solves):
            solved, crossed = _step_on_support(curvature, slopes, score, penalty, goal)
            if not crossed:
                break
        if solved and not crossed and (smooth or not penalty.violated(slopes, score).any()):
            return True
        step = slopes - before
        if not postponed and (score_before + score) @ step / 2 - penalty.change(before, step) <= goal:
            return True
        heartbeat()
    return False


def _step_on_support(
    curvature: Curvature, slopes: Array, score: Array, penalty: Penalty, goal: float
) -> tuple[bool, bool]:
    """Step towards the minimum for the present signs: whether it was found, and whether a slope hit zero on the way."""
    penalised = penalty.lasso > 0
    free = (slopes != 0) | ~penalised
    gradient = score - penalty.lasso * np.sign(slopes) - penalty.ridge * slopes
    step, solved = curvature.solve(free, penalty.ridge, gradient, goal)
    crossing = penalised & (slopes * (slopes + step) < 0)
    crossed = bool(crossing.any())
    if crossed:
        shares = np.full(len(slopes), np.inf)
        shares[crossing] = -slopes[crossing] / step[crossing]
        step = _best_clipped(curvature, slopes, score, penalty, step, shares)
    slopes += step
    score -= curvature.times(step)
    return solved, crossed


def _best_clipped(
    curvature: Curvature, slopes: Array, score: Array, penalty: Penalty, step: Array, shares: Array
) -> Array:
    """A part of the step in which each slope stops at zero, which it reaches after its share of the step.

    Going as far as the first zero always lowers the objective. Going further often does, and drops many slopes at once.
    """

    def clipped(length: float) -> Array:
        return np.where(shares <= length, -slopes, length * step)

    def fall(move: Array) -> float:
        return float((score - curvature.times(move) / 2) @ move) - penalty.change(slopes, move)

    first = float(shares.min())
    safe = clipped(first)
    safe_fall = fall(safe)
    for length in (1.0, 0.5, 0.25, 0.1, 0.01):
        if length > first and fall(move := clipped(length)) > safe_fall:
            return move
    return safe
