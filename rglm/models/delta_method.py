"""Predictions of a maximum-likelihood model, with delta-method errors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from rglm.engine.blocks import Array, Dense
from rglm.engine.fitted import Fitted, Prediction
from rglm.engine.matrix import Matrix
from rglm.engine.passes import quadratic_form
from rglm.engine.rows import Chunk
from rglm.errors import check_level
from rglm.inference.coefficients import critical_value
from rglm.inference.covariance.combinations import checked_errors, may_cancel
from rglm.models.prediction import column_labels, for_rows, stacked, wanted_columns

if TYPE_CHECKING:
    from rglm.models.likelihood_fit import LikelihoodFit


@dataclass(eq=False)
class _Predictor:
    fitted: Fitted
    covariance: Array  # of the coefficients and each log θ
    quantities: list[Any]
    wanted: list[str]
    quantile: float
    ill_conditioned: bool  # whether a variance may be lost to rounding

    def __call__(self, chunk: Chunk) -> Array:
        flat = isinstance(self.quantities[0], str)
        pieces = chunk.pieces()
        return np.concatenate([stacked(self._results(piece), self.wanted, piece.n_rows, flat=flat) for piece in pieces])

    def _results(self, chunk: Chunk) -> list[dict[str, Array]]:
        fitted, results = self.fitted, []
        etas, matrices = fitted.etas(chunk.matrices, chunk.offsets), chunk.select(fitted.kept).matrices
        for quantity in self.quantities:
            prediction = fitted.predict(etas, quantity)
            results.append({"fit": prediction.value})
            if len(self.wanted) > 1:
                results[-1] |= self._uncertainty(prediction, matrices, fitted.interval_scale(quantity))
        return results

    def _uncertainty(self, prediction: Prediction, matrices: tuple[Matrix, ...], on: str) -> dict[str, Array]:
        value, slopes, theta_slopes = prediction
        blocks = [
            block for matrix, slope in zip(matrices, slopes, strict=True) for block in matrix.scaled(slope).blocks
        ]
        jacobian = Matrix(len(value), [*blocks, *map(Dense, theta_slopes)])
        variances = np.maximum(quadratic_form(jacobian, self.covariance), 0)
        if self.ill_conditioned:
            error = checked_errors(variances, quadratic_form(jacobian, np.diag(self.covariance.diagonal())))
        else:
            error = np.sqrt(variances)
        if on == "identity":
            return {"se_fit": error, "lwr": value - self.quantile * error, "upr": value + self.quantile * error}
        with np.errstate(all="ignore"):
            scale = value * (1 - value) if on == "logit" else value
            spread = np.exp(np.where(error == 0, 0, self.quantile * error / scale))
            if on == "logit":
                odds_against = (1 - value) / value
                return {"se_fit": error, "lwr": 1 / (1 + odds_against * spread), "upr": 1 / (1 + odds_against / spread)}
            return {"se_fit": error, "lwr": value / spread, "upr": value * spread}


def delta_predictions(
    fit: LikelihoodFit,
    newdata: Any,
    what: str | list[int],
    se_fit: bool,
    interval: str | None,
    level: float,
    offset: Any,
) -> Any:
    """``what`` is a type of prediction, or the outcomes whose probabilities are wanted."""
    wanted, covariance = wanted_columns(se_fit, interval), fit._estimate.covariance
    outcomes, quantile = None if isinstance(what, str) else what, critical_value(check_level(level), fit._test_df)
    ill_conditioned = len(wanted) > 1 and may_cancel(covariance)
    predictor = _Predictor(fit._fitted, covariance, outcomes or [what], wanted, quantile, ill_conditioned)
    labels = outcomes and (fit._fitted.outcomes or outcomes)
    return for_rows(fit, newdata, offset, predictor, column_labels(wanted, labels))
