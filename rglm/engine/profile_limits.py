"""Where a profile of the penalised likelihood crosses a given level."""

from __future__ import annotations

import math

import numpy as np

from rglm.engine.firth import FirthProblem
from rglm.engine.newton import Optimum


def profile_limit(problem: FirthProblem, best: Optimum, column: int, guess: float, z: float) -> float:
    """The coefficient, on the side of ``guess``, at which twice the fall of the profile is z². NaN if none is found.

    The root of twice the fall is nearly linear in the coefficient, so Newton's method on it needs few refits.
    """
    row = problem.space.coefficients(np.eye(len(best.point)))[column]
    estimate = float(row @ best.point)
    side, distance = math.copysign(1, guess - estimate), abs(guess - estimate)
    inside, outside, near, failures = 0.0, math.inf, best, 0
    # Large weights make the likelihood large, and its rounding error with it.
    precision = max(1e-6, 1e-14 * abs(best.sums.value))
    for _ in range(100):
        value = np.array([estimate + side * distance])
        held = problem.restricted(near, [column], value, thorough=False)
        if not held.converged:
            failures += 1
            if failures > 10:
                break
            distance = (inside + distance) / 2
            continue
        root = math.sqrt(max(2 * (best.sums.value - held.sums.value), 0.0))
        fall = -side * float(held.sums.score @ row / (row @ row))
        proposal = distance + (z - root) * root / fall if fall > 0 and root > 0 else math.inf
        if abs(root - z) < precision and abs(proposal - distance) < 1e-3 * distance:
            rival = problem.restricted(best, [column], value) if problem.may_have_local_maxima else held
            if not rival.converged or rival.sums.value < held.sums.value + precision:
                return estimate + side * proposal
            # The search has followed a lower local maximum. The true limit lies further out, along this one.
            inside, outside, near, distance = distance, math.inf, rival, 1.05 * distance
            continue
        if root < z:
            inside, near = distance, held
        else:
            outside = distance
            near = held if root < 1.5 * z else near
        if outside - inside < 1e-12 * inside:
            break  # the profile jumps from one local maximum to another
        in_bracket = inside < proposal < outside
        distance = min(proposal if in_bracket else (inside + outside) / 2, 4 * distance)
    return math.nan
