"""What a fitted glmmTMB model says about any rows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.counts.likelihoods import LogProb, count_density
from rglm.engine.fitted import FittedLikelihood, Prediction
from rglm.engine.mixed.families.densities import log_chances, through_link
from rglm.engine.mixed.families.likelihood import TmbLikelihood
from rglm.engine.rows import Chunk
from rglm.families.distributions import (
    BinomialResponse,
    CountResponse,
    Distribution,
    GammaResponse,
    NormalResponse,
    ZeroModifiedResponse,
)
from rglm.families.links import Logit
from rglm.models.glmm_tmb.distributions import BetaResponse, InflatedResponse, VaryingCountResponse

# glmmTMB's sigma() is this power of the quantity that the dispersion predictor is the logarithm of.
SIGMA_POWERS = {"variance": 0.5, "shape": -0.5, "overdispersion": 1.0, "size": 1.0, "precision": 1.0}


@dataclass(eq=False)
class FittedTmb(FittedLikelihood):
    likelihood: TmbLikelihood

    prediction_types = ("link", "response", "conditional", "zprob", "zlink", "disp")
    residual_types = ("response", "pearson")

    @property
    def support(self) -> Literal["counts", "trials", "amounts"]:
        return self.likelihood.traits.support

    def informing_rows(self, chunk: Chunk) -> list[Array]:
        used = chunk.filled(chunk.weights) > 0
        passed = used & (chunk.y != 0) if self.likelihood.is_hurdle else used
        return [used if part == "zi" else passed for part in self.likelihood.parts]

    def weights_shape_density(self, chunk: Chunk) -> bool:
        return chunk.trials is not None

    def undefined(self, chunk: Chunk) -> Array:
        return np.zeros(chunk.n_rows, dtype=bool) if chunk.trials is None else chunk.trials == 0

    def interval_scale(self, type: str | int) -> Literal["identity", "log", "logit"]:
        if type in ("link", "zlink") or (self.likelihood.family == "gaussian" and type in ("response", "conditional")):
            return "identity"
        is_share = self.likelihood.family in ("binomial", "beta_family") and type != "disp"
        return "logit" if is_share or type == "zprob" or not isinstance(type, str) else "log"

    def _prediction(self, value: Any, like: Array, **slopes: Any) -> Prediction:
        value, *own = (np.full(len(like), own) for own in (value, *(slopes.get(p, 0.0) for p in self.likelihood.parts)))
        return Prediction(value, own, [])

    def _zero_chances(self, etas: Sequence[Array]) -> tuple[Any, Any]:
        """The probability of the zero part's zero, and its complement."""
        if not self.likelihood.has_zero_part:
            return 0.0, 1.0
        zero, passed = log_chances(Logit(), etas[1])
        return np.exp(zero.value), np.exp(passed.value)

    def size(self, etas: Sequence[Array]) -> Any:
        """A count's θ."""
        if (t := self.likelihood.log_dispersion(etas)) is None:
            return math.inf
        return self.likelihood.link.linkinv(etas[0]) * np.exp(-t) if self.likelihood.family == "nbinom1" else np.exp(t)

    def _family_mean(self, etas: Sequence[Array]) -> LogProb:
        """The mean without the zero part, not in logarithms, with its first derivatives."""
        link, eta = self.likelihood.link, etas[0]
        mean, slope = link.linkinv(eta), link.mu_eta(eta)
        if not self.likelihood.traits.truncated:
            return LogProb(mean, slope, 0.0)
        positive = through_link(lambda at: count_density(at, self.size(etas))[0].complement(), link, eta)
        factor = np.exp(-positive.value)
        return LogProb(mean * factor, (slope - mean * positive.e) * factor, 0.0, -mean * factor * positive.t)

    def predict(self, etas: Sequence[Array], type: str | int) -> Prediction:
        """One of `prediction_types`; or, given an outcome, its probability."""
        eta, likelihood = etas[0], self.likelihood
        with np.errstate(all="ignore"):
            if not isinstance(type, str):
                terms = likelihood.terms(etas, Chunk((), (), np.full(len(eta), float(type))))
                is_impossible = type == 0 and likelihood.traits.truncated and not likelihood.has_zero_part
                chance = np.exp(terms.value) * (not is_impossible)
                return Prediction(chance, [chance * score for score in terms.score], [])
            if type == "link":
                return self._prediction(eta, eta, cond=1.0)
            if type == "zlink":
                return self._prediction(etas[1] if likelihood.has_zero_part else -np.inf, eta, zi=1.0)
            if type == "disp":
                power = SIGMA_POWERS.get(likelihood.traits.dispersion or "", 0.0)
                sigma = np.exp(power * etas[-1])
                return self._prediction(sigma, eta, disp=power * sigma)
            zero, passed = (0.0, 1.0) if type == "conditional" else self._zero_chances(etas)
            if type == "zprob":
                return self._prediction(zero, eta, zi=zero * passed)
            own = self._family_mean(etas)
            mean = passed * own.value
            return self._prediction(mean, eta, cond=passed * own.e, zi=-zero * mean, disp=passed * own.t)

    def _family_variance(self, etas: Sequence[Array], trials: Array) -> Array:
        """Without a dispersion that is a constant factor of every row's variance."""
        likelihood = self.likelihood
        family, mean, t = likelihood.family, likelihood.link.linkinv(etas[0]), likelihood.log_dispersion(etas)
        if family == "binomial":
            return mean * (1 - mean) / trials
        if self.support == "counts":
            own = self._family_mean(etas).value
            return own * (1 + mean / self.size(etas) + (mean - own))
        shape, factor = {
            "gaussian": (np.ones_like(mean), np.exp(t)),
            "Gamma": (mean**2, np.exp(-t)),
            "beta_family": (mean * (1 - mean), 1 / (1 + np.exp(t))),
        }[family]
        return shape * factor if np.ndim(t) or likelihood.has_zero_part else shape

    def residuals(self, chunk: Chunk, type: str) -> Array:
        etas, trials = self.etas(chunk.matrices, chunk.offsets), np.maximum(chunk.filled(chunk.trials), 1)
        with np.errstate(all="ignore"):
            (zero, passed), mean = self._zero_chances(etas), self._family_mean(etas).value
            gap = chunk.y - passed * mean
            if type == "response":
                return gap
            variance = passed * (self._family_variance(etas, trials) + zero * mean**2)
            weights = chunk.filled(chunk.prior) if chunk.trials is None else chunk.trials > 0
            return np.where(gap == 0, 0.0, gap * np.sqrt(weights / variance))

    def distribution(self, chunk: Chunk, dispersion: float) -> Distribution:
        likelihood, etas = self.likelihood, self.etas(chunk.matrices, chunk.offsets)
        with np.errstate(all="ignore"):
            family, mean, size = likelihood.family, likelihood.link.linkinv(etas[0]), self.size(etas)
            own: Distribution
            if self.support == "counts":
                own = VaryingCountResponse(mean, size) if np.ndim(size) else CountResponse(mean, size)
                if likelihood.has_zero_part:
                    zeros = replace(chunk, y=np.zeros(chunk.n_rows), prior=None, freq=None)
                    return ZeroModifiedResponse(own, np.minimum(likelihood.terms(etas, zeros).value, 0))
                return ZeroModifiedResponse(own, np.full(len(mean), -np.inf)) if likelihood.traits.truncated else own
            if family == "binomial":
                own = BinomialResponse(mean, np.maximum(chunk.filled(chunk.trials), 1))
            elif family == "Gamma":
                own = GammaResponse(mean, np.exp(-etas[-1]))
            else:
                own = (NormalResponse if family == "gaussian" else BetaResponse)(mean, np.exp(etas[-1]))
            return InflatedResponse(own, self._zero_chances(etas)[0]) if likelihood.has_zero_part else own
