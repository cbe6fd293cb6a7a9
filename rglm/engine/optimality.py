"""Whether the end of an IRLS run can be trusted to be the optimum. An ordinary fit costs a few comparisons."""

from __future__ import annotations

import numpy as np

from rglm.engine.control import Control
from rglm.engine.edges import edges_of
from rglm.engine.glm_estimate import GlmEstimate, has_extreme_mean
from rglm.engine.likelihoods import Review
from rglm.engine.rows import Rows
from rglm.engine.separation import SUSPICIOUS_DRIFT, can_separate, infinite_signs
from rglm.families import Family

_NEAR = 1e-3


def in_doubt(estimate: GlmEstimate, family: Family, control: Control, gain: float) -> bool:
    """Whether the score may not be zero. ``gain`` is U'I⁻¹U for the score U and information I of the last step."""
    if not estimate.converged or estimate.truncated:
        return True
    if family.canonical and family.link.name == "identity":
        return False  # one step solves it
    # The 0.1 of R's rule would pass any fit of a response that is measured in small units.
    size = abs(estimate.deviance) + (0.1 if family.dispersion is not None or family.self_concordant else 0.0)
    if not gain <= 10 * control.epsilon * size:
        return True
    return not family.canonical and (_near_edge(estimate.review, family) or _still_moving(estimate.review, family))


def _near_edge(review: Review, family: Family) -> bool:
    """At an edge the information grows without bound, so the gain is small whatever the score."""
    lowest, highest = review.lowest_mean, review.highest_mean
    return (lowest < _NEAR * highest or family.mean_range[1] - highest < _NEAR) and bool(edges_of(family))


def _still_moving(review: Review, family: Family) -> bool:
    """On the way to infinity the deviance is flat, but every step changes a linear predictor by a share of itself."""
    if not review.drift > SUSPICIOUS_DRIFT:
        return False
    with np.errstate(all="ignore"):
        etas = family.linkfun(np.array([review.lowest_mean, review.highest_mean]))
    return not review.drift < SUSPICIOUS_DRIFT * np.abs(etas).max()


def is_separated(rows: Rows, family: Family, estimate: GlmEstimate) -> bool:
    """Whether there is no optimum to go on to. With an edge there still is one, for the finite estimates."""
    suspicious = estimate.review.drift > SUSPICIOUS_DRIFT or has_extreme_mean(estimate.review, family)
    if not suspicious or not estimate.rank or not can_separate(family) or edges_of(family):
        return False
    return bool(np.nan_to_num(infinite_signs(rows, family, estimate)).any())
