"""New responses from a mixed model, and the quantile residuals that they give."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.rows import Chunk
from rglm.errors import RglmError
from rglm.inference.checks import read_count, read_seed
from rglm.inference.diagnostics.simulation import DrawnRows, Responses
from rglm.models.mixed.prediction import chosen_effects

if TYPE_CHECKING:
    from rglm.models.mixed.result import MixedFit


def drawn_rows(fit: MixedFit, re_form: Any) -> DrawnRows | None:
    """The terms that ``re_form`` names stay at their modes, and the others get new effects."""
    held, estimate = chosen_effects(fit, re_form), fit._estimate
    if parted := [fit._sample.groupings[position].bar.text for position, mask in held.items() if not mask.all()]:
        raise RglmError(f"A simulation holds or draws all the effects of a term. Name {parted[0]} whole in re_form.")

    def draw(generator: Any) -> Chunk:
        effects = [
            modes if position in held else estimate.sigma * generator.standard_normal(modes.shape) @ root.T
            for position, (modes, root) in enumerate(zip(estimate.modes, estimate.roots, strict=True))
        ]
        return fit._conditional_rows(effects)

    return draw if fit._sample.groupings else None


def quantile_residuals(fit: MixedFit, seed: Any, nsim: int, re_form: Any) -> Array:
    """The response takes a random place among the draws that equal it, so that its rank is exactly uniform."""
    from scipy.special import ndtri

    nsim, seed = read_count(nsim, "nsim", 2), read_seed(seed)
    responses = Responses(fit._fitted, fit._drawing_dispersion("qresiduals"), seed, partitioned=False)
    draw, chunk = drawn_rows(fit, re_form), fit._conditional_rows()
    if len(chosen_effects(fit, re_form)) == len(fit._sample.groupings):
        return responses.quantile_residuals(chunk)
    below, equal = np.zeros(chunk.n_rows), np.zeros(chunk.n_rows)
    for drawn in responses.each_draw(chunk, nsim, draw):
        # A proportion may differ from the same drawn one by rounding.
        is_equal = np.isclose(drawn, chunk.y, rtol=1e-12, atol=0)
        below += (drawn < chunk.y) & ~is_equal
        equal += is_equal
    places = np.random.default_rng([seed, 1]).random(chunk.n_rows)
    return np.where(fit._fitted.undefined(chunk), np.nan, ndtri((below + places * (equal + 1)) / (nsim + 1)))
