"""The ways in which a glmmTMB fit can lie at a limit, each named."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.irls.estimate import first_step
from rglm.engine.mixed.laplace_search import SPIKE
from rglm.engine.rows import Chunk
from rglm.errors import FitError
from rglm.families import Gaussian
from rglm.formula.labels import listing

if TYPE_CHECKING:
    from rglm.models.glmm_tmb.result import TmbFit

# A probability, or a count's extra variance as a share of its mean, that is too small to have been estimated.
_VANISHING = 1e-5
# A standard deviation of the zero part's logit that leaves most groups with a probability of next to 0 or 1.
_SEPARATING_DEVIATION = 10.0
_FLAT = "the likelihood is flat or still rising there"


def _zero_message(fit: TmbFit, etas: list[Array], free: str) -> str | None:
    is_hurdle = fit._settings.likelihood.is_hurdle
    if fit._fitted.predict(etas, "zprob").value.max() < _VANISHING and fit._sample.names[1]:
        cause = "the response has no zeros" if is_hurdle else "the family has zeros enough, so there is no inflation"
        return (
            f"The zero part has run to its limit, a probability of 0: {cause}. Its estimates mean nothing, and the "
            "others hold. Leave out ziformula."
        )
    kind = "zeros" if is_hurdle else "excess zeros"
    return free and (
        f"In the zero part, the data do not determine {free}: {_FLAT}, as when a level has no {kind}, or only zeros, "
        f"or all the {kind} lie at one end of a predictor. Simplify ziformula."
    )


def _dispersion_message(fit: TmbFit, etas: list[Array], free: str) -> str | None:
    likelihood, cause = fit._settings.likelihood, "as when the rows of a level are fitted exactly"
    if likelihood.traits.support == "counts":
        size = fit._fitted.size(etas)
        if np.max(likelihood.link.linkinv(etas[0]) / size) < _VANISHING and (free or np.min(size) > 1e3):
            return (
                f"The dispersion has run to its limit: the counts vary no more than Poisson counts. Its estimate means "
                f'nothing, and the others hold. Use family="{"truncated_" * likelihood.traits.truncated}poisson".'
            )
        cause = "as when the counts of a level vary no more than Poisson counts"
        if likelihood.traits.truncated and np.min(size) < 1e-3:
            cause = "because the positive counts are more dispersed than any negative binomial"
    return free and f"In the dispersion model, the data do not determine {free}: {_FLAT}, {cause}."


def _lost_behind_hurdle(fit: TmbFit, rows: Chunk) -> Iterator[str]:
    """Columns that only the rows of zeros tell apart."""
    kept = rows.split(fit._fitted.kept)
    for k, part in enumerate(fit._predictor_names):
        if part != "zi" and not kept[k].all():
            on_all = first_step(Chunk((rows.matrices[k],), (None,), np.zeros(rows.n_rows), rows.weights), Gaussian())
            if (lost := ~kept[k] if on_all.kept is None else on_all.kept & ~kept[k]).any():
                yield (
                    f"The responses other than 0 do not determine {listing(np.array(fit._sample.names[k])[lost])} in "
                    f"the {part} part, as when a level has only zeros. Predictions take it as 0. Merge such levels."
                )


def boundary_messages(fit: TmbFit) -> Iterator[str]:
    rows, fitted, likelihood = fit._conditional_rows(), fit._fitted, fit._settings.likelihood
    used = rows.filled(rows.weights) > 0
    etas = [eta[used] for eta in fitted.etas(rows.matrices, rows.offsets)]
    masks = rows.split(fitted.spread(fit._estimate.undetermined[: fit.rank]) > 0)
    for part, names, mask in zip(likelihood.parts, fit._sample.names, masks, strict=True):
        free = listing(np.array(names)[mask]) if mask.any() else ""
        if part == "cond":
            message = free and (
                f"In the conditional model, the data do not determine {free}: {_FLAT}, as when all the responses of a "
                "level are at an end of their range. Merge such levels, or drop the term."
            )
        else:
            message = (_zero_message if part == "zi" else _dispersion_message)(fit, etas, free) or ""
        if message:
            yield message
    if likelihood.is_hurdle:
        yield from _lost_behind_hurdle(fit, rows)


def separation_messages(fit: TmbFit) -> Iterator[str]:
    """Groups that are all or nothing send a variance to infinity. The approximation stops it at an arbitrary value."""
    chunk, likelihood = fit._sample.chunk, fit._settings.likelihood
    weights = chunk.filled(chunk.weights)
    for grouping, term, root in zip(fit._sample.groupings, fit._sample.random_terms, fit._estimate.roots, strict=True):
        if grouping.part:
            variance = np.average(((term.values @ root) ** 2).sum(axis=1), weights=weights)
            if variance > _SEPARATING_DEVIATION**2 and _has_zeros_to_explain(fit):
                yield (
                    f"The zero part is separated by {grouping.name}: nearly every level has a probability of 0 or 1, "
                    f"as when some have only zeros. The variance of {grouping.bar.text} there and the log-likelihood "
                    "are not to be relied on. Take the term out of ziformula, or model such levels apart."
                )
        elif likelihood.family == "binomial" and root.any():
            successes, failures = (np.bincount(term.codes, weights * share) for share in (chunk.y, 1 - chunk.y))
            if not (successes * failures).any():
                yield (
                    f"The data are separated by {grouping.name}: none of its levels has both a success and a failure, "
                    f"so the data put no upper bound on the variance of {grouping.bar.text}, and the estimates mean "
                    "little. Model one response for each level with glm."
                )


def _has_zeros_to_explain(fit: TmbFit) -> bool:
    rows = fit._conditional_rows()
    return bool(fit._fitted.predict(fit._fitted.etas(rows.matrices, rows.offsets), "zprob").value.max() >= _VANISHING)


def spike_message(fit: TmbFit) -> str | None:
    """Names the level whose mode has flattened out, if that is what stopped the search."""
    if not fit._sample.groupings:
        return None
    try:
        covariances = fit._problem.conditional_covariances(fit._estimate)
    except FitError:
        return None
    for grouping, root, own in zip(fit._sample.groupings, fit._estimate.roots, covariances, strict=True):
        inverse = np.linalg.pinv(root)
        widths = np.linalg.eigvalsh(inverse @ own @ inverse.T)[:, -1]
        if widths.max() > SPIKE:
            return (
                f"The Laplace approximation rises without limit here, since the data leave the effect of level "
                f"{grouping.levels[widths.argmax()]!r} of {grouping.name} with no clear mode, as when a small group "
                "has only zeros. The log-likelihood is too high, and the standard errors are unsound. Simplify the "
                "random terms or the zero part, or use a hurdle."
            )
    return None
