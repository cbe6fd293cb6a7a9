"""A model fitted by maximum likelihood. With `MaximumLikelihood`, a per-row likelihood is all that it needs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.control import Control
from rglm.engine.fitted import Fitted, FittedLikelihood
from rglm.engine.likelihoods import Likelihood
from rglm.engine.maximum_likelihood import LikelihoodEstimate, maximise_likelihood
from rglm.engine.rows import Chunk
from rglm.errors import BoundaryWarning, RglmError, one_of
from rglm.inference.coefficients import wald_table
from rglm.inference.intervals.profilers import Profiler
from rglm.inference.protocol import Conventions, LogLik, chosen_covariance
from rglm.models.base import Model
from rglm.models.delta_method import delta_predictions
from rglm.models.summary import Summary, missing_lines, opening_lines, with_correlation
from rglm.report import Coefficients, Report, Vector, format_c
from rglm.samples.call import Call
from rglm.samples.responses import ResponseRule
from rglm.samples.sample import Sample, read_sample


@dataclass(frozen=True)
class Estimator(ABC):
    """A model's settings, and the way from them to its estimates."""

    control: Control

    @abstractmethod
    def estimate(self, sample: Sample) -> LikelihoodEstimate: ...

    @abstractmethod
    def fitted(self, estimate: LikelihoodEstimate) -> Fitted: ...


@dataclass(frozen=True)
class MaximumLikelihood(Estimator):
    likelihood: Likelihood

    def estimate(self, sample: Sample) -> LikelihoodEstimate:
        return maximise_likelihood(sample.rows, self.likelihood, self.control)

    def fitted(self, estimate: LikelihoodEstimate) -> Fitted:
        return FittedLikelihood(estimate.parameters, estimate.kept, self.likelihood)


def _predictors(chunk: Chunk, fitted: Fitted) -> Array:
    etas = fitted.etas(chunk.matrices, chunk.offsets)
    return etas[0] if len(etas) == 1 else np.column_stack(etas)


F = TypeVar("F", bound="LikelihoodFit")


class LikelihoodFit(Model):
    """A maximum-likelihood fit."""

    def __init__(self, sample: Sample, call: Call, settings: Estimator, estimate: LikelihoodEstimate) -> None:
        super().__init__(sample, call, estimate.iterations, estimate.converged)
        self._settings, self._estimate, self._fitted = settings, estimate, settings.fitted(estimate)

    @classmethod
    def _fitting(cls: type[F], call: Call, data: Any, rule: ResponseRule, settings: Estimator) -> F:
        """Read the data, fit, and warn of what is wrong."""
        sample = read_sample(call.options["formula"], data, rule, **call.frame_options())
        fit = cls(sample, call, settings, settings.estimate(sample))
        fit._note_problems()
        return fit

    def _refit(self: F, sample: Sample, start: Array | None = None) -> F:
        settings = replace(self._settings, control=self._settings.control.quiet())
        return type(self)(sample, self._call, settings, settings.estimate(sample))

    def _profiler(self) -> Profiler:
        return Profiler(self, self._estimate.undetermined[: self.rank])

    @property
    def _conventions(self) -> Conventions:
        return Conventions(prediction=self._fitted.prediction_types[0])

    @property
    def _covariance(self) -> Array:
        return self._estimate.covariance[: self.rank, : self.rank]

    @cached_property
    def _log_likelihood(self) -> LogLik:
        return LogLik(self._estimate.log_likelihood, len(self._estimate.parameters), self.nobs())

    def _note_problems(self) -> None:
        if (free := self._estimate.undetermined[: self.rank]).any():
            self._note(
                f"The data do not determine {self._listed(free)}: the likelihood is flat or still rising there. "
                "Merge the levels concerned, or drop the term.",
                BoundaryWarning,
            )
        self._note_if_unconverged()

    @property
    def df_null(self) -> int:
        """The residual degrees of freedom of the intercepts alone."""
        return self.nobs() - len(self._sample.names)

    @property
    def linear_predictors(self) -> pd.Series | pd.DataFrame:
        """With their offsets. Several are the columns of a DataFrame."""
        names = self._predictor_names
        return self._sample.per_row(_predictors, self._fitted, columns=names if len(names) > 1 else None)

    @property
    def weights(self) -> pd.Series:
        """The prior weights; these models have no working weights."""
        return self.prior_weights

    @cached_property
    def null_deviance(self) -> float:
        """`deviance` for the intercepts and offsets alone."""
        names = [["(Intercept)"]] * len(self._sample.names)
        return self._refit(self._sample.with_rows(self._sample.rows.derive(Chunk.intercepts_only), names)).deviance()

    def deviance(self) -> float:
        """Minus twice the log-likelihood. There is no saturated model to measure from, so use only differences."""
        return -2 * self._log_likelihood

    def df_residual(self) -> int:
        """The number of observations less that of the parameters, θ included."""
        return self.nobs() - len(self._estimate.parameters)

    def residuals(self, type: str = "pearson") -> pd.Series:
        """Residuals of the type "pearson" or "response". As in pscl, both are times the root of the prior weight."""
        types = self._fitted.residual_types
        if type in ("deviance", "working", "partial") and type not in types:
            raise RglmError(f'{self._name} is no GLM, and has no {type} residuals. Use "pearson" or qresiduals().')
        return self._sample.per_row(self._fitted.residuals, one_of(type, types, "type") if types else type)

    def predict(
        self,
        newdata: Any = None,
        type: str | None = None,
        *,
        se_fit: bool = False,
        interval: str | None = None,
        level: float = 0.95,
        offset: Any = None,
    ) -> Any:
        """Predict for the fitted rows or for new ones. A new row with a missing value gives NaN.

        Parameters
        ----------
        newdata : data, optional
        type : str, optional
            The default is R's for the model: "link" for a GLM, and "response" for the other count models.
        se_fit : bool
            Return a DataFrame with ``fit`` and ``se_fit``, by the delta method.
        interval : {None, "confidence"}
            Add ``lwr`` and ``upr``.
        level : float
        offset : array or expression, optional
            The offset of the new rows, if the fit's ``offset`` was an array.
        """
        type = one_of(type or self._conventions.prediction, self._fitted.prediction_types, "type")
        return delta_predictions(self, newdata, type, se_fit, interval, level, offset)

    def summary(self, vcov: Any = None, *, correlation: bool = False) -> Summary:
        table = wald_table(self, chosen_covariance(self, vcov))
        blocks = [
            *opening_lines(self, vcov),
            Coefficients(table, "Coefficients:", digits=4),
            "",
            *self._closing_lines(),
        ]
        summary = Summary(blocks, table[self._fitted.kept], loglik=float(self.logLik()), df_residual=self.df_residual())
        return with_correlation(summary, self, vcov, correlation)

    summary.__doc__ = Model.summary.__doc__

    def _printed(self) -> Report:
        return Report([*opening_lines(self), Vector(self.coef(), "Coefficients:", digits=4, gap=2), ""])

    def _closing_lines(self) -> list[str]:
        return [
            f"Number of iterations in Newton optimization: {self.iter} ",
            f"Log-likelihood: {format_c(self.logLik(), 4, width=5)} on {self.logLik().df} Df",
            *missing_lines(self),
        ]
