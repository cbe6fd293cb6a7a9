"""The ways in which a hurdle or zero-inflated fit can lie on a boundary, each named. A healthy fit costs nothing."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from rglm.engine.counts.fitting import aliased_by_truncation
from rglm.engine.rows import Chunk
from rglm.formula.labels import listing
from rglm.models.two_part.fitted import FittedTwoPart

if TYPE_CHECKING:
    from rglm.models.two_part.result import TwoPartFit

# An undetermined θ below this is on its way to 0. A censored part's likelihood is flat from about here on.
_VANISHING_THETA = 0.05


def _inflation(chunk: Chunk, fitted: FittedTwoPart) -> float:
    return chunk.weighted_sum(fitted.predict(fitted.etas(chunk.matrices, chunk.offsets), "zero").value)


def _count_cause(fit: TwoPartFit, names: list[str]) -> str:
    if not fit._settings.inflated and fit._estimate.largest_count == 1:
        return "because every positive count is 1. Use glm(..., family=Binomial())"
    if "theta" in names and fit.theta is not None and fit.theta < _VANISHING_THETA:
        return (
            "because theta goes to 0: the positive counts are more dispersed than any negative binomial. "
            "The fitted means and the other estimates hold"
        )
    if names == ["theta"]:
        return 'because the counts say little about their dispersion. Use dist="poisson"'
    level = "the positive counts of a level are all 1" if not fit._settings.inflated else "a level has only zeros"
    return f"as when {level}, or positive counts are few. Merge such levels, or drop the term"


def _zero_cause(fit: TwoPartFit, names: list[str]) -> str:
    if "zero_theta" in names and fit.zero_theta is not None:
        if fit.zero_theta < _VANISHING_THETA:
            return 'because zero_theta goes to 0. Use zero_dist="binomial"'
        return (
            "because a censored negative binomial is not identified unless a numeric predictor shows the shape of "
            'its curve. Use zero_dist="binomial"'
        )
    if not fit._settings.inflated:
        return "as when a level has no zeros, or only zeros (separation). Merge such levels, or drop the term"
    if fit._sample.rows.total(_inflation, fit._fitted) < 1e-6 * fit._sample.counts[1]:
        return "because there is no zero inflation. Use glm or glm_nb"
    return (
        "as when a level has no excess zeros, or only zeros, or the only excess zeros lie at one end of a predictor. "
        "Simplify the zero part, or use glm or glm_nb"
    )


def _undetermined(fit: TwoPartFit) -> Iterator[str]:
    estimate = fit._estimate
    names = [name for name, kept in zip(fit._names, estimate.kept, strict=True) if kept]
    names += ["theta"] * (fit.theta is not None) + ["zero_theta"] * (fit.zero_theta is not None)
    free = [name for name, is_free in zip(names, estimate.undetermined, strict=True) if is_free]
    for in_zero_part, cause in ((False, _count_cause), (True, _zero_cause)):
        if own := [name for name in free if name.startswith("zero_") == in_zero_part]:
            yield (
                f"The data do not determine {listing(own)}: the likelihood is flat or still rising there, "
                f"{cause(fit, own)}."
            )


def boundary_messages(fit: TwoPartFit) -> Iterator[str]:
    estimate = fit._estimate
    for part in estimate.poisson_limits:
        option = "dist" if part == "count" else "zero_dist"
        yield (
            f"theta of the {part} part is infinite: this is the Poisson limit, and the large theta shown stands "
            f'for it. Use {option}="poisson".'
        )
    if estimate.on_edge:
        yield (
            "The estimate is on the boundary: with the log link, the zero part gives some rows a probability of "
            "1. Standard errors and tests do not hold there; consider another link."
        )
    count_kept = estimate.kept[: fit._sample.rows.widths[0]]
    if not fit._settings.inflated and not count_kept.all():
        lost = aliased_by_truncation(fit._sample.rows, count_kept)
        if names := [name for name, is_lost in zip(fit._names, lost, strict=False) if is_lost]:
            yield (
                f"The positive counts do not determine {listing(names)}, as when a level has only zeros. NaN is "
                "shown, and predictions take it as 0. Merge such levels, or drop the term."
            )
    if estimate.undetermined.any():
        yield from _undetermined(fit)
