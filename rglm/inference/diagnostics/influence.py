"""How much each row matters to a fit: leverages, scaled residuals, and the changes that leaving it out makes."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.cholesky import Cholesky
from rglm.engine.fitted import FittedGlm
from rglm.engine.progress import Progress
from rglm.engine.rows import Chunk
from rglm.errors import ConvergenceWarning, RglmError, one_of, warn
from rglm.inference.checks import check_fit
from rglm.inference.comparison.submodels import ROWS_FOR_WARM_STARTS
from rglm.inference.protocol import Fit, kept_names

# Rounding keeps the leverage of a row that has a coefficient to itself about this far from 1.
FULL_LEVERAGE = 1 - 1e-10


def leverages(chunk: Chunk, fitted: FittedGlm, factor: Cholesky, weights: Array) -> Array:
    """w x'(X'WX)⁻¹x for each row, given the working weights."""
    values = factor.quadratic_form(chunk.matrices[0].select(fitted.kept))
    values *= weights
    values[values > FULL_LEVERAGE] = 1.0
    return values


def is_used(chunk: Chunk) -> Array:
    return chunk.filled(chunk.weights) > 0


def _count_unused(chunk: Chunk) -> int:
    return 0 if chunk.weights is None else int(np.count_nonzero(chunk.weights == 0))


def _unused_flags(chunk: Chunk) -> Array:
    return 1.0 - is_used(chunk)


def _without_unused(fit: Fit, table: Any) -> Any:
    """R's influence measures have no entry for a row of weight 0."""
    if not fit._sample.rows.total(_count_unused):
        return table
    used = fit._sample.per_row(_unused_flags) != 1
    return table[used.to_numpy() if fit._sample.in_memory else used]


@dataclass(eq=False)
class Influence:
    """The one-step measures of a GLM. Each method maps a chunk to one value, or one row of values, for each row."""

    fitted: FittedGlm
    factor: Cholesky
    dispersion: float
    deviance: float
    df_residual: int
    studentises: bool  # whether rstudent divides by `sigma`, and not by the known dispersion's root

    @classmethod
    def of(cls, fit: Fit, name: str) -> Influence:
        check_fit(fit, name)._check_independent_rows(name)
        if (hat := fit._hat) is None:
            raise RglmError(
                f"{name} rests on the hat matrix of a GLM, and {fit._name} has none. "
                "loo_coef() measures each row's influence exactly, and qresiduals() finds outliers."
            )
        return cls(*hat, fit.dispersion, fit.deviance(), fit.df_residual(), hat.fitted.estimates_dispersion)

    def hat(self, chunk: Chunk) -> Array:
        return leverages(chunk, self.fitted, self.factor, self.fitted.working_weights(chunk))

    def _room(self, hat: Array) -> Array:
        """1 - h, or NaN where nothing can be divided by it."""
        return np.where(hat < 1, 1 - hat, np.nan)

    def _deleted(self, residuals: Array, hat: Array) -> Array:
        return np.where(hat < 1, residuals / self._room(hat), 0.0)

    def _sigma(self, residuals: Array, hat: Array) -> Array:
        if self.df_residual <= 1:
            return np.full(len(hat), np.nan)
        with np.errstate(invalid="ignore"):
            return np.sqrt((self.deviance - residuals * self._deleted(residuals, hat)) / (self.df_residual - 1))

    def sigma(self, chunk: Chunk) -> Array:
        """The root of the mean deviance without the row."""
        return self._sigma(self.fitted.residuals(chunk, "deviance"), self.hat(chunk))

    def rstandard(self, chunk: Chunk, type: str) -> Array:
        return _ratio(self.fitted.residuals(chunk, type), np.sqrt(self.dispersion * self._room(self.hat(chunk))))

    def predictive_residuals(self, chunk: Chunk) -> Array:
        return self.fitted.residuals(chunk, "pearson") / self._room(self.hat(chunk))

    def rstudent(self, chunk: Chunk) -> Array:
        deviance, pearson = (self.fitted.residuals(chunk, type) for type in ("deviance", "pearson"))
        hat = self.hat(chunk)
        size = np.sign(deviance) * np.sqrt(deviance**2 + hat * pearson**2 / self._room(hat))
        return _ratio(size, self._sigma(deviance, hat) if self.studentises else math.sqrt(self.dispersion))

    def cooks_distance(self, chunk: Chunk) -> Array:
        hat, pearson = self.hat(chunk), self.fitted.residuals(chunk, "pearson")
        return _ratio((pearson / self._room(hat)) ** 2 * hat, self.dispersion * len(self.fitted.coefficients))

    def dffits(self, chunk: Chunk) -> Array:
        hat, residuals = self.hat(chunk), self.fitted.residuals(chunk, "deviance")
        return _ratio(residuals * np.sqrt(hat), self._sigma(residuals, hat) * self._room(hat))

    def covratio(self, chunk: Chunk) -> Array:
        hat, residuals = self.hat(chunk), self.fitted.residuals(chunk, "deviance")
        variance_ratio = _ratio(self._sigma(residuals, hat) ** 2 * self.df_residual, self.deviance)
        return variance_ratio ** len(self.fitted.coefficients) / self._room(hat)

    def dfbeta(self, chunk: Chunk, scaled: bool) -> Array:
        weights, residuals = self.fitted.working_weights(chunk), self.fitted.residuals(chunk, "deviance")
        hat, inverse = leverages(chunk, self.fitted, self.factor, weights), self.factor.inverse()
        pull = np.sqrt(weights) * self._deleted(residuals, hat)
        if scaled:
            pull, inverse = _ratio(pull, self._sigma(residuals, hat)), inverse / np.sqrt(inverse.diagonal())
        changes = chunk.matrices[0].select(self.fitted.kept).to_dense() @ inverse
        changes *= pull[:, None]
        return changes


