"""A linear model as R prints and summarises it."""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rglm.engine.cholesky import Cholesky
from rglm.engine.fitted import FittedGlm
from rglm.engine.rows import Chunk
from rglm.errors import warn
from rglm.inference.coefficients import wald_table
from rglm.inference.comparison.tables import warn_if_saturated
from rglm.inference.covariance.combinations import Covariance
from rglm.inference.p_values import f_p
from rglm.inference.protocol import chosen_covariance
from rglm.models.summary import Summary, missing_lines, opening_lines, with_correlation
from rglm.report import (
    Block,
    Coefficients,
    Report,
    Vector,
    format_c,
    format_number,
    format_pval,
    signif,
)
from rglm.report.numbers import zapsmall

if TYPE_CHECKING:
    from rglm.models.lm.result import LmFit

# With no more residual degrees of freedom than this, R lists the residuals themselves.
_FEW_DEGREES = 5
# A residual sum of squares below this share of the fitted one is rounding error.
_ROUNDING = 1e-29


class LmSummary(Summary):
    _factor: Cholesky

    @cached_property
    def cov_unscaled(self) -> pd.DataFrame:
        """The inverse of X'WX. It is made on first use, since with many levels it may not fit in memory."""
        names = self.coefficients.index
        return pd.DataFrame(self._factor.inverse(), names, names)


def printed(fit: LmFit) -> Report:
    estimates = Vector(fit.coef(), "Coefficients:", digits=4, gap=2) if fit._names else "No coefficients"
    return Report([*opening_lines(fit, width=60), estimates, ""])


def shown_residuals(fit: LmFit) -> pd.Series:
    sample, residuals = fit._sample, fit._fitted.residuals
    if fit.df_residual() == 0:
        return pd.Series([], dtype=float)
    if fit.df_residual() <= _FEW_DEGREES and sample.in_memory and sample.chunk.freq is None:
        return sample.per_row(residuals, "pearson", pad=False).rename(index=str)
    quantiles = sample.quantiles(residuals, (0, 0.25, 0.5, 0.75, 1), "pearson")
    return pd.Series(zapsmall(quantiles, 5), ["Min", "1Q", "Median", "3Q", "Max"])


def _has_offset(chunk: Chunk) -> bool:
    return chunk.offsets[0] is not None


def _fitted_moment(chunk: Chunk, fitted: FittedGlm, centre: float, power: int) -> float:
    return chunk.weighted_sum((fitted.mean(chunk) - centre) ** power)


def _squares_of_terms(fit: LmFit) -> float:
    return fit._fitted_squares(about_mean=fit._sample.has_intercept)


def explained_squares(fit: LmFit) -> float:
    """The sum of squares of the fitted values, about their mean if there is an intercept."""
    sample = fit._sample
    if not sample.rows.total(_has_offset):
        return _squares_of_terms(fit)
    centre = sample.rows.total(_fitted_moment, fit._fitted, 0.0, 1) / sample.counts[1] if sample.has_intercept else 0.0
    return sample.rows.total(_fitted_moment, fit._fitted, centre, 2)


def variance_explained(fit: LmFit) -> dict[str, float]:
    """The figures of the summary, under broom's names."""
    df, left = fit.rank - fit._sample.has_intercept, fit.df_residual()
    if not df:
        tests = dict.fromkeys(("statistic", "p_value", "df"), math.nan)
        return {"r_squared": 0.0, "adj_r_squared": 0.0, "sigma": fit.sigma()} | tests
    explained = np.float64(fit._explained_squares)
    with np.errstate(all="ignore"):
        share, statistic = float(explained / (explained + fit.deviance())), float(explained / df / fit.dispersion)
    return {
        "r_squared": share,
        "adj_r_squared": 1 - (1 - share) * fit.df_null / left if left else math.nan,
        "sigma": fit.sigma(),
        "statistic": statistic,
        "p_value": float(f_p(statistic, df, left)),
        "df": df,
    }


def is_perfect(fit: LmFit) -> bool:
    return bool(fit.deviance() <= _ROUNDING * fit._fitted_squares(about_mean=False))


def warn_if_perfect(fit: LmFit) -> None:
    if fit.df_residual() and is_perfect(fit):
        warn(
            "The model fits every row to within rounding, so its standard errors and tests mean nothing. "
            "Check that no predictor is the response in another form."
        )


def warn_if_exact(fit: LmFit) -> None:
    (warn_if_perfect if fit.df_residual() else warn_if_saturated)(fit)


def _f_test(fit: LmFit, statistic: float, vcov: Any) -> pd.Series:
    """Of all coefficients but the intercept. With another covariance it is Wald's."""
    slopes = np.arange(fit.rank) >= fit._sample.has_intercept
    if vcov is not None:
        statistic = Covariance.of(fit, vcov).wald(fit._fitted.coefficients[slopes], slopes) / slopes.sum()
    return pd.Series([statistic, slopes.sum(), fit.df_residual()], ["value", "numdf", "dendf"], dtype=float)


def _figure(value: float) -> str:
    return "  NaN" if math.isnan(value) else format_c(value, 4, width=5)


def _fit_lines(figures: dict[str, float], f_test: pd.Series) -> list[str]:
    value, df, left = f_test
    shares = _figure(figures["r_squared"]), _figure(figures["adj_r_squared"])
    p_value = format_pval([float(f_p(value, df, left))], 4)[0]
    return [
        f"Multiple R-squared:  {shares[0]},\tAdjusted R-squared:  {shares[1]} ",
        f"F-statistic: {_figure(value)} on {df:.0f} and {left:.0f} DF,  p-value: {p_value}",
    ]


def summary(fit: LmFit, vcov: Any, correlation: bool) -> Summary:
    if vcov is not None:  # the fit's own variances warn by themselves
        warn_if_perfect(fit)
    left, covariance = fit.df_residual(), fit._variances if vcov is None else chosen_covariance(fit, vcov)
    table, figures = wald_table(fit, covariance, left), variance_explained(fit)
    aliased = len(table) - fit.rank
    title = "Coefficients:" + (f" ({aliased} not defined because of singularities)" if aliased else "")
    heading = "Weighted " * fit._weights_vary + "Residuals:"
    saturated = f"{heading}\nALL {fit.rank} residuals are 0: no residual degrees of freedom!"
    blocks: list[Block | str] = [
        *opening_lines(fit, vcov, width=60),
        Vector(fit._shown_residuals, heading, digits=4) if left else saturated,
        "",
        Coefficients(table, title, digits=4) if len(table) else "No Coefficients",
        "",
        f"Residual standard error: {format_number(signif(fit.sigma(), 4), na='NaN')} on {left} degrees of freedom",
        *missing_lines(fit),
    ]
    f_test = None
    if figures["df"] > 0:
        if not math.isclose(fit._explained_squares, _squares_of_terms(fit), rel_tol=1e-6):
            warn(
                "As in R 4.2, R-squared and the F statistic count the offset as part of the fit. To judge the terms "
                "alone, use anova, or subtract the offset from the response."
            )
        f_test = _f_test(fit, figures["statistic"], None if vcov is None else covariance)
        blocks += _fit_lines(figures, f_test)
    result = LmSummary(
        [*blocks, ""],
        table[fit._fitted.kept],
        aliased=table["Estimate"].isna().rename(None),
        sigma=fit.sigma(),
        df=(fit.rank, left, len(table)),
        r_squared=figures["r_squared"],
        adj_r_squared=figures["adj_r_squared"],
        fstatistic=f_test,
        _factor=fit._factor,
    )
    return with_correlation(result, fit, vcov, correlation)
