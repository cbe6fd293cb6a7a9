"""``anova``: the analysis of deviance of one model's terms in order, or of several models."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from rglm.engine.blocks import Array
from rglm.errors import RglmError, one_of, warn
from rglm.inference.checks import check_positive
from rglm.inference.comparison.comparable import (
    check_same_rows,
    formula_text,
    model_lines,
    response_text,
    warn_unless_nested,
)
from rglm.inference.comparison.dialects import STATS, Dialect
from rglm.inference.comparison.submodels import columns_without, terms_of
from rglm.inference.comparison.tables import table_of_tests, warn_if_saturated
from rglm.inference.p_values import chi_square_p, divided, f_p
from rglm.inference.protocol import Fit
from rglm.report import Table


def read_test(
    fit: Fit, test: Any, choices: Sequence[str], *, of_single_terms: bool = False, dialect: Dialect = STATS
) -> str | None:
    """The test's name, with "Chisq" as "LRT"; refused if it has no meaning for the model."""
    if test is None or test is False or test == "none":
        return None
    test = one_of(test, choices, "test").replace("Chisq", "LRT")
    if test != "LRT":
        dialect.comparison(fit).check_test(test, of_single_terms=of_single_terms)
    return test


def checked_test(fits: Sequence[Fit], test: Any, dispersion: float | None) -> str | None:
    """Check the arguments of ``anova``, and give its test."""
    check_same_rows(fits, "anova")
    fit = fits[0]
    if dispersion is not None:
        check_positive(dispersion, "dispersion")
        fit._comparison.check_dispersion_option("dispersion")
    if len({(each._name, *each._comparison.distribution[:2]) for each in fits}) > 1:
        raise RglmError(
            "anova compares deviances, and those of different families or fitters are on different scales. "
            "Use lrtest for nested models, or else AIC or vuong."
        )
    return read_test(fit, fit._conventions.anova_test if test is None else test, ("Chisq", "LRT", "Rao", "F", "Cp"))


def anova(fits: Sequence[Fit], test: Any, dispersion: float | None) -> Table:
    test = checked_test(fits, test, dispersion)
    if len(fits) == 1:
        columns = terms_in_order(fits[0], with_rao=test == "Rao")
        return sequential_table(fits[0], columns | _test_columns(columns, fits[0], test, dispersion))
    if test not in (None, "Cp"):
        warn_unless_nested(fits, "anova")
    return _several(fits, test, dispersion)


def successive_falls(values: Any) -> Array:
    """The fall from each value to the next, beside the later one."""
    return np.append(np.nan, 0.0 - np.diff(np.asarray(values, dtype=float)))


def terms_in_order(fit: Fit, *, with_rao: bool = False) -> dict[str, Any]:
    """The columns of an analysis of deviance that adds one term at a time."""
    terms, comparison = terms_of(fit._sample), fit._comparison
    masks = [columns_without(fit, terms[count:]) for count in range(len(terms) + 1)]
    places = ["of the null model", *(f"up to {term.name}" for term in terms)]
    models = [comparison.submodel(keep, place, r_steps=with_rao) for keep, place in zip(masks, places, strict=True)]
    deviances, residual_df = [model.deviance for model in models], [model.df_residual for model in models]
    df = successive_falls(residual_df)
    falls = np.where(df == 0, 0.0, np.maximum(successive_falls(deviances), 0))
    columns = {"Df": df, "Deviance": falls, "Resid. Df": residual_df, "Resid. Dev": deviances}
    if with_rao:
        pairs = zip(models, masks[1:], strict=False)
        scores = [comparison.rao(small.fit, fit._sample.with_columns(keep)) for small, keep in pairs]
        columns["Rao"] = np.where(df == 0, 0.0, [np.nan, *scores])
    return columns


def sequential_table(fit: Fit, columns: dict[str, Any], title: str = "Analysis of Deviance Table") -> Table:
    heading = [title, "", f"Model: {fit._comparison.description}", "", f"Response: {response_text(fit)}", ""]
    heading += ["Terms added sequentially (first to last)", "", ""]
    index = ["NULL", *(term.name for term in terms_of(fit._sample))]
    return table_of_tests(columns, index, columns["Df"] > 0, heading=heading)


def _test_columns(columns: dict[str, Any], largest: Fit, test: str | None, dispersion: float | None) -> dict[str, Any]:
    scale, df = largest.dispersion if dispersion is None else dispersion, columns["Df"]
    if test is None:
        return {}
    if dispersion is None:
        warn_if_saturated(largest)
    if test == "Cp":
        return {"Cp": columns["Resid. Dev"] + 2 * scale * (largest.nobs() - np.array(columns["Resid. Df"]))}
    if test != "F":
        return {
            "Pr(>Chi)": chi_square_p(divided(columns["Rao" if test == "Rao" else "Deviance"] * np.sign(df), scale), df)
        }
    df_error = largest._test_df if dispersion is None else math.inf
    if math.isinf(df_error):
        warn('An F test is for an estimated dispersion, and this one is fixed. Use test="Chisq", or a quasi family.')
    ratios = divided(columns["Deviance"], df * scale)
    ratios[ratios < 0] = np.nan
    return {"F": ratios, "Pr(>F)": f_p(ratios, df, df_error)}


def _several(fits: Sequence[Fit], test: str | None, dispersion: float | None) -> Table:
    deviances, residual_df = [fit.deviance() for fit in fits], [fit.df_residual() for fit in fits]
    columns: dict[str, Any] = {"Resid. Df": residual_df, "Resid. Dev": deviances}
    columns |= {"Df": successive_falls(residual_df), "Deviance": successive_falls(deviances)}
    if test == "Rao":
        rao = fits[0]._comparison.rao
        columns["Rao"] = [math.nan] + [
            rao(a, b._sample) if a.df_residual() > b.df_residual() else -rao(b, a._sample) for a, b in pairwise(fits)
        ]
    columns |= _test_columns(columns, fits[int(np.argmin(residual_df))], test, dispersion)
    heading = ["Analysis of Deviance Table", "", *model_lines([formula_text(fit) for fit in fits])]
    # As in R, a larger model that fits worse has a blank for its test.
    tested = (np.abs(columns["Df"]) > 0) & ~(columns["Df"] * columns["Deviance"] < 0)
    return table_of_tests(columns, range(1, len(fits) + 1), tested, heading=heading)
