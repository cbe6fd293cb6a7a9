"""A GLM as R prints and summarises it."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from rglm.errors import RglmError
from rglm.inference.checks import check_positive
from rglm.inference.coefficients import wald_table
from rglm.inference.p_values import f_p
from rglm.inference.protocol import chosen_covariance, chosen_variances
from rglm.models.summary import Summary, call_text, missing_lines, note_lines, opening_lines, with_correlation
from rglm.report import Block, Coefficients, Report, Vector, format_number, format_numbers, signif

if TYPE_CHECKING:
    from rglm.models.glm.result import GlmFit


def printed(fit: GlmFit) -> Report:
    blocks: list[Block | str] = ["", f"Call:  {call_text(fit)}", "", *note_lines(fit)]
    blocks += [Vector(fit.coef(), "Coefficients:", digits=4, gap=2)] if fit._names else ["No coefficients", ""]
    null, residual = (format_number(signif(value, 4), na="NaN") for value in (fit.null_deviance, fit.deviance()))
    aic = format_number(signif(fit.AIC(), 4))
    degrees = f"Degrees of Freedom: {fit.df_null} Total (i.e. Null);  {fit.df_residual()} Residual"
    deviances = [f"Null Deviance:\t    {null} ", f"Residual Deviance: {residual} \tAIC: {aic}"]
    return Report([*blocks, "", degrees, *missing_lines(fit), *deviances])


def summary(fit: GlmFit, vcov: Any, dispersion: float | None, correlation: bool) -> Summary:
    if dispersion is None:
        dispersion, df = fit.dispersion, fit._test_df
        covariance = chosen_covariance(fit, vcov) if correlation else chosen_variances(fit, vcov)
    elif vcov is None:
        check_positive(dispersion, "dispersion")
        df, covariance = math.inf, dispersion * (fit._factor.inverse() if correlation else fit._factor.variances())
    else:
        raise RglmError("vcov and dispersion each set the standard errors. Give only one of them.")
    table = wald_table(fit, covariance, df)
    aliased = len(table) - fit.rank
    title = "Coefficients:" + (f" ({aliased} not defined because of singularities)" if aliased else "")
    deviances = format_numbers([fit.null_deviance, fit.deviance()], 5, na="NaN")
    width = len(str(max(fit.df_null, fit.df_residual())))
    closing = fit._closing_lines()
    first_gap = closing.index("") + 1  # R puts the correlations here, above θ
    blocks: list[Block | str] = [
        *opening_lines(fit, vcov, width=60),
        Coefficients(table, title, digits=4) if len(table) else "No Coefficients",
        "",
        f"(Dispersion parameter for {fit.family.family} family taken to be {format_number(dispersion, na='NaN')})",
        "",
        f"    Null deviance: {deviances[0]}  on {fit.df_null:{width}}  degrees of freedom",
        f"Residual deviance: {deviances[1]}  on {fit.df_residual():{width}}  degrees of freedom",
        *missing_lines(fit),
        f"AIC: {' ' * fit._settings.firth}{format_number(fit.AIC(), 5)}",  # brglm2 sets two blanks
        "",
        *closing[:first_gap],
    ]
    figures = Summary(
        blocks,
        table[fit._fitted.kept],
        aliased=table["Estimate"].isna().rename(None),
        dispersion=dispersion,
        deviance=fit.deviance(),
        null_deviance=fit.null_deviance,
        df_residual=fit.df_residual(),
        df_null=fit.df_null,
        aic=fit.AIC(),
        iter=fit.iter,
    )
    return with_correlation(figures, fit, covariance, correlation, closing=closing[first_gap:])


def variance_explained(fit: GlmFit) -> dict[str, float]:
    """What broom adds for a linear model."""
    df, left = fit.df_null - fit.df_residual(), fit.df_residual()
    with np.errstate(all="ignore"):
        unexplained = np.float64(fit.deviance()) / fit.null_deviance if df else np.float64(1)
        statistic = (1 / unexplained - 1) * left / df if df and left else math.nan
    return {
        "r_squared": 1 - unexplained,
        "adj_r_squared": 1 - unexplained * fit.df_null / left if left else math.nan,
        "sigma": math.sqrt(max(fit.deviance(), 0) / left) if left else math.nan,
        "statistic": statistic,
        "p_value": float(f_p(statistic, df, left)),
        "df": df or math.nan,
    }
