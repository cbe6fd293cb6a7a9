"""A fitted hurdle or zero-inflated model."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.control import Control
from rglm.engine.count_models import TwoPartEstimate, fit_hurdle, fit_zero_inflated
from rglm.engine.count_table import CountTable
from rglm.engine.counts import CountLikelihood
from rglm.engine.fitted_two_part import FittedTwoPart
from rglm.engine.rows import Chunk
from rglm.errors import BoundaryWarning, DataError, RglmError, one_of
from rglm.families import Family, NegativeBinomial, Poisson
from rglm.models import two_part_prediction, two_part_text, two_part_warnings
from rglm.models.base import LogLik, Model
from rglm.models.call import Call
from rglm.models.sample import Sample
from rglm.models.summary import Summary
from rglm.report import Report

THETAS = {"poisson": math.inf, "negbin": None, "geometric": 1.0}


@dataclass(frozen=True, slots=True)
class TwoPartSettings:
    inflated: bool
    dist: str
    zero_dist: str
    link: str
    em: bool
    control: Control

    def estimate(self, sample: Sample) -> TwoPartEstimate:
        table, name = sample.rows.total(CountTable.of), "zeroinfl" if self.inflated else "hurdle"
        if not table.zeros:
            raise DataError(f"The response has no zeros, so {name} has nothing to fit. Use glm or glm_nb.")
        if table.zeros == table.total:
            raise DataError(f"The response has only zeros, so {name} has no counts to fit.")
        theta = THETAS[self.dist]
        if self.inflated:
            likelihood = CountLikelihood("inflated", self.link, theta)
            return fit_zero_inflated(sample.rows, table, likelihood, self.control, em=self.em)
        if self.zero_dist == "binomial":
            crossing = CountLikelihood("binary", self.link)
        else:
            crossing = CountLikelihood("censored", "log", THETAS[self.zero_dist])
        return fit_hurdle(sample.rows, table, theta, crossing, self.control)


def _predictors(chunk: Chunk, fitted: FittedTwoPart) -> Array:
    return np.column_stack(fitted.etas(chunk.matrices, chunk.offsets))


class TwoPartFit(Model):
    """The result of `hurdle` and `zeroinfl`.

    Attributes
    ----------
    dist, zero_dist, link : str
    theta, zero_theta : float or None
        The estimated θ of a negative binomial count part, and of a censored negative binomial zero part.
    SE_logtheta : float or None
        The standard error of the count part's log θ.
    """

    _fitted: FittedTwoPart
    _part_names = ("count", "zero")
    _drops_from_formula = True
    dispersion = 1.0

    def __init__(self, sample: Sample, call: Call, settings: TwoPartSettings, estimate: TwoPartEstimate) -> None:
        super().__init__(sample, call, estimate.iterations, estimate.converged)
        self._settings, self._estimate = settings, estimate
        self._kind = "zeroinfl" if settings.inflated else "hurdle"
        self.dist, self.zero_dist, self.link = settings.dist, settings.zero_dist, settings.link
        rank = int(np.count_nonzero(estimate.kept))
        thetas = map(math.exp, estimate.parameters[rank:])
        self.theta = next(thetas) if self.dist == "negbin" else None
        self.zero_theta = next(thetas) if self.zero_dist == "negbin" else None
        self.SE_logtheta = None if self.theta is None else math.sqrt(estimate.covariance[rank, rank])
        self._fitted = FittedTwoPart(
            estimate.parameters[:rank],
            estimate.kept,
            settings.inflated,
            self.dist,
            self.zero_dist,
            self.link,
            self.theta or THETAS[self.dist] or 1.0,
            self.zero_theta or THETAS.get(self.zero_dist) or 1.0,
        )

    @cached_property
    def _names(self) -> list[str]:
        return [
            f"{part}_{name}" for part, own in zip(self._part_names, self._sample.names, strict=True) for name in own
        ]

    @property
    def _covariance(self) -> Array:
        return self._estimate.covariance[: self.rank, : self.rank]

    @cached_property
    def _log_likelihood(self) -> LogLik:
        # The search's own sum cancels terms as large as y log y; row by row loses fewer digits.
        large = self._estimate.largest_count > 1000
        value = self._sample.rows.total(self._fitted.log_likelihood) if large else self._estimate.log_likelihood
        return LogLik(value, len(self._estimate.parameters), self.nobs())

    @cached_property
    def _pearson_quantiles(self) -> Array:
        return self._sample.quantiles(self._fitted.residuals, [0, 0.25, 0.5, 0.75, 1], "pearson")

    @property
    def family(self) -> Family:
        """The distribution of the count part, before truncation or inflation."""
        return Poisson() if self.dist == "poisson" else NegativeBinomial(self._fitted.theta)

    @property
    def df_null(self) -> int:
        """The residual degrees of freedom of the two intercepts alone."""
        return self.nobs() - 2

    @property
    def linear_predictors(self) -> pd.DataFrame:
        """The linear predictors of the count and the zero part, offsets included."""
        return self._sample.per_row(_predictors, self._fitted, columns=list(self._part_names))

    @property
    def weights(self) -> pd.Series:
        """The prior weights, as in pscl; these models have no working weights."""
        return self.prior_weights

    @cached_property
    def null_deviance(self) -> float:
        """`deviance` for the intercepts and offsets alone."""
        sample = self._sample.with_rows(self._sample.rows.derive(Chunk.intercepts_only), [["(Intercept)"]] * 2)
        return self._refit(sample).deviance()

    def deviance(self) -> float:
        """Minus twice the log-likelihood. There is no saturated model to measure from, so use only differences."""
        return -2 * self._log_likelihood

    def df_residual(self) -> int:
        """The number of observations less that of the parameters, θ included."""
        return self.nobs() - len(self._estimate.parameters)

    def _refit(self, sample: Sample, start: Array | None = None) -> TwoPartFit:
        settings = replace(self._settings, control=self._settings.control.quiet())
        return TwoPartFit(sample, self._call, settings, settings.estimate(sample))

    def residuals(self, type: str = "pearson") -> pd.Series:
        """Residuals of the type "pearson" or "response". As in pscl, both are times the root of the prior weight."""
        if type in ("deviance", "working", "partial"):
            raise RglmError(f'{self._kind} is no GLM, and has no {type} residuals. Use "pearson" or qresiduals().')
        return self._sample.per_row(self._fitted.residuals, one_of(type, ("pearson", "response"), "type"))

    def predict(  # type: ignore[override]
        self,
        newdata: Any = None,
        type: str = "response",
        *,
        se_fit: bool = False,
        interval: str | None = None,
        level: float = 0.95,
        offset: Any = None,
        at: Any = None,
    ) -> Any:
        """Predict for the fitted rows or for new ones. A new row with a missing value gives NaN.

        Parameters
        ----------
        type : {"response", "count", "zero", "prob"}
            The mean; the mean of the count distribution; for `zeroinfl` the probability of the point mass, and for
            `hurdle` the ratio P(y > 0) / (1 - f(0)); or a column of probabilities for each count.
        se_fit : bool
            Add delta-method standard errors, which allow for the estimation of θ.
        interval : {None, "confidence"}
            Add ``lwr`` and ``upr``, found on the logit scale for a probability and otherwise on the log scale.
        at : sequence of int, optional
            The counts for "prob". The default is 0 to the largest observed.

        The other parameters are those of `GlmFit.predict`.

        Examples
        --------
        >>> fit = rglm.hurdle("art ~ ment", rglm.datasets.load("bioChemists"))
        >>> fit.predict({"ment": [5]}, type="prob", at=[0, 1]).round(2).to_numpy().tolist()
        [[0.34, 0.22]]
        """
        return two_part_prediction.predict(self, newdata, type, se_fit, interval, level, offset, at)

    def summary(self, vcov: Any = None) -> Summary:
        return two_part_text.summary(self, vcov)

    summary.__doc__ = Model.summary.__doc__

    def _printed(self) -> Report:
        return two_part_text.printed(self)

    def _note_problems(self) -> None:
        for message in two_part_warnings.boundary_messages(self):
            self._note(message, BoundaryWarning)
        self._note_if_unconverged()
