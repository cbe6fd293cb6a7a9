"""``anova``: the analysis of deviance of one model's terms in order, or of several models."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.errors import RglmError, one_of, warn
from rglm.inference.checks import check_positive
from rglm.inference.comparable import (
    check_same_rows,
    design_is_within,
    distribution,
    formula_text,
    model_lines,
    response_text,
    warn_unless_nested,
)
from rglm.inference.p_values import chi_square_p, divided, f_p
from rglm.inference.protocol import TWO_PART_KINDS
from rglm.inference.scores import check_has_score, rao_statistic
from rglm.inference.submodels import Submodel, columns_without, submodel, terms_of
from rglm.inference.tables import table_of_tests, warn_if_saturated
from rglm.report import Matrix, Table, TestResult, format_number


def read_test(fit: Any, test: Any, choices: Sequence[str]) -> str | None:
    """The test's name, with "Chisq" as "LRT"; refused if it has no meaning for the model."""
    if test is None or test is False or test == "none":
        return None
    test = one_of(test, choices, "test").replace("Chisq", "LRT")
    if test == "Rao":
        check_has_score(fit, 'test="Rao"')
    elif test != "LRT" and fit._kind in (*TWO_PART_KINDS, "logistf"):
        raise RglmError(f'test="{test}" needs a residual deviance, and {fit._kind} has none. Use test="Chisq".')
    return test


def anova(fits: Sequence[Any], test: Any, dispersion: float | None) -> Any:
    check_same_rows(fits, "anova")
    fit = fits[0]
    if dispersion is not None:
        check_positive(dispersion, "dispersion")
        if fit._kind not in ("glm", "firth"):
            raise RglmError(f"A {fit._kind} fit has no dispersion to set. Leave out dispersion=.")
    for other in fits[1:]:
        if other._kind != fit._kind or distribution(other)[:2] != distribution(fit)[:2]:
            raise RglmError(
                "anova compares deviances, and those of different families or fitters are on different scales. "
                "Use lrtest for nested models, or else AIC or vuong."
            )
    is_default = test is None and fit._kind not in ("glm", "firth")
    test = read_test(fit, "LRT" if is_default else test, ("Chisq", "LRT", "Rao", "F", "Cp"))
    if len(fits) == 1:
        return _sequential(fit, test, dispersion)
    if fit._kind == "logistf":
        return _penalised(fits)
    if test not in (None, "Cp"):
        warn_unless_nested(fits, "anova")
    if fit._kind == "negbin":
        if test != "LRT":
            raise RglmError('Fits of glm_nb each have their own theta, so only test="Chisq" compares them.')
        return _negbin_table(fits)
    return _several(fits, test, dispersion)


def _changes(values: Any) -> Array:
    """The fall from each value to the next, beside the later one."""
    return np.append(np.nan, 0.0 - np.diff(np.asarray(values, dtype=float)))


def _sequential(fit: Any, test: str | None, dispersion: float | None) -> Table:
    terms = terms_of(fit._sample)
    if fit._kind == "negbin":
        warn("The tests hold theta at the full model's estimate. anova(small, big) estimates it for each model.")
    masks = [columns_without(fit, terms[count:]) for count in range(len(terms) + 1)]
    places = [f"up to {term.name}" for term in terms]
    models = [
        submodel(fit, keep, place, r_steps=test == "Rao")
        for keep, place in zip(masks, ["of the null model", *places], strict=True)
    ]
    deviances, residual_df = [model.deviance for model in models], [model.df_residual for model in models]
    df = _changes(residual_df)
    falls = np.where(df == 0, 0.0, np.maximum(_changes(deviances), 0))
    index = ["NULL", *(term.name for term in terms)]
    columns: dict[str, Any]
    if fit._kind == "logistf":
        columns = {"Df": df, "Chisq": falls, "Pr(>Chi)": chi_square_p(falls, df)}
        title, model = "Penalised likelihood ratio tests", "logistf, with the penalty of the full model"
    else:
        columns = {"Df": df, "Deviance": falls, "Resid. Df": residual_df, "Resid. Dev": deviances}
        if test == "Rao":
            pairs = zip(models, masks[1:], strict=False)
            scores = [rao_statistic(small.fit, fit._sample.with_columns(keep)) for small, keep in pairs]
            columns["Rao"] = np.where(df == 0, 0.0, [np.nan, *scores])
        columns |= _test_columns(columns, fit, test, dispersion)
        title, model = "Analysis of Deviance Table", f"{fit.family.family}, link: {fit.family.link.name}"
        if fit._kind in TWO_PART_KINDS:
            model = f"{fit._kind}, {fit.dist}; the deviance is -2 log-likelihood"
    heading = [title, "", f"Model: {model}", "", f"Response: {response_text(fit)}", ""]
    heading += ["Terms added sequentially (first to last)", "", ""]
    return table_of_tests(columns, index, df > 0, heading=heading)


