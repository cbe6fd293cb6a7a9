"""Predictions of a GLM."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.cholesky import Cholesky, cholesky
from rglm.engine.fitted import FittedGlm
from rglm.engine.matrix import Matrix, row_slices
from rglm.engine.passes import matvec, quadratic_form, rmatvec
from rglm.engine.rows import Chunk
from rglm.errors import check_level, one_of, warn
from rglm.inference.coefficients import critical_value
from rglm.inference.covariance.combinations import Covariance
from rglm.models.prediction import column_labels, for_rows, stacked, wanted_columns

if TYPE_CHECKING:
    from rglm.models.glm.result import GlmFit


@dataclass(eq=False)
class _Means:
    fitted: FittedGlm
    factor: Cholesky
    dispersion: float
    type: str
    wanted: list[str]
    quantile: float

    def __call__(self, chunk: Chunk) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):  # far from the data a mean can be infinite
            return self._predict(chunk)

    def _predict(self, chunk: Chunk) -> Array:
        fitted, eta = self.fitted, self.fitted.eta(chunk)
        value, (slope,), _ = fitted.predict([eta], self.type)
        result = {"fit": value}
        if len(self.wanted) > 1:
            variance = self.factor.quadratic_form(chunk.matrices[0].select(fitted.kept))
            error = np.sqrt(np.maximum(variance, 0) * self.dispersion)
            result["se_fit"] = error * np.abs(slope)
        if "lwr" in self.wanted:
            ends = [self._limit(eta, side * self.quantile * error, side * slope) for side in (-1, 1)]
            result["lwr"], result["upr"] = np.minimum(*ends), np.maximum(*ends)
        return stacked([result], self.wanted, chunk.n_rows, flat=True)

    def _limit(self, eta: Array, move: Array, rising: Array) -> Array:
        limit, family = self.fitted.predict([eta + move], self.type).value, self.fitted.family
        if self.type == "link":
            return limit
        # A limit that leaves the link's domain, or jumps its pole at 0, runs to the end of the means instead.
        centre = self.fitted.predict([eta], self.type).value
        lost = ~np.logical_and(family.link.valideta(eta + move), (limit - centre) * rising >= 0) & ~np.isnan(move)
        return np.clip(np.where(lost, np.where(rising > 0, np.inf, -np.inf), limit), *family.mean_range)


@dataclass(eq=False)
class _Terms:
    """Each term's share of the linear predictor. With an intercept, its columns are centred."""

    fitted: FittedGlm
    assign: Array
    count: int
    centres: Array
    covariance: Covariance | None
    wanted: list[str]
    quantile: float

    def __call__(self, chunk: Chunk) -> Array:
        fitted, results = self.fitted, []
        for term in range(1, self.count + 1):
            columns = (self.assign == term) & fitted.kept
            own, matrix, centres = columns[fitted.kept], chunk.matrices[0].select(columns), self.centres[columns]
            value = matvec(matrix, fitted.coefficients[own]) - centres @ fitted.coefficients[own]
            results.append({"fit": value})
            if self.covariance is not None:
                error = np.sqrt(np.maximum(_centred_variances(matrix, centres, self.covariance, own), 0))
                results[-1] |= {
                    "se_fit": error,
                    "lwr": value - self.quantile * error,
                    "upr": value + self.quantile * error,
                }
        return stacked(results, self.wanted, chunk.n_rows, flat=False)

    def plus_residuals(self, chunk: Chunk) -> Array:
        return self(chunk) + self.fitted.residuals(chunk, "working")[:, None]


def _centred_variances(matrix: Matrix, centres: Array, whole: Covariance, own: Array) -> Array:
    """(x - c)'V(x - c) for each row, where V is the covariance of the coefficients that ``own`` marks."""
    covariance = whole.matrix[np.ix_(own, own)]
    # Expanding the square would lose the digits of a column that is far from 0.
    pieces = (matrix.take(rows).to_dense() - centres for rows in row_slices(matrix.n_rows, matrix.width))
    if whole.root is not None and own.any():
        factor = cholesky(covariance)
        if factor is None or not factor.conditioned(1e-6):
            root = np.asarray(np.linalg.qr(whole.root[own].T, mode="r")).T
            return np.concatenate([np.square(piece @ root).sum(axis=1) for piece in pieces])
    if not matrix.is_dense:
        pulled = covariance @ centres
        return quadratic_form(matrix, covariance) - 2 * matvec(matrix, pulled) + centres @ pulled
    return np.concatenate([(piece @ covariance * piece).sum(axis=1) for piece in pieces])


def column_sums(chunk: Chunk) -> Array:
    return rmatvec(chunk.matrices[0], chunk.filled(chunk.freq))


def _terms(fit: GlmFit, wanted: list[str], quantile: float) -> tuple[_Terms, list[str]]:
    names, assign = fit._sample.terms
    covariance = Covariance.of(fit, None) if len(wanted) > 1 else None
    return _Terms(fit._fitted, assign, len(names), fit._centres, covariance, wanted, quantile), names


def partial_residuals(fit: GlmFit) -> Any:
    terms, names = _terms(fit, ["fit"], 0.0)
    return fit._sample.per_row(terms.plus_residuals, columns=names)


def predict(fit: GlmFit, newdata: Any, type: str, se_fit: bool, interval: str | None, level: float, offset: Any) -> Any:
    type, wanted = one_of(type, ("link", "response", "terms"), "type"), wanted_columns(se_fit, interval)
    quantile, fitted = critical_value(check_level(level), fit._test_df), fit._fitted
    if type == "terms":
        terms, names = _terms(fit, wanted, quantile)
        table = for_rows(fit, newdata, offset, terms, column_labels(wanted, names))
        if hasattr(table, "attrs"):
            table.attrs["constant"] = float(fit._centres @ fitted.spread(fitted.coefficients))
        return table
    means = _Means(fitted, fit._prediction_factor, fit.dispersion, type, wanted, quantile)
    result = for_rows(fit, newdata, offset, means, column_labels(wanted, None))
    if type == "response" and newdata is not None and hasattr(result, "to_numpy"):
        values, (low, high) = (result if len(wanted) == 1 else result["fit"]).to_numpy(), fit.family.mean_range
        if outside := np.count_nonzero((values < low) | (values > high)):
            warn(
                f"{outside} predicted mean(s) lie outside ({low:g}, {high:g}), which the {fit.family.link} link allows."
            )
    return result
