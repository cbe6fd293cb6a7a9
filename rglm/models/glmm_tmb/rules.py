"""What a glmmTMB fit decides about comparisons and marginal means."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from rglm.engine.blocks import Array
from rglm.engine.fitted import Prediction
from rglm.errors import RglmError, one_of
from rglm.families.links import Log, Logit
from rglm.inference.comparison.rules import Comparison
from rglm.inference.effects.averaging import Averaging, linear_combination
from rglm.inference.effects.scales import Scale

if TYPE_CHECKING:
    from rglm.models.glmm_tmb.result import TmbModel

_POISSON_LIMITS = {"nbinom1": "poisson", "nbinom2": "poisson", "truncated_nbinom2": "truncated_poisson"}


@dataclass
class TmbComparison(Comparison):
    fit: TmbModel

    @property
    def description(self) -> str:
        return f"glmmTMB, {self.fit.family}; the deviance is -2 log-likelihood"

    @property
    def distribution(self) -> tuple[str, ...]:
        return "glmmTMB", self.fit.family, self.fit.link, "zi" * self.fit._settings.likelihood.has_zero_part

    def generalises(self, other: Comparison) -> bool:
        fitter, family, link, zero_part = self.distribution
        families = family, _POISSON_LIMITS.get(family)
        return other.distribution in [(fitter, own, link, part) for own in families for part in ("", zero_part)]


@dataclass
class TmbAveraging(Averaging):
    """A part of the model is averaged on the scale of its link, and a mean over both parts as it is."""

    fit: TmbModel

    averages_offset = True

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
