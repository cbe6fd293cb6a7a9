"""The analysis of variance of one linear model's terms in order, or of several models."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from rglm.errors import RglmError, one_of
from rglm.inference.checks import check_positive
from rglm.inference.comparison.anova import successive_falls
from rglm.inference.comparison.comparable import (
    check_same_rows,
    formula_text,
    model_lines,
    response_text,
    warn_unless_nested,
)
from rglm.inference.comparison.tables import table_of_tests
from rglm.inference.p_values import chi_square_p, divided, f_p
from rglm.models.lm.text import warn_if_exact
from rglm.report import Table

if TYPE_CHECKING:
    from rglm.models.lm.result import LmFit

_TITLE = "Analysis of Variance Table"


def anova(fits: Sequence[LmFit], test: Any, scale: float) -> Table:
    check_positive(scale, "scale", or_zero=True)
    test = "none" if test is False else one_of(test or "F", ("F", "Chisq", "LRT", "Cp", "none"), "test")
    if len(fits) > 1:
        return _several(fits, test, scale)
    if test != "F" or scale:
        raise RglmError("The terms of one linear model get F tests. Other tests, and scale=, compare several models.")
    return _terms_in_order(fits[0])


def _terms_in_order(fit: LmFit) -> Table:
    """As in R, a term whose columns are all aliased has no row."""
    warn_if_exact(fit)
    labels, assign = fit._sample.terms
    numbers = assign[fit._fitted.kept]
    present = np.unique(numbers[numbers > 0])
    df = np.append(np.bincount(numbers)[present], fit.df_residual())
    squares = np.append(np.bincount(numbers, fit._column_squares)[present], fit.deviance())
    means = divided(squares, df)
    ratios = np.append(divided(means[:-1], means[-1]), np.nan)
    columns = {"Df": df, "Sum Sq": squares, "Mean Sq": means, "F value": ratios, "Pr(>F)": f_p(ratios, df, df[-1])}
    index = [*(labels[number - 1] for number in present), "Residuals"]
    heading = [_TITLE, "", f"Response: {response_text(fit)}"]
    return table_of_tests(columns, index, np.arange(len(df)) < len(present), heading=heading)


def _several(fits: Sequence[LmFit], test: str, scale: float) -> Table:
    check_same_rows(fits, "anova")
    if others := [fit._name for fit in fits if fit._name != "lm"]:
        raise RglmError(f"anova compares a linear model only with others from lm, not from {others[0]}. Use lrtest.")
    left, squares = np.array([fit.df_residual() for fit in fits]), np.array([fit.deviance() for fit in fits])
    df, falls, largest = successive_falls(left), successive_falls(squares), fits[int(left.argmin())]
    columns = {"Res.Df": left, "RSS": squares, "Df": df, "Sum of Sq": falls}
    if test != "none" and not scale:
        warn_if_exact(largest)
        scale = largest.dispersion
    if test == "Cp":
        columns["Cp"] = squares + 2 * scale * (largest.nobs() - left)
    elif test != "none":
        warn_unless_nested(fits, "anova")
        ratios = divided(falls, df * scale)
        ratios[ratios < 0] = np.nan
        if test == "F":
            columns |= {"F": ratios, "Pr(>F)": f_p(ratios, df, left.min())}
        else:
            columns["Pr(>Chi)"] = chi_square_p(ratios * np.abs(df), df)
    heading = [_TITLE, "", *model_lines([formula_text(fit) for fit in fits])]
    return table_of_tests(columns, range(1, len(fits) + 1), (np.abs(df) > 0) & (df * falls >= 0), heading=heading)