def _ratio(numerator: Array, denominator: Any) -> Array:
    with np.errstate(all="ignore"):
        ratio = numerator / denominator
    return np.where(np.isinf(ratio), np.nan, ratio)


def row_numbers(chunk: Chunk) -> Array:
    return np.arange(chunk.n_rows, dtype=float)


def _zero_where_excluded(fit: Fit, table: Any) -> Any:
    """A row that na.exclude left out has no leverage and moves no coefficient."""
    if not fit._sample.n_missing:
        return table
    if not fit._sample.in_memory:
        return table.fillna(0.0)
    table.loc[fit._sample.per_row(row_numbers).isna().to_numpy()] = 0.0
    return table


def hatvalues(fit: Fit) -> Any:
    return _without_unused(fit, _zero_where_excluded(fit, fit._sample.per_row(Influence.of(fit, "hatvalues").hat)))


def rstandard(fit: Fit, type: str) -> Any:
    influence, type = Influence.of(fit, "rstandard"), one_of(type, ("deviance", "pearson"), "type")
    return _without_unused(fit, fit._sample.per_row(influence.rstandard, type))


def measure(fit: Fit, name: str) -> Any:
    """One of "cooks_distance", "covratio", "rstudent" and "dffits"."""
    return _without_unused(fit, fit._sample.per_row(getattr(Influence.of(fit, name), name)))


def dfbeta(fit: Fit, *, scaled: bool) -> Any:
    influence = Influence.of(fit, "dfbetas" if scaled else "dfbeta")
    changes = fit._sample.per_row(influence.dfbeta, scaled, columns=kept_names(fit))
    return _without_unused(fit, _zero_where_excluded(fit, changes))


def _without_one(chunk: Chunk, row: int) -> Chunk:
    if chunk.freq is None or chunk.freq[row] <= 1:
        return chunk.take(np.delete(np.arange(chunk.n_rows), row))
    return replace(chunk, freq=chunk.freq - (np.arange(chunk.n_rows) == row))


def loo_coef(fit: Fit) -> Any:
    fit._check_independent_rows("loo_coef")
    sample, fitted = fit._sample, fit._fitted
    chunk = sample.chunk
    as_in_r = fit._conventions.stops_short and chunk.n_rows < ROWS_FOR_WARM_STARTS
    start = fitted.spread(fitted.coefficients)
    if fit.nobs() < 2:
        raise RglmError("loo_coef needs at least two observations.")
    rows, cause = np.flatnonzero(is_used(chunk)), ""
    estimates, failed = np.full((chunk.n_rows, len(start)), np.nan), []
    with Progress("leaving out", len(rows), "row") as progress:
        for row in rows.tolist():
            try:
                others = sample.with_rows(_without_one(chunk, row))
                refit = fit._refit(others, None if as_in_r else start)
                if as_in_r and not refit.converged:
                    refit = fit._refit(others, start)
                problem = "" if refit.converged else "It did not converge; raise maxit in control=."
            except RglmError as error:
                problem = str(error)
            if problem:
                failed.append(row)
                cause = cause or problem
            else:
                estimates[row] = refit._fitted.spread(refit._fitted.coefficients, np.nan)
            progress.advance()
    if failed:
        first = sample.frame.index[failed[0]]
        message = f"{len(failed)} refit(s) failed and are NaN; the first is the one without index {first}. {cause}"
        warn(message, ConvergenceWarning)
    return _without_unused(fit, sample.frame.per_row(estimates, columns=fit._names))
