"""Whether the end of an IRLS run can be trusted to be the optimum. An ordinary fit costs a few comparisons."""

from __future__ import annotations

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.control import Control
from rglm.engine.irls.edges import edges_of
from rglm.engine.irls.estimate import GlmEstimate, has_extreme_mean
from rglm.engine.likelihoods import GlmLikelihood, Review
from rglm.engine.passes import predictors
from rglm.engine.rows import Chunk, Rows
from rglm.engine.separation import SUSPICIOUS_DRIFT, can_separate, infinite_signs
from rglm.families import Family
from rglm.families.standard import describe_family

_NEAR = 1e-3
# Fisher scoring is this slow only where the observed information is far from the expected.
_SLOW_ITERATIONS = 6
_WIDE_SCATTER = 0.5  # a squared coefficient of variation
# In a larger sample a few rows seldom make a minimum of their own, and the search for one would take long.
_SMALL_SAMPLE = 2000
# Other minima are sought where the rows' negative curvatures sum to more than this share of the positive ones.
_CONCAVE_SHARE = 0.05
# By variance, the links besides the canonical one under which every row's deviance is convex.
_CONVEX_LINKS = {
    "mu(1-mu)": ("logit", "probit", "cloglog", "log", "identity"),
    "mu": ("log", "identity", "sqrt"),
    "mu^2": ("log", "inverse"),
    "negbin": ("log",),
}


def in_doubt(estimate: GlmEstimate, family: Family, control: Control, gain: float) -> bool:
    """Whether the score may not be zero. ``gain`` is U'I⁻¹U for the score U and information I of the last step."""
    if not estimate.converged or estimate.truncated:
        return True
    canonical = family.canonical
    if canonical and family.link.name == "identity":
        return False  # one step solves it
    # The 0.1 of R's rule would pass any fit of a response that is measured in small units.
    size = abs(estimate.deviance) + (0.1 if family.dispersion is not None or family.self_concordant else 0.0)
    if not gain <= 10 * control.epsilon * size:
        return True
    return not canonical and (_near_edge(estimate.review, family) or _still_moving(estimate.review, family))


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


def _curvatures(chunk: Chunk, family: Family, coefficients: Array) -> tuple[float, float]:
    """The sums of the negative and of the positive observed weights, each over the row's expected one."""
    etas = predictors(chunk, coefficients)
    with np.errstate(all="ignore"):
        observed, expected = (GlmLikelihood(family, observed=kind).terms(etas, chunk) for kind in (True, False))
        ratios = np.nan_to_num(observed.information[0, 0] / expected.information[0, 0]) * chunk.filled(chunk.freq)
    return float(-ratios[ratios < 0].sum()), float(ratios[ratios > 0].sum())


def _known_to_be_convex(family: Family) -> bool:
    if family.canonical:
        return True
    known = describe_family(family)
    if known is not None and known["variance"] == "power":
        return known["link"] == "log" and 1 <= known["variance_parameter"] <= 2
    return known is not None and known["link"] in _CONVEX_LINKS.get(known["variance"], ())


def may_have_other_minima(rows: Rows, family: Family, estimate: GlmEstimate) -> bool:
    """Whether a small fit, slow or widely scattered, has many rows whose deviance curves downwards."""
    if rows.n_rows > _SMALL_SAMPLE or _known_to_be_convex(family):
        return False
    review, mean = estimate.review, np.array(estimate.review.highest_mean)
    scattered = review.pearson / rows.n_rows * family.variance(mean) > _WIDE_SCATTER * mean**2
    if estimate.iterations < _SLOW_ITERATIONS and not scattered:
        return False
    negative, positive = rows.derive(Chunk.select, estimate.kept).total(_curvatures, family, estimate.coefficients)
    return negative > _CONCAVE_SHARE * positive


def is_separated(rows: Rows, family: Family, estimate: GlmEstimate) -> bool:
    """Whether there is no optimum to go on to. With an edge there still is one, for the finite estimates."""
    suspicious = estimate.review.drift > SUSPICIOUS_DRIFT or has_extreme_mean(estimate.review, family)
    if not suspicious or not estimate.rank or not can_separate(family) or edges_of(family):
        return False
    return bool(np.nan_to_num(infinite_signs(rows, family, estimate)).any())
