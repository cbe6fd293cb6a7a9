"""What inference may ask of a fitted model."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.errors import RglmError, RglmWarning

GLM_KINDS = ("glm", "negbin", "firth", "logistf")
TWO_PART_KINDS = ("hurdle", "zeroinfl")


class Fit(Protocol):
    """A fitted model. The members with an underscore are rglm's own, and no part of the public interface.

    Attributes
    ----------
    _sample : rglm.models.sample.Sample
        The rows, the blueprint, and the way to other designs on the same rows.
    _fitted : rglm.engine.fitted.Fitted
        The estimates, with their per-row functions. A `FittedGlm` for `GLM_KINDS`, else a `FittedTwoPart`.
    _factor : rglm.engine.factor.Factor
        For `GLM_KINDS` only: the factor of X'WX over the kept columns.
    _drops_from_formula : bool
        Whether ``drop1`` refits the formula without the term, which may recode the other terms. That is R's rule for
        every model but a GLM, which only loses the term's columns.
    """

    _sample: Any
    _fitted: Any
    _factor: Any
    _drops_from_formula: bool
    converged: bool

    @property
    def _kind(self) -> str:
        """One of `GLM_KINDS` or `TWO_PART_KINDS`."""

    @property
    def _names(self) -> list[str]:
        """The names of all columns, aliased or not."""

    @property
    def _covariance(self) -> Array:
        """The covariance of the kept coefficients. Not to be written to."""

    @property
    def _test_df(self) -> float:
        """The degrees of freedom of the summary's t tests; infinite for z tests."""

    def _refit(self, sample: Any, start: Array | None = None) -> Fit:
        """The same kind of model, with the same settings, on another sample. It warns of nothing.

        ``start`` covers all the sample's columns, and is only a hint.
        """

    def _problems(self) -> dict[type[RglmWarning], str]:
        """The warnings that a refit has held back: that it is unconverged, separated or on a boundary."""

    @property
    def family(self) -> Any: ...

    @property
    def formula(self) -> str: ...

    @property
    def rank(self) -> int: ...

    @property
    def dispersion(self) -> float: ...

    def coef(self, model: str = "full") -> pd.Series: ...

    def logLik(self) -> Any: ...

    def deviance(self) -> float: ...

    def nobs(self) -> int: ...

    def df_residual(self) -> int: ...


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
