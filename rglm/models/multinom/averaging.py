"""The marginal means of a multinomial model, in the modes of R's emmeans."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from rglm.engine.blocks import Array
from rglm.errors import RglmError, one_of
from rglm.families import as_link
from rglm.inference.effects.averaging import Averaging, Quantities, linear_combination
from rglm.inference.effects.scales import Scale

if TYPE_CHECKING:
    from rglm.models.multinom.result import MultinomFit


@dataclass
class MultinomialAveraging(Averaging):
    fit: MultinomFit

    def quantities(self, etas: Sequence[Array], mode: str | None, lin_pred: bool) -> Quantities:
        if lin_pred:
            raise RglmError('lin_pred= belongs to hurdle and zeroinfl. For multinom use mode="latent".')
        fitted, response = self.fit._fitted, self.response_factor
        levels = fitted.outcomes
        if one_of(mode or "prob", ("prob", "latent"), "mode") == "prob":
            return Quantities([fitted.predict(etas, k) for k in range(len(levels))], None, "prob", response, levels)
        # Each level's log-probability less the mean of them all. The first level's linear predictor is 0.
        centred = [linear_combination(etas, own[1:]) for own in np.eye(len(levels)) - 1 / len(levels)]
        return Quantities(centred, Scale("log", as_link("log"), "e^y"), "emmean", response, levels)
