"""What a glmmTMB fit decides about its marginal means."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from rglm.engine.blocks import Array
from rglm.engine.fitted import Prediction
from rglm.errors import RglmError, one_of
from rglm.families.links import Log, Logit
from rglm.inference.effects.averaging import linear_combination
from rglm.inference.effects.scales import Scale
from rglm.models.mixed.averaging import MixedAveraging

if TYPE_CHECKING:
    from rglm.models.glmm_tmb.result import TmbFit


@dataclass
class TmbAveraging(MixedAveraging):
    """A part of the model is averaged on the scale of its link, and a mean over both parts as it is."""

    fit: TmbFit

    averages_offset = False  # unlike lme4's, as emmeans has it

    def prediction(self, etas: Sequence[Array], mode: str | None, lin_pred: bool) -> tuple[Prediction, Scale | None]:
        likelihood = self.fit._settings.likelihood
        if lin_pred:
            raise RglmError('lin_pred= does not apply to glmmTMB. mode="cond" or "zi" gives a linear predictor.')
        mode = one_of(mode or "cond", (*likelihood.parts, "response", "cmean"), "mode")
        if mode not in likelihood.parts:
            return self.fit._fitted.predict(etas, "conditional" if mode == "cmean" else mode), None
        link = {"cond": likelihood.link, "zi": Logit(), "disp": Log()}[mode]
        heading = {"poisson": "rate", "binomial": "prob"}.get(likelihood.family, "response")
        scale = None if link.name == "identity" else Scale(link.name, link, heading if mode == "cond" else "response")
        return linear_combination(etas, [float(part == mode) for part in likelihood.parts]), scale
