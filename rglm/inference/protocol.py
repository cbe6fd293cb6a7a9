"""What inference may ask of a fitted model."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.cholesky import Cholesky
from rglm.engine.fitted import Fitted, FittedGlm
from rglm.engine.rows import Chunk, Rows
from rglm.errors import RglmError, RglmWarning
from rglm.report import format_number
from rglm.samples.call import Call
from rglm.samples.sample import Sample

if TYPE_CHECKING:
    from rglm.inference.comparison.rules import Comparison
    from rglm.inference.effects.averaging import Averaging
    from rglm.inference.intervals.profilers import Profiler


class LogLik(float):
    """A log-likelihood: a float with the attributes ``df`` and ``nobs``."""

    df: int
    nobs: int

    def __new__(cls, value: float, df: int = 0, nobs: int = 0) -> LogLik:
        self = super().__new__(cls, value)
        self.df, self.nobs = df, nobs
        return self

    def __repr__(self) -> str:
        return f"'log Lik.' {format_number(self)} (df={self.df})"


class HatMatrix(NamedTuple):
    """What only a model that is solved by weighted least squares has. ``factor`` is that of X'WX."""

    fitted: FittedGlm
    factor: Cholesky


def response_values(chunk: Chunk) -> Array:
    return chunk.y


def _largest_value(chunk: Chunk) -> float:
    return float(chunk.y.max(initial=-math.inf))


class Fit(ABC):
    """What a model supplies, with the defaults of a maximum-likelihood fit. `rglm.models.base.Model` builds on it.

    The members with an underscore are rglm's own, and no part of the public interface.
    """

    _sample: Sample  # the rows, the blueprint, and the way to other designs on the same rows
    _call: Call
    _fitted: Fitted  # the estimates, and what they say about any rows
    converged: bool
    notes: list[str]

    @property
    @abstractmethod
    def _covariance(self) -> Array:
        """Of the kept coefficients; not to be written to."""

    @property
    @abstractmethod
    def _log_likelihood(self) -> LogLik: ...

    @abstractmethod
    def _refit(self, sample: Sample, start: Array | None = None) -> Fit:
        """It warns of nothing. ``start`` covers all the sample's columns, and is only a hint."""

    @abstractmethod
    def _problems(self) -> dict[type[RglmWarning], str]:
        """The warnings that a refit has held back."""

    @abstractmethod
    def _profiler(self) -> Profiler: ...

    @property
    @abstractmethod
    def _comparison(self) -> Comparison: ...

    @property
    @abstractmethod
    def _averaging(self) -> Averaging: ...

    @property
    @abstractmethod
    def null_deviance(self) -> float: ...

    @property
    @abstractmethod
    def df_null(self) -> int: ...

    @abstractmethod
    def deviance(self) -> float: ...

    @abstractmethod
    def coef(self, model: str = "full") -> pd.Series: ...

    @abstractmethod
    def confint(self, parm: Any = None, level: float = 0.95, method: str | None = None) -> pd.DataFrame: ...

    @abstractmethod
    def tidy(self, conf_int: bool = False, *, conf_level: float = 0.95, vcov: Any = None) -> pd.DataFrame: ...

    @abstractmethod
    def predict(
        self, newdata: Any, type: str, *, se_fit: bool = ..., interval: Any = ..., level: float = ..., offset: Any = ...
    ) -> Any: ...

    @property
    def _names(self) -> list[str]:
        """Of all columns, aliased or not."""
        names = self._sample.names
        if len(names) == 1:
            return names[0]
        return [f"{part}_{name}" for part, own in zip(self._predictor_names, names, strict=True) for name in own]

    @property
    def _estimates(self) -> pd.Series:
        """One for each of `_names`. `coef` may show fewer, or lay them out as a table."""
        return pd.Series(self._fitted.spread(self._fitted.coefficients, np.nan), self._names)

    @property
    def _predictor_names(self) -> list[str]:
        return [own.name for own in self._sample.rule.linear_predictors(self._sample.blueprint)]

    @property
    def _name(self) -> str:
        return self._call.fitter.__name__

    @property
    def _conventions(self) -> Conventions:
        return Conventions()

    @property
    def _test_df(self) -> float:
        """Of the summary's t tests; infinite for z tests."""
        return math.inf

    @property
    def _hat(self) -> HatMatrix | None:
        return None

    @property
    def _largest_response(self) -> float:
        return max(self._sample.rows.collect(_largest_value))

    @property
    def _variances(self) -> Array:
        """The diagonal of `_covariance`, which a model may have without the matrix."""
        return self._covariance.diagonal()

    def _covariance_root(self) -> Array | None:
        """An L with LL' the covariance, where the matrix itself has too few digits."""
        return None

    def _drawing_dispersion(self, function: str) -> float:
        """For `simulate` or `qresiduals`."""
        return self.dispersion

    def _row_log_likelihoods(self, chunk: Chunk) -> Array:
        return self._fitted.log_density(chunk)

    def _estimating_equations(self, function: str) -> Fitted:
        self._check_independent_rows(function)
        return self._fitted

    def _inverse_information(self) -> Array:
        """At a dispersion of 1, as the scores are."""
        return self._covariance

    def _sandwich_scales(self) -> tuple[float, float]:
        """The sandwich package's n and dispersion, which cancel."""
        return self.nobs(), 1.0

    def _check_independent_rows(self, function: str) -> None:
        """Refuse a function that takes each row by itself, if the rows share random effects."""
        return

    def _conditional_rows(self) -> Rows:
        """The rows on which `_fitted` gives the fitted values: with any random effects in their offsets."""
        return self._sample.rows

    def _simulated_residuals(self, seed: Any, dispersion: float | None, nsim: int, re_form: Any) -> pd.Series | None:
        """Those of `qresiduals`, where the distribution of a row has no closed form."""
        return None

    def _residual_columns(self, type: str) -> dict[str, pd.Series]:
        """What `augment` adds to the fitted rows of a model without a hat matrix."""
        return {"_resid": self._sample.per_row(self._fitted.residuals, type)}

    def _tidy_coefficients(self, conf_int: bool, level: float, vcov: Any) -> pd.DataFrame:
        """The rows of `tidy` that belong to `_names`."""
        return self.tidy(conf_int, conf_level=level, vcov=vcov)

    def _table_figures(self) -> dict[str, float]:
        """What `modelsummary` shows besides the likelihood."""
        return {}

    @property
    def formula(self) -> str:
        """The formula, with its ``.`` spelt out."""
        if not self._sample.has_formula:
            return "y ~ " + " + ".join(["0", *self._names])
        return str(self._sample.blueprint.formula)

    @property
    def rank(self) -> int:
        """The number of coefficients that are not aliased."""
        return len(self._fitted.coefficients)

    @property
    def dispersion(self) -> float:
        """1, unless the model estimates one."""
        return 1.0

    @property
    def y(self) -> pd.Series:
        """The response as it was fitted: proportions for a binomial model."""
        return self._sample.per_row(response_values)

    def logLik(self) -> LogLik:
        """The log-likelihood, a float with ``df`` and ``nobs``. NaN for a quasi family.

        Examples
        --------
        >>> rglm.glm("breaks ~ wool", rglm.datasets.load("warpbreaks"), "poisson").logLik()
        'log Lik.' -277.9988 (df=2)
        """
        return self._log_likelihood

    def AIC(self, k: float = 2) -> float:
        """Akaike's criterion: -2 log-likelihood + k parameters."""
        return -2 * self._log_likelihood + k * self._log_likelihood.df

    def BIC(self) -> float:
        """Schwarz's criterion: `AIC` with k = log n."""
        return self.AIC(math.log(self._log_likelihood.nobs))

    def nobs(self) -> int:
        """The number of observations. Rows of weight 0 do not count, and ``freq_weights`` do."""
        return int(self._sample.counts[0])

    def df_residual(self) -> int:
        """The residual degrees of freedom."""
        return self.nobs() - self.rank


