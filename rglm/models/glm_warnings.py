"""What can be wrong with a fitted GLM, found and named. A healthy fit costs a few comparisons."""

from __future__ import annotations

import numpy as np

from rglm.engine.separation import SUSPICIOUS_DRIFT, can_separate, infinite_signs
from rglm.errors import BoundaryWarning, SeparationWarning
from rglm.families import Binomial, Poisson
from rglm.families.links import EPSILON
from rglm.models.glm_result import GlmFit


def note_separation(fit: GlmFit) -> bool:
    review, family = fit._estimate.review, fit.family
    low, high = family.mean_range
    extreme = review.lowest_mean < low + 10 * EPSILON or review.highest_mean > high - 10 * EPSILON
    if not (review.drift > SUSPICIOUS_DRIFT or extreme) or not fit.rank or not can_separate(family):
        return False
    infinite = infinite_signs(fit._sample.rows, family, fit._estimate)[fit._fitted.kept]
    infinite = np.nan_to_num(infinite) != 0
    if infinite.any():
        cure = "Merge or drop the levels concerned."
        if family.dispersion is not None and isinstance(family, (Binomial, Poisson)):
            cure = "firth=True gives finite estimates."
        fit._note(
            f"The data are separated: maximum likelihood gives no finite estimate of {fit._listed(infinite)}, so the "
            f"values and standard errors shown there mean nothing. {cure}",
            SeparationWarning,
        )
    return bool(infinite.any())


def note_boundary(fit: GlmFit, *, known: bool = False) -> None:
    """Warn if a mean is at an end of its range that the link reaches at a finite linear predictor."""
    estimate, family = fit._estimate, fit.family
    review, (low, high) = estimate.review, family.mean_range
    margin = 1e-5 * review.highest_mean
    near = [end for end, gap in ((low, review.lowest_mean - low), (high, high - review.highest_mean)) if gap < margin]
    if near:
        with np.errstate(all="ignore"):
            near = [
                end
                for end in near
                if abs(family.linkfun(np.array(end))) < 1e15 and family.valid_response(np.array(end))
            ]
    if known or near or estimate.truncated:
        fit._note(
            f"The estimate is on the boundary: with the {family.link} link, some fitted means are at the edge of "
            f"({low:g}, {high:g}). Standard errors and tests do not hold there; consider another link.",
            BoundaryWarning,
        )


def note_problems(fit: GlmFit) -> GlmFit:
    separated = not fit._settings.firth and note_separation(fit)
    note_boundary(fit)
    if separated:
        fit._note_if_unconverged("No number of iterations would do, since the data are separated.")
    else:
        fit._note_if_unconverged()
    return fit
