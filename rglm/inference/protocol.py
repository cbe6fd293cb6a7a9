"""What inference may ask of a fitted model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.cholesky import Cholesky
from rglm.engine.fitted import Fitted, FittedGlm
from rglm.engine.rows import Chunk
from rglm.errors import RglmError, RglmWarning
from rglm.report import format_number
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


class Fit(Protocol):
    """What a model supplies. `rglm.models.base.Model` gives the defaults, which suit any maximum-likelihood fit.

    The members with an underscore are rglm's own, and no part of the public interface.
    """

    _sample: Sample  # the rows, the blueprint, and the way to other designs on the same rows
    converged: bool
    notes: list[str]

    # The estimates, and what they say about any rows: predictions with their gradients, and the distribution.
    @property
    def _fitted(self) -> Fitted: ...
    @property
    def _names(self) -> list[str]: ...  # of all columns, aliased or not
    @property
    def _covariance(self) -> Array: ...  # of the kept coefficients; not to be written to
    def _covariance_root(self) -> Array | None: ...  # an L with LL' that matrix, where the matrix has too few digits
    def _drawing_dispersion(self, function: str) -> float: ...  # for "simulate" or "qresiduals"
    def _row_log_likelihoods(self, chunk: Chunk) -> Array: ...

    # Scores and the inverse information, at a dispersion of 1.
    def _estimating_equations(self, function: str) -> Fitted: ...
    def _inverse_information(self) -> Array: ...
    def _sandwich_scales(self) -> tuple[float, float]: ...  # the sandwich package's n and dispersion, which cancel
    @property
    def _hat(self) -> HatMatrix | None: ...

    # Refits, which warn of nothing. ``start`` covers all the sample's columns, and is only a hint.
    def _refit(self, sample: Sample, start: Array | None = None) -> Fit: ...
    def _problems(self) -> dict[type[RglmWarning], str]: ...  # the warnings that a refit has held back
    def _profiler(self) -> Profiler: ...

    # R's conventions.
    @property
    def _name(self) -> str: ...  # for messages
    @property
    def _test_df(self) -> float: ...  # of the summary's t tests; infinite for z tests
    @property
    def _conventions(self) -> Conventions: ...
    @property
    def _comparison(self) -> Comparison: ...
    @property
    def _averaging(self) -> Averaging: ...
    def _table_figures(self) -> dict[str, float]: ...  # what `modelsummary` shows besides the likelihood

    @property
    def formula(self) -> str: ...
    @property
    def rank(self) -> int: ...
    @property
    def dispersion(self) -> float: ...
    @property
    def null_deviance(self) -> float: ...
    @property
    def df_null(self) -> int: ...
    @property
    def y(self) -> pd.Series: ...
    def coef(self, model: str = "full") -> pd.Series: ...
    def logLik(self) -> LogLik: ...
    def AIC(self, k: float = 2) -> float: ...
    def BIC(self) -> float: ...
    def deviance(self) -> float: ...
    def nobs(self) -> int: ...
    def df_residual(self) -> int: ...
    def confint(self, parm: Any = None, level: float = 0.95) -> pd.DataFrame: ...
    def tidy(self, conf_int: bool = False, *, conf_level: float = 0.95, vcov: Any = None) -> pd.DataFrame: ...
    def predict(
        self, newdata: Any, type: str, *, se_fit: bool = ..., interval: Any = ..., level: float = ..., offset: Any = ...
    ) -> Any: ...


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


def kept_names(fit: Fit) -> list[str]:
    return [name for name, kept in zip(fit._names, fit._fitted.kept, strict=True) if kept]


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
