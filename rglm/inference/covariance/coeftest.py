"""Wald tests and intervals for each coefficient on any covariance, as in R's lmtest."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.errors import RglmError, check_level
from rglm.inference.checks import check_fit
from rglm.inference.coefficients import chosen_columns, critical_value, percent_labels, wald_table
from rglm.inference.protocol import Fit, chosen_variances
from rglm.report import Table


def _degrees(fit: Fit, df: float | None) -> float:
    if df is None:
        df = fit.df_residual() if fit._conventions.coeftest_uses_t else math.inf
    elif not isinstance(df, numbers.Real) or not float(df) >= 0:
        raise RglmError(f"df must be a number of 0 or more, not {df!r}.")
    return float(df) if df > 0 else math.inf


def _table(fit: Fit, vcov: Any, options: dict[str, Any], df: float) -> tuple[pd.DataFrame, Array]:
    """The tests of all columns, and which to show: as in R, those that the covariance has."""
    if options and not callable(vcov):
        raise RglmError(f"Unknown option {next(iter(options))!r}. Further options go to a function given as vcov=.")
    given, kept = vcov(fit, **options) if callable(vcov) else vcov, fit._fitted.kept
    table = wald_table(fit, chosen_variances(fit, given), df)
    return table, kept | (fit._conventions.vcov_lists_aliased if given is None else len(given) == len(kept))


def coeftest(fit: Fit, vcov: Any = None, df: float | None = None, **options: Any) -> Table:
    """A Wald test of each coefficient.

    Parameters
    ----------
    fit : fitted model
    vcov : matrix or function of the fit, optional
    df : float, optional
        For t tests; 0 or infinity gives z tests. As in lmtest, the default is z for every GLM, and the residual
        degrees of freedom for other models.
    **options
        Passed to the function ``vcov``.

    Examples
    --------
    >>> fit = rglm.glm("breaks ~ wool", rglm.datasets.load("warpbreaks"), "poisson")
    >>> coeftest(fit, vcov=rglm.vcovHC, type="HC1")["Std. Error"].round(4).tolist()
    [0.0983, 0.1212]
    """
    df = _degrees(check_fit(fit, "coeftest"), df)
    table, shown = _table(fit, vcov, options, df)
    heading = ["", f"{'z' if math.isinf(df) else 't'} test of coefficients:", ""]
    return Table(table[shown], heading=heading, footer=[""], layout="coefficients")


def coefci(
    fit: Fit, vcov: Any = None, *, parm: Any = None, level: float = 0.95, df: float | None = None, **options: Any
) -> pd.DataFrame:
    """The Wald intervals that go with `coeftest`. ``parm`` holds names, or positions from 0.

    Examples
    --------
    >>> fit = rglm.glm("breaks ~ wool", rglm.datasets.load("warpbreaks"), "poisson")
    >>> coefci(fit, vcov=rglm.sandwich, parm="woolB").round(3)
           2.5 %  97.5 %
    woolB -0.439   0.027
    """
    quantile = critical_value(check_level(level), _degrees(check_fit(fit, "coefci"), df))
    tests, shown = _table(fit, vcov, options, math.inf)
    with np.errstate(invalid="ignore"):
        limits = tests[["Estimate"]].to_numpy() + quantile * tests[["Std. Error"]].to_numpy() * [-1, 1]
    table = pd.DataFrame(limits, fit._names, percent_labels(level))
    return table[shown] if parm is None else table.iloc[chosen_columns(fit, parm)]
