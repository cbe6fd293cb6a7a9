"""What a fitted hurdle or zero-inflated model says about any rows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.counts import LogProb, binary_outcomes, censored_zero, count_density
from rglm.engine.fitted import Fitted, Prediction
from rglm.engine.rows import Chunk
from rglm.families.densities import log_factorial, log_rising, log_rising_slopes

_NOTHING = LogProb(0.0, 0.0, 0.0)


@dataclass(eq=False)
class FittedTwoPart(Fitted):
    """Every quantity is a product of a factor from the count part and one from the zero part, or a sum of two such.

    ``theta`` is infinite for a Poisson part and 1 for a geometric one. ``zero_dist`` is "binomial" for an inflation.
    """

    inflated: bool
    dist: str
    zero_dist: str
    link: str
    theta: float
    zero_theta: float

    def _zero_part(self, eta: Array) -> tuple[LogProb, LogProb]:
        """The log-probabilities that the zero part passes the row to the count part, and that it makes it a zero."""
        if self.zero_dist != "binomial":
            zero = censored_zero(eta, self.zero_theta)
            return zero.complement(), zero
        # Rounding can put a fitted row just past the edge of the log link.
        on_edge = (eta >= 0) & (eta < 1e-9) & (self.link == "log")
        yes, no = binary_outcomes(self.link, np.where(on_edge, -1e-300, eta))
        return (no, yes) if self.inflated else (yes, no)

    def _count(self, eta: Array, y: Any) -> LogProb:
        """log f(y), truncated at zero for a hurdle."""
        zero, per_count = count_density(eta, self.theta)
        constant = LogProb(-log_factorial(y), 0.0, 0.0)
        if math.isfinite(self.theta):
            rising = LogProb(log_rising(y, self.theta), 0.0, 0.0, log_rising_slopes(y, self.theta)[0])
            constant = constant.plus(1, rising)
        density = zero.plus(y, per_count).plus(1, constant)
        return density if self.inflated else density.plus(-1, zero.complement())

    def _in_logs(self, count: LogProb, zero: LogProb, like: Array) -> Prediction:
        value, *slopes = np.broadcast_arrays(count.value + zero.value, count.e, zero.e, count.t, zero.t, like)
        estimated = [
            slope for slope, dist in zip(slopes[2:], (self.dist, self.zero_dist), strict=False) if dist == "negbin"
        ]
        return Prediction(value, slopes[:2], estimated)

    def log_probability(self, etas: Sequence[Array], y: Any) -> Prediction:
        """log P(Y = y)."""
        with np.errstate(all="ignore"):
            passed, stopped = self._zero_part(etas[1])
            counted = self._in_logs(self._count(etas[0], y), passed, etas[0])
            structural = self._in_logs(_NOTHING, stopped, etas[0])
            at_zero = np.logaddexp(counted.value, structural.value) if self.inflated else structural.value
            share = np.where(y > 0, 0.0, np.exp(structural.value - at_zero))

            def mix(a: Array, b: Array) -> Array:
                return np.where(share == 0, a, np.where(share == 1, b, a + share * (b - a)))

            return Prediction(
                np.where(y > 0, counted.value, at_zero),
                list(map(mix, counted.slopes, structural.slopes)),
                list(map(mix, counted.theta_slopes, structural.theta_slopes)),
            )

    def predict(self, etas: Sequence[Array], type: str | int) -> Prediction:
        """pscl's "response", "count" or "zero"; or, given a count, its probability."""
        with np.errstate(all="ignore"):
            logs = (
                self._log_prediction(etas, type)
                if isinstance(type, str)
                else self.log_probability(etas, np.array(type, float))
            )
            value = np.exp(logs.value)
            return Prediction(value, [value * s for s in logs.slopes], [value * s for s in logs.theta_slopes])

    def _log_prediction(self, etas: Sequence[Array], type: str) -> Prediction:
        mean = LogProb(etas[0], 1.0, 0.0)
        if type == "count":
            return self._in_logs(mean, _NOTHING, etas[0])
        passed, stopped = self._zero_part(etas[1])
        if self.inflated:
            return self._in_logs(*((_NOTHING, stopped) if type == "zero" else (mean, passed)), etas[0])
        positive = count_density(etas[0], self.theta)[0].complement()
        return self._in_logs((_NOTHING if type == "zero" else mean).plus(-1, positive), passed, etas[0])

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
