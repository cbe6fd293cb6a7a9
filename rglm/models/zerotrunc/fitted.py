"""What a fitted zero-truncated model says about any rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.counts.likelihoods import LogProb, count_density
from rglm.engine.fitted import Prediction
from rglm.models.counts.fitted import FittedCounts


@dataclass(eq=False)
class FittedTruncated(FittedCounts):
    prediction_types = ("response", "count")

    def _in_logs(self, logs: LogProb, like: Array) -> Prediction:
        value, slope, theta_slope, _ = np.broadcast_arrays(logs.value, logs.e, logs.t, like)
        return Prediction(value, [slope], [theta_slope] * (self.dist == "negbin"))

    def log_probability(self, etas: Sequence[Array], y: Any) -> Prediction:
        with np.errstate(all="ignore"):
            logs = self._count(etas[0], y, truncated=True).where(y > 0, LogProb(-np.inf, 0.0, 0.0))
        return self._in_logs(logs, etas[0])

    def _log_prediction(self, etas: Sequence[Array], type: str) -> Prediction:
        mean = LogProb(etas[0], 1.0, 0.0)
        positive = count_density(etas[0], self.theta)[0].complement()
        return self._in_logs(mean if type == "count" else mean.plus(-1, positive), etas[0])
