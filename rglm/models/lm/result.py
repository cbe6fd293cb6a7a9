"""A fitted linear model."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.bordered.information import BorderedFactor
from rglm.engine.rows import Chunk
from rglm.errors import one_of
from rglm.inference.comparison.comparable import leading_anova
from rglm.inference.comparison.rules import Comparison
from rglm.inference.covariance.coeftest import coefci
from rglm.inference.diagnostics import influence
from rglm.inference.protocol import Conventions, LogLik
from rglm.models.glm.result import GlmFit
from rglm.models.lm import prediction, text
from rglm.models.lm.anova import anova
from rglm.models.lm.comparison import LmComparison
from rglm.models.summary import Summary
from rglm.report import Report, Table
from rglm.samples.sample import Sample

_CONVENTIONS = Conventions("profile", "response", "F", "F", "F", hypothesis_test="F", cluster_type="HC1")


def _log_weights(chunk: Chunk) -> float:
    if chunk.prior is None:
        return 0.0
    return float(np.log(np.where(chunk.prior > 0, chunk.prior, 1.0)) @ chunk.filled(chunk.freq))


def _weight_range(chunk: Chunk) -> list[float]:
    return [] if chunk.prior is None or not chunk.n_rows else [chunk.prior.min(), chunk.prior.max()]


class LmFit(GlmFit):
    """The result of `lm`. Its tests and intervals are t and F."""

    _record_module = "rglm.models.lm.record"

    @property
    def _name(self) -> str:
        return "lm"

    @property
    def _conventions(self) -> Conventions:
        return _CONVENTIONS

    @property
    def _comparison(self) -> Comparison:
        return LmComparison(self)

    @property
    def _variances(self) -> Array:
        text.warn_if_perfect(self)
        return super()._variances

    def _sandwich_scales(self) -> tuple[float, float]:
        return self.nobs(), 1.0

    def _table_figures(self) -> dict[str, float]:
        figures = text.variance_explained(self)
        return {"R2": figures["r_squared"], "R2 Adj.": figures["adj_r_squared"]}

    def _described(self) -> dict[str, Any]:
        figures = text.variance_explained(self)
        return {name: figures[name] for name in ("sigma", "r_squared", "adj_r_squared")} | {"deviance": self.deviance()}

    def _note_problems(self) -> None:
        """Least squares always reaches its optimum."""

    def _refit(self, sample: Sample, start: Array | None = None) -> LmFit:
        return LmFit(sample, self._call, self._settings, self._settings.estimate(sample.rows))

    def _printed(self) -> Report:
        return text.printed(self)

    @cached_property
    def _log_likelihood(self) -> LogLik:
        n = self.nobs()
        log_variance = math.log(self.deviance() / n) if self.deviance() and self.df_residual() else -math.inf
        value = self._sample.rows.total(_log_weights) - n * (math.log(2 * math.pi) + 1 + log_variance)
        return LogLik(value / 2, self.rank + 1, n)

    @property
    def _column_squares(self) -> Array:
        """What each kept column takes from the residual sum of squares, after the columns before it."""
        return (self._factor.root @ self._fitted.coefficients) ** 2

    def _fitted_squares(self, *, about_mean: bool) -> float:
        """The sum of `_column_squares`; ``about_mean`` leaves out the intercept's."""
        factor, coefficients = self._factor, self._fitted.coefficients.copy()
        if not isinstance(factor, BorderedFactor):
            return float(self._column_squares[int(about_mean) :].sum())
        if about_mean:
            sums = factor.information().dot(1.0 * (np.arange(self.rank) == 0))
            coefficients[0] = -(sums[1:] @ coefficients[1:]) / sums[0]
        return factor.squared_length(coefficients)

    @cached_property
    def _explained_squares(self) -> float:
        return text.explained_squares(self)

    @cached_property
    def _shown_residuals(self) -> pd.Series:
        return text.shown_residuals(self)

    @cached_property
    def _is_weighted(self) -> bool:
        return any(self._sample.rows.collect(_weight_range))

    @cached_property
    def _weights_vary(self) -> bool:
        return len({end for ends in self._sample.rows.collect(_weight_range) for end in ends}) > 1

    def confint(self, parm: Any = None, level: float = 0.95, method: str | None = None) -> pd.DataFrame:
        """Student's t intervals for the coefficients; NaN for an aliased column.

        Parameters
        ----------
        parm : names or 0-based positions, optional
        level : float
        method : {"profile", "wald"}, optional
            The profile interval of a linear model is the t interval. "wald" is R's ``confint.default``, with z.

        Examples
        --------
        >>> rglm.lm("mpg ~ wt", rglm.datasets.load("mtcars")).confint("wt").round(4)
             2.5 %  97.5 %
        wt -6.4863 -4.2026
        """
        is_wald = method is not None and one_of(method, ("profile", "wald"), "method") == "wald"
        return coefci(self, parm=parm, level=level, df=math.inf if is_wald else None)

    def residuals(self, type: str = "working") -> Any:
        """The response less the fit ("working" or "response"), or that times √weight ("deviance" or "pearson").

        "partial" gives a DataFrame: the residuals plus each term's centred contribution.
        """
        return super().residuals(type)

    def rstandard(self, type: str = "sd.1") -> pd.Series:
        """The weighted residuals over σ √(1 - h) for the leverage h or, for "predictive", over 1 - h."""
        if one_of(type, ("sd.1", "predictive", "deviance", "pearson"), "type") == "predictive":
            return influence.measure(self, "predictive_residuals")
        return super().rstandard()

    def predict(
        self,
        newdata: Any = None,
        type: str = "response",
        *,
        se_fit: bool = False,
        interval: str | None = None,
        level: float = 0.95,
        offset: Any = None,
        terms: Any = None,
        weights: Any = None,
        pred_var: Any = None,
    ) -> Any:
        """Predict for the fitted rows or for new ones. A new row with a missing value gives NaN.

        Parameters
        ----------
        newdata : data, optional
        type : {"response", "terms"}
            "terms" gives a column for each term, centred as in R, with the constant in ``attrs["constant"]``.
        se_fit : bool
            Return a DataFrame with ``fit`` and ``se_fit``. Its ``attrs`` hold ``df`` and ``residual_scale``.
        interval : {None, "confidence", "prediction"}
            Add ``lwr`` and ``upr``, for the mean or for a new response.
        level : float
        offset : array or expression, optional
            The offset of the new rows, if the fit's ``offset`` was an array.
        terms : labels of terms, optional
            Which to give for the type "terms".
        weights, pred_var : number, expression or array, optional
            A new response has the variance ``pred_var``, which is σ² / ``weights``. By default the fitted rows have
            their own weights, and new rows have 1.

        Examples
        --------
        >>> rglm.lm("mpg ~ wt", rglm.datasets.load("mtcars")).predict({"wt": [3]}, interval="prediction").round(2)
             fit    lwr    upr
        0  21.25  14.93  27.57
        """
        return prediction.predict(self, newdata, type, se_fit, interval, level, offset, terms, weights, pred_var)

    def summary(self, vcov: Any = None, *, correlation: bool = False) -> Summary:  # type: ignore[override]
        """The summary that R prints, with ``coefficients``, ``sigma``, ``r_squared``, ``adj_r_squared``,
        ``fstatistic``, ``df``, ``aliased`` and ``cov_unscaled``.

        Parameters
        ----------
        vcov : matrix or function of the fit, optional
            Another covariance for the standard errors and the F test, such as `vcovHC`.
        correlation : bool
            Add the correlations of the estimates, as ``correlation``.
        """
        return text.summary(self, vcov, correlation)

    def anova(self, *others: Any, test: Any = None, scale: float = 0) -> Table:  # type: ignore[override]
        """The analysis of variance: of the terms added in order, or of several models fitted to the same rows.

        Parameters
        ----------
        test : {"F", "Chisq", "Cp", "none"}, optional
            For several models; the default is "F".
        scale : float
            For several models, σ²; 0 takes the estimate of the largest.

        Examples
        --------
        >>> rglm.lm("mpg ~ wt + hp", rglm.datasets.load("mtcars")).anova()["Sum Sq"].round(2).to_dict()
        {'wt': 847.73, 'hp': 83.27, 'Residuals': 195.05}
        """
        if leading_anova(others) is not None:
            return super().anova(*others, test=test, dispersion=scale or None)
        return anova([self, *others], test, scale)

    def glance(self) -> pd.DataFrame:
        """One row with the figures of the summary, ``logLik``, ``AIC``, ``BIC``, ``deviance`` and the counts."""
        row = text.variance_explained(self) | {"logLik": float(self.logLik()), "AIC": self.AIC(), "BIC": self.BIC()}
        row |= {"deviance": self.deviance(), "df_residual": self.df_residual(), "nobs": self.nobs()}
        return pd.DataFrame([row])

    def augment(  # type: ignore[override]
        self,
        data: Any = None,
        newdata: Any = None,
        *,
        se_fit: bool = False,
        interval: str | None = None,
        conf_level: float = 0.95,
    ) -> pd.DataFrame:
        """The model's data with ``_fitted``, ``_resid``, ``_hat``, ``_sigma``, ``_cooksd`` and ``_std_resid``.

        New data get ``_fitted``, and ``_resid`` if they hold the response. ``se_fit`` adds ``_se_fit``, and the
        ``interval`` "confidence" or "prediction" adds ``_lower`` and ``_upper``.
        """
        return prediction.augment(self, data, newdata, se_fit, interval, conf_level)

    def plot(self, which: Any = None, *, id_n: int = 3, ax: Any = None) -> Any:
        """Draw the diagnostic panels of R's ``plot(fit)``, and return the figure.

        ``which`` chooses among 1: residuals against the fit, 2: a normal Q-Q plot, 3: scale-location, 4: Cook's
        distances, 5: residuals against leverage, and 6: Cook's distances against leverage. The default is 1, 2, 3
        and 5. The ``id_n`` most extreme rows are labelled.
        """
        from rglm.inference.diagnostics.panels import plot_diagnostics
        from rglm.models.lm.panels import LinearDiagnostics

        return plot_diagnostics(self, which, id_n, ax, LinearDiagnostics)
