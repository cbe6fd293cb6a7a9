"""What can be wrong with a fitted GLM, found and named. A healthy fit costs a few comparisons."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.fitted import FittedGlm
from rglm.engine.irls.estimate import EXTREME, has_extreme_mean
from rglm.engine.irls.least_squares import independent_columns
from rglm.engine.passes import gram
from rglm.engine.rows import Chunk
from rglm.engine.separation import SUSPICIOUS_DRIFT, can_separate, infinite_signs
from rglm.errors import BoundaryWarning, SeparationWarning
from rglm.families import Binomial, Family, Poisson

if TYPE_CHECKING:
    from rglm.models.glm.result import GlmFit


def note_separation(fit: GlmFit) -> bool:
    review, family = fit._estimate.review, fit.family
    suspicious = review.drift > SUSPICIOUS_DRIFT or has_extreme_mean(review, family)
    if not suspicious or not fit.rank or not can_separate(family):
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


def reachable_edges(family: Family) -> list[float]:
    """The ends of the range of the means at which an optimum can lie, as 1 under the binomial's log link."""
    ends = np.array(family.mean_range)
    with np.errstate(all="ignore"):
        return ends[np.isfinite(ends) & (np.abs(family.linkfun(ends)) < 1e15) & family.valid_response(ends)].tolist()


def note_boundary(fit: GlmFit, *, known: bool = False) -> None:
    """Warn if a mean is at an end of its range that the link reaches at a finite linear predictor."""
    estimate, family = fit._estimate, fit.family
    review, (low, high) = estimate.review, family.mean_range
    margin = 1e-5 * review.highest_mean
    near = [end for end, gap in ((low, review.lowest_mean - low), (high, high - review.highest_mean)) if gap < margin]
    if known or (near and set(near) & set(reachable_edges(family))) or estimate.truncated:
        fit._note(
            f"The estimate is on the boundary: with the {family.link} link, some fitted means are at the edge of "
            f"({low:g}, {high:g}). Standard errors and tests do not hold there; consider another link.",
            BoundaryWarning,
        )


def _squared_distances(chunk: Chunk, end: float) -> tuple[float, float]:
    return chunk.weighted_sum((chunk.y - end) ** 2), chunk.counts()[1]


def _gram_away_from(chunk: Chunk, fitted: FittedGlm, end: float, margin: float) -> Array:
    """X'X of the rows whose mean is not at an end."""
    away = (np.abs(fitted.mean(chunk) - end) > margin) & (chunk.filled(chunk.weights) > 0)
    return gram(chunk.matrices[0].select(fitted.kept), 1.0 * away)


def _rests_on_rows_at(fit: GlmFit, end: float) -> bool:
    """Whether some mix of the coefficients moves only the rows whose mean is at an end."""
    rows = fit._sample.rows
    squares, weight = rows.total(_squared_distances, end)
    others, whole = (
        rows.total(_gram_away_from, fit._fitted, end, margin) for margin in (1e-3 * (squares / weight) ** 0.5, -1.0)
    )
    return independent_columns(others).sum() < independent_columns(whole).sum()


def note_unreachable(fit: GlmFit) -> None:
    """Warn if the means run towards a value that the family allows but the link cannot pass, as 0 under log."""
    review, family = fit._estimate.review, fit.family
    if not fit.converged or not review.drift > SUSPICIOUS_DRIFT:
        return
    with np.errstate(all="ignore"):
        ends = {round(end, 9) + 0.0 for end in family.linkinv(np.array([-1e300, 1e300])).tolist()}
    (low, high), margin = family.mean_range, 1e-3 * max(abs(review.highest_mean), 1)
    # A long last step is evidence enough, except under the inverse link, whose linear predictor has units
    # of its own. Under cloglog the steps towards infinity are short.
    long_step = len(ends) == 2 and review.drift > 10 * SUSPICIOUS_DRIFT
    for end in sorted(ends):
        near = low < end < high and review.lowest_mean - margin < end < review.highest_mean + margin
        if near and (long_step or _rests_on_rows_at(fit, end)):
            fit._note(
                f"Some fitted means run towards {end:g}, which the {family.link} link cannot pass, so some estimates "
                "are infinite and their values mean nothing. Choose another link, or merge the levels concerned.",
                BoundaryWarning,
            )


def _count_capped(chunk: Chunk, fitted: FittedGlm) -> int:
    (low, high), mu = fitted.family.mean_range, fitted.mean(chunk)
    capped = ((mu < low + EXTREME) & (chunk.y > low + EXTREME)) | ((mu > high - EXTREME) & (chunk.y < high - EXTREME))
    return int(np.count_nonzero(capped & (chunk.filled(chunk.weights) > 0)))


def note_capped(fit: GlmFit) -> None:
    """Warn if the link holds a mean at its bound against the response. The deviance of that row is then too small."""
    if not has_extreme_mean(fit._estimate.review, fit.family) or not can_separate(fit.family):
        return
    if count := fit._sample.rows.total(_count_capped, fit._fitted):
        fit._note(
            f"In {count:,} row(s) the fitted mean is numerically at the end of its range but the response is not. The "
            "deviance is capped there, so the fit may not be the maximum. Look for outliers and check the offset.",
            BoundaryWarning,
        )


def note_problems(fit: GlmFit) -> GlmFit:
    separated = not fit._settings.firth and note_separation(fit)
    note_boundary(fit)
    note_capped(fit)
    if separated:
        fit._note_if_unconverged("No number of iterations would do, since the data are separated.")
    else:
        note_unreachable(fit)
        fit._note_if_unconverged()
    return fit