def _test_columns(columns: dict[str, Any], largest: Any, test: str | None, dispersion: float | None) -> dict[str, Any]:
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


def _several(fits: Sequence[Any], test: str | None, dispersion: float | None) -> Table:
    deviances, residual_df = [fit.deviance() for fit in fits], [fit.df_residual() for fit in fits]
    columns: dict[str, Any] = {"Resid. Df": residual_df, "Resid. Dev": deviances}
    columns |= {"Df": _changes(residual_df), "Deviance": _changes(deviances)}
    if test == "Rao":
        columns["Rao"] = [math.nan] + [
            rao_statistic(a, b._sample) if a.df_residual() > b.df_residual() else -rao_statistic(b, a._sample)
            for a, b in pairwise(fits)
        ]
    columns |= _test_columns(columns, fits[int(np.argmin(residual_df))], test, dispersion)
    heading = ["Analysis of Deviance Table", "", *model_lines([formula_text(fit) for fit in fits])]
    # As in R, a larger model that fits worse has a blank for its test.
    tested = (np.abs(columns["Df"]) > 0) & ~(columns["Df"] * columns["Deviance"] < 0)
    return table_of_tests(columns, range(1, len(fits) + 1), tested, heading=heading)


def _negbin_table(fits: Sequence[Any]) -> Table:
    fits = sorted(fits, key=lambda fit: -fit.df_residual())
    residual_df, doubled = [fit.df_residual() for fit in fits], [fit.twologlik for fit in fits]
    df, ratios = _changes(residual_df), -_changes(doubled)
    columns = {
        "Model": [fit._sample.blueprint.formula.parts[0].text for fit in fits],
        "theta": [fit.theta for fit in fits],
        "Resid. df": residual_df,
        "   2 x log-lik.": doubled,
        "Test": ["", *(f"{number} vs {number + 1}" for number in range(1, len(fits)))],
        "   df": df,
        "LR stat.": ratios,
        "Pr(Chi)": chi_square_p(np.maximum(ratios, 0), df),
    }
    heading = ["Likelihood ratio tests of Negative Binomial Models", "", f"Response: {response_text(fits[0])}"]
    return Table(columns, range(1, len(fits) + 1), heading=heading, layout="plain", na_print="")


def under_one_penalty(fits: Sequence[Any], function: str) -> tuple[Any, list[Submodel]]:
    """The largest of some logistf fits, and each fit as a restriction of it."""
    largest = max(fits, key=lambda fit: (fit.rank, len(fit._names)))
    for number, fit in enumerate(fits, 1):
        is_alike = fit._kind == "logistf" == largest._kind and fit._variant == largest._variant
        if not (is_alike and set(fit._names) <= set(largest._names) and design_is_within(fit, largest)):
            raise RglmError(
                f"{function} would compare likelihoods with different penalties: model {number} is not the largest "
                "model with some coefficients held at 0. Compare nested fits of one fitter, with the same coding."
            )
    masks = [np.isin(largest._names, fit._names) for fit in fits]
    return largest, [submodel(largest, keep, f"of model {number}") for number, keep in enumerate(masks, 1)]


def _penalised(fits: Sequence[Any]) -> TestResult:
    if len(fits) > 2:
        raise RglmError("anova compares two logistf fits. lrtest takes more, under the penalty of the largest.")
    largest, models = under_one_penalty(fits, "anova")
    smaller, restricted = (fits[1], models[1]) if largest is fits[0] else (fits[0], models[0])
    overall, statistic = 2 * (largest._restricted([]) - largest._null_value), restricted.deviance
    df = restricted.df_residual - largest.df_residual()
    p_value = float(chi_square_p(statistic, df))
    table = {"Formula": [largest.formula, smaller.formula], "ChiSquared": [overall, overall - statistic]}
    ending = f"Chi-Squared:  {format_number(statistic)}   df= {df}   P= {format_number(p_value)} "
    shown = Matrix(pd.DataFrame(table, [1, 2]), "Comparison of logistf models:")
    return TestResult(statistic, df, p_value, text=[shown, "", "Method:  nested ", ending])
