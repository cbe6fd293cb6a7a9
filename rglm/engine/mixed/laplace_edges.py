"""An optimum on the edge of a link's domain, such as a Poisson mean of 0 under the identity link.

Only a row whose response lies on the edge lets its mean go there. Moving that response inside by ε adds a log barrier
of weight ε to the row, so the optimum is the limit of ordinary ones.

If it is a level's mode that lies on the edge, as for a group of zeros, the expected information is infinite and that
limit has a likelihood of 0. The approximation then has a false maximum, at a variance too small to take the mode there.
One barrier of a fixed weight stands in for it: the width that it gives the mode is about that of the true integrand.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.mixed.laplace_likelihoods import ExpectedGlmRows, ObservedRows

BARRIERS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7)
STANDING_BARRIER = 1e-2
# The log-likelihood under it is rough, so it must gain this much to replace a proper maximum.
CLEAR_GAIN = 2.0
# The log-determinant holds the means well back from an edge, so this share of their mean distance is near.
_NEAR = 0.5


def reachable_edges(rows: ObservedRows) -> list[float]:
    """The ends of the mean's range that a finite predictor gives, and that some response has."""
    if type(rows) is not ExpectedGlmRows:
        return []
    ends = [end for end in rows.family.mean_range if math.isfinite(end)]
    # The Cauchy link's tangent is finite at the ends by rounding alone.
    return [end for end in ends if abs(rows.family.linkfun(np.array([float(end)]))[0]) < 1e15 and end in rows.chunk.y]


def is_near_edge(rows: ObservedRows, eta: Array) -> bool:
    assert isinstance(rows, ExpectedGlmRows)
    distances = {edge: np.abs(rows.family.linkinv(eta) - edge) for edge in reachable_edges(rows)}
    return any(own[rows.chunk.y == edge].min() < _NEAR * own.mean() for edge, own in distances.items())


def with_barrier(rows: ObservedRows, barrier: float) -> ExpectedGlmRows:
    assert isinstance(rows, ExpectedGlmRows)
    y, lowest = rows.chunk.y, rows.family.mean_range[0]
    inwards = sum((y == edge) * (1.0 if edge == lowest else -1.0) for edge in reachable_edges(rows))
    return ExpectedGlmRows(replace(rows.chunk, y=y + barrier * inwards), rows.family)
