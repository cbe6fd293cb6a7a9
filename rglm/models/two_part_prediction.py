"""Predictions of a two-part model, with delta-method errors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from rglm.engine.blocks import Array, Dense
from rglm.engine.fitted import Prediction
from rglm.engine.fitted_two_part import FittedTwoPart
from rglm.engine.matrix import Matrix
from rglm.engine.passes import quadratic_form
from rglm.engine.rows import Chunk
from rglm.errors import RglmError, one_of
from rglm.inference.combinations import checked_errors, may_cancel
from rglm.memory import fits
from rglm.models.prediction import column_labels, for_rows, quantile_for, stacked, wanted_columns

if TYPE_CHECKING:
    from rglm.models.two_part_result import TwoPartFit


@dataclass(eq=False)
class _Predictor:
    fitted: FittedTwoPart
    covariance: Array  # of the coefficients and each log θ
    quantities: list[Any]
    wanted: list[str]
    quantile: float
    delicate: bool  # whether a variance may be lost to rounding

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
                is_probability = not isinstance(quantity, str) or (quantity == "zero" and fitted.inflated)
                results[-1] |= self._uncertainty(prediction, matrices, is_probability)
        return results

    def _uncertainty(
        self, prediction: Prediction, matrices: tuple[Matrix, ...], is_probability: bool
    ) -> dict[str, Array]:
        value, slopes, theta_slopes = prediction
        blocks = [
            block for matrix, slope in zip(matrices, slopes, strict=True) for block in matrix.scaled(slope).blocks
        ]
        jacobian = Matrix(len(value), [*blocks, *map(Dense, theta_slopes)])
        variances = np.maximum(quadratic_form(jacobian, self.covariance), 0)
        if self.delicate:
            error = checked_errors(variances, quadratic_form(jacobian, np.diag(self.covariance.diagonal())))
        else:
            error = np.sqrt(variances)
        with np.errstate(all="ignore"):
            scale = value * (1 - value) if is_probability else value
            spread = np.exp(np.where(error == 0, 0, self.quantile * error / scale))
            if is_probability:
                odds_against = (1 - value) / value
                return {"se_fit": error, "lwr": 1 / (1 + odds_against * spread), "upr": 1 / (1 + odds_against / spread)}
            return {"se_fit": error, "lwr": value / spread, "upr": value * spread}


def _counts(fit: TwoPartFit, at: Any, newdata: Any) -> list[int]:
    if at is None:
        largest = int(fit._estimate.largest_count)
        n_rows = fit.nobs() if newdata is None and fit._sample.in_memory else 1
        if largest > 100_000 or not fits(32 * largest * n_rows):
            raise RglmError(f"A column for each count up to {largest:,} is too many. Choose the counts with at=.")
        return list(range(largest + 1))
    counts = np.atleast_1d(at)
    if counts.dtype.kind not in "iuf" or not counts.size or (counts < 0).any() or (counts % 1 != 0).any():
        raise RglmError(f"at takes whole numbers of 0 or more, not {at!r}.")
    return [int(count) for count in counts]


def predict(
    fit: TwoPartFit, newdata: Any, type: str, se_fit: bool, interval: str | None, level: float, offset: Any, at: Any
) -> Any:
    type, wanted = one_of(type, ("response", "count", "zero", "prob"), "type"), wanted_columns(se_fit, interval)
    if at is not None and type != "prob":
        raise RglmError('at= belongs to type="prob".')
    counts = _counts(fit, at, newdata) if type == "prob" else None
    quantities: list[Any] = [type] if counts is None else counts
    covariance = fit._estimate.covariance
    delicate = len(wanted) > 1 and may_cancel(covariance)
    predictor = _Predictor(fit._fitted, covariance, quantities, wanted, quantile_for(fit, level), delicate)
    return for_rows(fit, newdata, offset, predictor, column_labels(wanted, counts))
