"""A fitted generalised linear model."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.bordered.information import BorderedFactor
from rglm.engine.cholesky import Cholesky, cholesky
from rglm.engine.control import Control
from rglm.engine.firth import FirthProblem
from rglm.engine.fitted import FittedGlm
from rglm.engine.irls.estimate import GlmEstimate, estimate_at
from rglm.engine.irls.loop import irls
from rglm.engine.likelihoods import GlmLikelihood
from rglm.engine.passes import run_pass
from rglm.engine.rows import Chunk, Rows, mean_response
from rglm.engine.space import Mixing, mixed
from rglm.engine.sums import Sums
from rglm.errors import FitError, RglmError, one_of
from rglm.families import Family
from rglm.inference.comparison.rules import Comparison
from rglm.inference.covariance.robust import Scores
from rglm.inference.effects.averaging import Averaging
from rglm.inference.intervals.profilers import Profiler
from rglm.inference.protocol import Conventions, HatMatrix, LogLik
from rglm.models.base import Model
from rglm.models.glm import prediction, text
from rglm.models.glm.averaging import GlmAveraging
from rglm.models.glm.comparison import GlmComparison
from rglm.models.glm.dispersion import drawing_dispersion
from rglm.models.glm.problems import note_problems
from rglm.models.glm.profilers import GlmProfiler, PenalisedProfiler
from rglm.models.summary import Summary
from rglm.report import Report
from rglm.samples.call import Call
from rglm.samples.sample import Sample

GLM_CONVENTIONS = Conventions("profile", "link", None, "LR", "F", coeftest_uses_t=False, stops_short=True)
_FIRTH_CONVENTIONS = GLM_CONVENTIONS._replace(interval="wald", stops_short=False)


@dataclass(frozen=True, slots=True)
class GlmSettings:
    family: Family
    control: Control
    newton: bool = False
    firth: bool = False

    def estimate(self, rows: Rows, start: Array | None = None, begun: Sums | None = None) -> GlmEstimate:
        if not self.firth or not rows.widths[0]:
            return irls(rows, self.family, self.control, start, newton=self.newton, begun=begun)
        problem = FirthProblem(rows, self.family, self.control)
        return problem.estimate(problem.solve(start))

    def quiet(self) -> GlmSettings:
        return replace(self, control=self.control.quiet())


def _has_offset(chunk: Chunk) -> bool:
    return chunk.offsets[0] is not None


def _deviance_about(chunk: Chunk, family: Family, mean: float | None) -> float:
    """The deviance of a constant mean or, for None, of the offset alone."""
    total = 0.0
    with np.errstate(all="ignore"):
        for piece in chunk.pieces():
            weights, offset = piece.filled(piece.weights), piece.offsets[0]
            eta = np.zeros(piece.n_rows) if offset is None else offset
            mu = family.linkinv(eta) if mean is None else np.full(piece.n_rows, mean)
            total += float(np.sum(family.dev_resids(piece.y, mu, weights), where=weights > 0))
    return total


class GlmFit(Model):
    """The result of `glm` and `glm_fit`.

    Attributes
    ----------
    family : Family
    """

    _fitted: FittedGlm
    _record_module = "rglm.models.glm.record"

    def __init__(self, sample: Sample, call: Call, settings: GlmSettings, estimate: GlmEstimate) -> None:
        super().__init__(sample, call, estimate.iterations if estimate.rank else 0, estimate.converged)
        self.family, self._settings, self._estimate = settings.family, settings, estimate
        self._fitted = FittedGlm(estimate.coefficients, estimate.kept, settings.family, estimate.previous)
        self._factor = estimate.factor

    @property
    def _name(self) -> str:
        return "firth" if self._settings.firth else "glm"

    @property
    def _conventions(self) -> Conventions:
        return _FIRTH_CONVENTIONS if self._settings.firth else GLM_CONVENTIONS

    @property
    def _comparison(self) -> Comparison:
        return GlmComparison(self)

    @property
    def _averaging(self) -> Averaging:
        uses_t = not self._settings.firth and self.family.family in ("gaussian", "Gamma")
        return GlmAveraging(self, self.df_residual() if uses_t else math.inf)

    @property
    def _hat(self) -> HatMatrix:
        return HatMatrix(self._fitted, self._factor)

    def _profiler(self) -> Profiler:
        if not self._settings.firth:
            return GlmProfiler(self)
        if not self.family.canonical:
            raise RglmError(
                f"With the {self.family.link} link, bias reduction maximises no likelihood, so there is none to "
                'profile. Use confint(method="wald").'
            )
        problem = FirthProblem(self._sample.rows, self.family, self._settings.control.quiet())
        return PenalisedProfiler(self, problem, problem.solve(self._fitted.spread(self._fitted.coefficients)))

    def _covariance_root(self) -> Array | None:
        factor = self._prediction_factor
        return None if factor.conditioned(1e-6) else factor.inverse_root() * math.sqrt(self.dispersion)

    def _inverse_information(self) -> Array:
        return self._prediction_factor.inverse()

    def _sandwich_scales(self) -> tuple[float, float]:
        if self._settings.firth or hasattr(self.family, "theta"):
            return self.nobs(), 1.0
        if self.family.dispersion is not None:
            return self.nobs(), self.family.dispersion
        squares, weight = self._sample.rows.total(Scores.of(self, "estfun").dispersion_sums)
        return self.nobs(), squares / weight

    def _drawing_dispersion(self, function: str) -> float:
        return drawing_dispersion(self, function)

    def _row_log_likelihoods(self, chunk: Chunk) -> Array:
        counted = self.family.counts_dispersion
        return self._fitted.log_density(
            chunk, self.deviance() / self._fitted.dispersion_divisor(chunk) if counted else 1.0
        )

    def _described(self) -> dict[str, Any]:
        family = {"family": self.family.family, "link": self.family.link.name, "dispersion": self.dispersion}
        return family | {"deviance": self.deviance(), "null_deviance": self.null_deviance}

    def _note_problems(self) -> None:
        note_problems(self)

    @property
    def _known_dispersion(self) -> float | None:
        return self.family.dispersion

    @property
    def dispersion(self) -> float:
        """The family's own, or else Pearson's statistic over the residual degrees of freedom."""
        if self._known_dispersion is not None:
            return self._known_dispersion
        return self._estimate.review.pearson / self.df_residual() if self.df_residual() > 0 else math.nan

    @property
    def _test_df(self) -> float:
        return math.inf if self._known_dispersion is not None else self.df_residual()

    @cached_property
    def _covariance(self) -> Array:
        covariance = self._factor.inverse()
        covariance *= self.dispersion
        return covariance

    @property
    def _variances(self) -> Array:
        factor = self._prediction_factor
        return factor.variances() * self.dispersion if isinstance(factor, BorderedFactor) else super()._variances

    @property
    def _prediction_factor(self) -> Cholesky:
        """The factor of the inverse of `_covariance`, but for the dispersion."""
        return self._factor

    @cached_property
    def _centres(self) -> Array:
        """The column means that ``predict(type="terms")`` subtracts."""
        if not self._sample.has_intercept:
            return np.zeros(len(self._names))
        return self._sample.rows.total(prediction.column_sums) / self._rows_with_repeats

    @cached_property
    def _log_likelihood(self) -> LogLik:
        rows, fitted, counted = self._sample.rows, self._fitted, self.family.counts_dispersion
        dispersion = max(self.deviance(), 0.0) / rows.total(fitted.dispersion_divisor) if counted else 1.0
        # R counts the rows of weight zero here, and so in the BIC.
        return LogLik(rows.total(fitted.log_likelihood, dispersion), self.rank + counted, self._rows_with_repeats)

    @cached_property
    def null_deviance(self) -> float:
        """The deviance of the intercept, if the model has one, and the offset."""
        rows = self._sample.rows
        if not self._sample.has_intercept:
            return rows.total(_deviance_about, self.family, None)
        if not self._settings.firth and not rows.total(_has_offset):
            return rows.total(_deviance_about, self.family, mean_response(rows))
        settings = replace(self._settings, control=Control(min(self._settings.control.epsilon, 1e-10), maxit=200))
        return settings.estimate(rows.derive(Chunk.intercepts_only)).deviance

    @property
    def df_null(self) -> int:
        """The degrees of freedom of `null_deviance`."""
        return self.nobs() - self._sample.has_intercept

    @property
    def aic(self) -> float:
        """The same as `AIC`."""
        return self.AIC()

    @property
    def linear_predictors(self) -> pd.Series:
        """η, offset included."""
        return self._sample.per_row(self._fitted.eta)

    @property
    def weights(self) -> pd.Series:
        """The working weights of the last step."""
        return self._sample.per_row(self._fitted.working_weights)

    def _refit(self, sample: Sample, start: Array | None = None) -> GlmFit:
        settings = self._settings.quiet()
        try:
            estimate = settings.estimate(sample.rows, start)
        except FitError:
            if start is None:
                raise
            estimate = settings.estimate(sample.rows)
        return GlmFit(sample, self._call, settings, estimate)

    def deviance(self) -> float:
        """The residual deviance."""
        return self._estimate.deviance

    def vcov(self, model: str = "full", *, information: str = "expected") -> pd.DataFrame:
        """The covariance of the estimates; NaN for an aliased column.

        Parameters
        ----------
        information : {"expected", "observed"}
            R uses the expected information. The two are the same for a canonical link.
        """
        if one_of(information, ("expected", "observed"), "information") == "expected":
            return super().vcov(model)
        return self._labelled_covariance(self._observed_inverse() * self.dispersion, model)

    def _observed_inverse(self) -> Array:
        fitted = self._fitted
        rows = self._sample.rows.derive(Chunk.select, fitted.kept)
        expected = estimate_at(rows, self.family, fitted.coefficients, fitted.kept, self.iter, self.converged).factor
        # In the coordinates that whiten the expected information, the observed one is well conditioned.
        whitener = expected.inverse_root()
        observed, point = GlmLikelihood(self.family, observed=True), fitted.coefficients
        if expected.conditioned(1e-6):
            information = whitener.T @ rows.total(run_pass, observed, point).information @ whitener
        else:
            whitened = rows.derive(mixed, [Mixing(np.arange(len(point)), whitener)])
            information = whitened.total(run_pass, observed, expected.root @ point).information
        factor = cholesky(information)
        if factor is None:
            raise FitError('The observed information is not positive definite. Use information="expected".')
        return whitener @ factor.inverse() @ whitener.T

    def residuals(self, type: str = "deviance") -> Any:
        """Residuals of the type "deviance", "pearson", "working", "response" or "partial".

        Partial residuals are a DataFrame: the working residuals plus each term's centred contribution.
        """
        type = one_of(type, ("deviance", "pearson", "working", "response", "partial"), "type")
        if type == "partial":
            return prediction.partial_residuals(self)
        return self._sample.per_row(self._fitted.residuals, type)

    def predict(
        self,
        newdata: Any = None,
        type: str = "link",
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
        type : {"link", "response", "terms"}
            "terms" gives a column for each term, centred as in R, with the constant in ``attrs["constant"]``.
        se_fit : bool
            Return a DataFrame with ``fit`` and ``se_fit``.
        interval : {None, "confidence"}
            Add ``lwr`` and ``upr``. They are found on the link scale, with the summary's z or t quantile.
        level : float
        offset : array or expression, optional
            The offset of the new rows, if the fit's ``offset`` was an array.

        Examples
        --------
        >>> fit = rglm.glm("breaks ~ wool", rglm.datasets.load("warpbreaks"), "poisson")
        >>> fit.predict({"wool": ["B"]}, type="response", se_fit=True).round(3)
              fit  se_fit
        0  25.259   0.967
        """
        return prediction.predict(self, newdata, type, se_fit, interval, level, offset)

    def summary(self, vcov: Any = None, *, dispersion: float | None = None, correlation: bool = False) -> Summary:
        """The summary that R prints. Its ``coefficients`` hold the table of estimates.

        Parameters
        ----------
        vcov : matrix or function of the fit, optional
            Another covariance for the standard errors, such as `sandwich`.
        correlation : bool
            Also show the correlations of the estimates, and keep them in the summary's ``correlation``.
        dispersion : float, optional
            A known dispersion in place of the fit's. The tests are then z tests, as in R.
        """
        return text.summary(self, vcov, dispersion, correlation)

    def glance(self) -> pd.DataFrame:
        table = super().glance()
        return table.assign(**text.variance_explained(self)) if self.family.family == "gaussian" else table

    glance.__doc__ = Model.glance.__doc__

    def _printed(self) -> Report:
        return text.printed(self)

    def _closing_lines(self) -> list[str]:
        """The end of the summary."""
        if self._settings.firth:
            estimator = "Type of estimator: AS_mean (mean bias-reducing adjusted score equations)"
            return [estimator, f"Number of Newton iterations: {self.iter}", ""]
        return [f"Number of {'Newton' if self._settings.newton else 'Fisher Scoring'} iterations: {self.iter}", ""]
