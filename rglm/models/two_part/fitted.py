"""What a fitted hurdle or zero-inflated model says about any rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.counts.likelihoods import LogProb, binary_outcomes, censored_zero, count_density
from rglm.engine.fitted import Prediction
from rglm.engine.rows import Chunk
from rglm.models.counts.fitted import FittedCounts

_NOTHING = LogProb(0.0, 0.0, 0.0)


@dataclass(eq=False)
class FittedTwoPart(FittedCounts):
    """Every quantity is a product of a factor from the count part and one from the zero part, or a sum of two such.

    ``zero_dist`` is "binomial" for an inflation.
    """

    inflated: bool
    zero_dist: str
    link: str
    zero_theta: float

    prediction_types = ("response", "count", "zero")

    def interval_scale(self, type: str | int) -> Literal["log", "logit"]:
        return "logit" if type == "zero" and self.inflated else super().interval_scale(type)

    def informing_rows(self, chunk: Chunk) -> list[Array]:
        used = chunk.filled(chunk.weights) > 0
        return [used if self.inflated else used & (chunk.y > 0), used]

    def _zero_part(self, eta: Array) -> tuple[LogProb, LogProb]:
        """The log-probabilities that the zero part passes the row to the count part, and that it makes it a zero."""
        if self.zero_dist != "binomial":
            zero = censored_zero(eta, self.zero_theta)
            return zero.complement(), zero
        # Rounding can put a fitted row just past the edge of the log link.
        on_edge = (eta >= 0) & (eta < 1e-9) & (self.link == "log")
        yes, no = binary_outcomes(self.link, np.where(on_edge, -1e-300, eta))
        return (no, yes) if self.inflated else (yes, no)

    def _in_logs(self, count: LogProb, zero: LogProb, like: Array) -> Prediction:
        value, *slopes = np.broadcast_arrays(count.value + zero.value, count.e, zero.e, count.t, zero.t, like)
        estimated = [
            slope for slope, dist in zip(slopes[2:], (self.dist, self.zero_dist), strict=False) if dist == "negbin"
        ]
        return Prediction(value, slopes[:2], estimated)

    def log_probability(self, etas: Sequence[Array], y: Any) -> Prediction:
        with np.errstate(all="ignore"):
            passed, stopped = self._zero_part(etas[1])
            counted = self._in_logs(self._count(etas[0], y, truncated=not self.inflated), passed, etas[0])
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

    def _log_prediction(self, etas: Sequence[Array], type: str) -> Prediction:
        mean = LogProb(etas[0], 1.0, 0.0)
        if type == "count":
            return self._in_logs(mean, _NOTHING, etas[0])
        passed, stopped = self._zero_part(etas[1])
        if self.inflated:
            return self._in_logs(*((_NOTHING, stopped) if type == "zero" else (mean, passed)), etas[0])
        positive = count_density(etas[0], self.theta)[0].complement()
        return self._in_logs((_NOTHING if type == "zero" else mean).plus(-1, positive), passed, etas[0])