class Conventions(NamedTuple):
    """The defaults and labels in which R's functions treat models differently."""

    interval: str = "wald"  # of confint
    prediction: str = "response"
    anova_test: str | None = "LRT"
    term_test: str = "Wald"  # of Anova
    wald_test: str = "Chisq"  # of waldtest
    coeftest_uses_t: bool = True
    vcov_lists_aliased: bool = True
    lists_residual_df: bool = True  # in linearHypothesis
    summary_is_wald: bool = True
    stops_short: bool = False  # of the optimum, at a place that depends on the start
    caveat: str = ""  # below the table of modelsummary
    hypothesis_test: str = "Chisq"  # of linearHypothesis
    cluster_type: str = "HC0"  # of vcovCL


def kept_names(fit: Fit) -> list[str]:
    return [name for name, kept in zip(fit._names, fit._fitted.kept, strict=True) if kept]


def chosen_variances(fit: Fit, vcov: Any) -> Array:
    """The diagonal of `chosen_covariance`."""
    return fit._variances if vcov is None else chosen_covariance(fit, vcov).diagonal()


def chosen_covariance(fit: Fit, vcov: Any) -> Array:
    """Read a ``vcov=`` option as a covariance of the kept coefficients.

    It is None for the fit's own, a matrix with or without the aliased columns, or a function of the fit.
    """
    if vcov is None:
        return fit._covariance
    given, kept = vcov(fit) if callable(vcov) else vcov, fit._fitted.kept
    if isinstance(given, pd.DataFrame) and not isinstance(given.index, pd.RangeIndex):
        names = kept_names(fit)
        absent = [name for name in names if name not in given.index or name not in given.columns]
        if absent:
            raise RglmError(f"vcov has no row and column for {absent[0]}. Give the covariance of this same model.")
        if given.index.is_unique:
            given = given.loc[names, names]
    try:
        matrix = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise RglmError(f"vcov takes a matrix or a function of the fit, such as sandwich, not {vcov!r}.") from None
    if matrix.shape == (len(kept), len(kept)):
        return matrix[np.ix_(kept, kept)]
    if matrix.shape != (fit.rank, fit.rank):
        raise RglmError(f"vcov has the shape {matrix.shape}, but the model has {fit.rank} coefficients.")
    return matrix
