"""The ways in which a glmmTMB fit can lie at a limit, each named."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.irls.estimate import first_step
from rglm.engine.rows import Chunk
from rglm.families import Gaussian
from rglm.formula.labels import listing

if TYPE_CHECKING:
    from rglm.models.glmm_tmb.result import TmbFit

# A probability, or a count's extra variance as a share of its mean, that is too small to have been estimated.
_VANISHING = 1e-5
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
