"""What a fitted count model says about any rows."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.counts.likelihoods import LogProb, count_density
from rglm.engine.fitted import Fitted, Prediction
from rglm.engine.rows import Chunk
from rglm.families.densities import log_factorial, log_rising, log_rising_slopes
from rglm.families.distributions import CountResponse, Distribution, ZeroModifiedResponse

THETAS = {"poisson": math.inf, "negbin": None, "geometric": 1.0}


@dataclass(eq=False)
class FittedCounts(Fitted):
    """The first predictor is the log-mean of a count distribution, whose probability of 0 the model changes.

    ``theta`` is infinite for a Poisson distribution and 1 for a geometric one.
    """

    dist: str
    theta: float

    residual_types = ("pearson", "response")
    support = "counts"

    @abstractmethod
    def log_probability(self, etas: Sequence[Array], y: Any) -> Prediction:
        """log P(Y = y)."""

    @abstractmethod
    def _log_prediction(self, etas: Sequence[Array], type: str) -> Prediction: ...

    def _count(self, eta: Array, y: Any, *, truncated: bool) -> LogProb:
        """log f(y), or with ``truncated`` log f(y) / (1 - f(0))."""
        zero, per_count = count_density(eta, self.theta)
        constant = LogProb(-log_factorial(y), 0.0, 0.0)
        if math.isfinite(self.theta):
            rising = LogProb(log_rising(y, self.theta), 0.0, 0.0, log_rising_slopes(y, self.theta)[0])
            constant = constant.plus(1, rising)
        density = zero.plus(y, per_count).plus(1, constant)
        return density.plus(-1, zero.complement()) if truncated else density

    def interval_scale(self, type: str | int) -> Literal["log", "logit"]:
        return "log" if isinstance(type, str) else "logit"

    def distribution(self, chunk: Chunk, dispersion: float) -> Distribution:
        etas = self.etas(chunk.matrices, chunk.offsets)
        counts = CountResponse(self.predict(etas, "count").value, self.theta)
        return ZeroModifiedResponse(counts, np.minimum(self.log_probability(etas, np.array(0.0)).value, 0))

    def predict(self, etas: Sequence[Array], type: str | int) -> Prediction:
        """One of `prediction_types`; or, given a count, its probability."""
        with np.errstate(all="ignore"):
            logs = (
                self._log_prediction(etas, type)
                if isinstance(type, str)
                else self.log_probability(etas, np.array(type, float))
            )
            value = np.exp(logs.value)
            return Prediction(value, [value * s for s in logs.slopes], [value * s for s in logs.theta_slopes])

    def residuals(self, chunk: Chunk, type: str) -> Array:
        etas = self.etas(chunk.matrices, chunk.offsets)
        mean = self.predict(etas, "response").value
        # pscl weights its response residuals too.
        gap = np.sqrt(chunk.filled(chunk.prior)) * (chunk.y - mean)
        if type == "response":
            return gap
        with np.errstate(all="ignore"):
            variance = mean * (1 + np.exp(etas[0]) * (1 + 1 / self.theta) - mean)
            return np.where(gap == 0, 0.0, gap / np.sqrt(np.maximum(variance, np.finfo(float).eps * mean)))

    def _weighted(self, chunk: Chunk, values: Array) -> Array:
        prior = chunk.filled(chunk.prior)
        return np.where(prior > 0, values, 0.0) * prior

    def log_density(self, chunk: Chunk, dispersion: float = 1.0) -> Array:
        return self._weighted(chunk, self.log_probability(self.etas(chunk.matrices, chunk.offsets), chunk.y).value)

    def scores(self, chunk: Chunk) -> list[Array]:
        slopes = self.log_probability(self.etas(chunk.matrices, chunk.offsets), chunk.y).slopes
        return [self._weighted(chunk, slope) for slope in slopes]
