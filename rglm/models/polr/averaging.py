"""The marginal means of an ordinal model, in the modes of R's emmeans."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.categorical import ordinal_probabilities
from rglm.engine.passes import rmatvec
from rglm.engine.rows import Chunk
from rglm.errors import RglmError, one_of
from rglm.inference.effects.averaging import Averaging, Quantities, combination, linear_combination
from rglm.inference.effects.scales import Scale

if TYPE_CHECKING:
    from rglm.models.polr.result import PolrFit

_MODES = ("latent", "linear.predictor", "cum.prob", "exc.prob", "prob", "mean.class")


@dataclass
class _CumulativeLink:
    """What a `Scale` needs of a link: the way from ζ - η to the probability of the levels up to that cut point."""

    name: str

    def linkinv(self, eta: Array) -> Array:
        return ordinal_probabilities(self.name, [np.zeros(len(eta)), eta]).values[0]

    def mu_eta(self, eta: Array) -> Array:
        return ordinal_probabilities(self.name, [np.zeros(len(eta)), eta]).slopes(0)[1]

    def valideta(self, eta: Array) -> bool:
        return True


def _column_sums(chunk: Chunk) -> Array:
    return rmatvec(chunk.matrices[0], (chunk.filled(chunk.weights) > 0).astype(float))


@dataclass
class OrdinalAveraging(Averaging):
    fit: PolrFit

    averages_offset = True

    def quantities(self, etas: Sequence[Array], mode: str | None, lin_pred: bool) -> Quantities:
        if lin_pred:
            raise RglmError('lin_pred= belongs to hurdle and zeroinfl. For polr use mode="linear.predictor".')
        fit, mode = self.fit, one_of(mode or "latent", _MODES, "mode")
        cuts, levels = fit._predictor_names[1:], fit._fitted.outcomes
        if mode == "latent":
            # The latent scale has no origin of its own; emmeans puts it at the mean of the cut points.
            return Quantities([linear_combination(etas, [1.0, *[-1 / len(cuts)] * len(cuts)])])
        if mode == "linear.predictor":
            link = "logit" if fit.method == "logistic" else fit.method
            gaps = [linear_combination(etas, [-1.0, *own]) for own in np.eye(len(cuts))]
            return Quantities(gaps, Scale(link, _CumulativeLink(link), "cumprob"), "emmean", "cut", cuts)
        shares = [fit._fitted.predict(etas, k) for k in range(len(levels))]
        if mode == "prob":
            return Quantities(shares, None, "prob", self.response_factor, levels)
        if mode == "mean.class":
            return Quantities([combination(shares, np.arange(1.0, len(levels) + 1))], heading="mean_class")
        up_to = np.tri(len(cuts), len(levels))
        sums, heading = (up_to, "cumprob") if mode == "cum.prob" else (1 - up_to, "exc_prob")
        return Quantities([combination(shares, own) for own in sums], None, heading, "cut", cuts)

    def cross_products(self) -> Array:
        """Those of the ζ - η. The cut points stand in for an intercept, and a column can be aliased with them."""
        products, sums = super().cross_products(), self.fit._sample.rows.total(_column_sums)
        width = len(sums)
        products[:width, :width] *= len(products) - width
        products[:width, width:], products[width:, :width] = -sums[:, None], -sums
        return products
