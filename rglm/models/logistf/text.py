"""A Firth logistic regression as logistf prints and summarises it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rglm.inference.coefficients import critical_value
from rglm.inference.p_values import chi_square_p
from rglm.inference.protocol import chosen_covariance
from rglm.models.summary import Summary, call_text, missing_lines, note_lines
from rglm.report import Block, Matrix, Report, Vector, format_number

if TYPE_CHECKING:
    from rglm.models.logistf.result import LogistfFit

_HEADINGS = {
    "flic": "Firth's logistic regression with intercept correction",
    "flac": "Firth's logistic regression with added covariate",
}


def _as_printed(p_value: Any) -> Any:
    """logistf subtracts from 1, and so prints 0 for anything below 1e-16. The attributes keep every digit."""
    return 1 - (1 - p_value)


def _printed_p(statistic: float, df: int) -> float:
    return float(_as_printed(chi_square_p(statistic, df))) if df else 1.0


def ratio_line(statistic: float, df: int) -> str:
    p_value = format_number(_printed_p(statistic, df))
    return f"Likelihood ratio test={format_number(statistic)} on {df} df, p={p_value}"


def method_line(fit: LogistfFit) -> str:
    return f"Model fitted by {'Standard' if fit._variant == 'flac' else 'Penalized'} ML"


def _overall_test(fit: LogistfFit) -> list[str]:
    full, null = fit.loglik
    df = fit.rank - fit._sample.has_intercept
    line = f"{ratio_line(max(2 * (full - null), 0.0) if df else 0.0, df)}, n={format_number(fit._sample.counts[1])}"
    return [line, *missing_lines(fit)]


def printed(fit: LogistfFit) -> Report:
    if fit._variant == "logistf":
        method = "Profile Likelihood" if fit.pl else "Wald"
        opening = [call_text(fit), method_line(fit), f"Confidence intervals and p-values by {method} ", ""]
    else:
        opening = [_HEADINGS[fit._variant], "", "Call:", call_text(fit), "", ""]
    overall = _overall_test(fit)  # before the notes, to which it may add
    return Report([*opening, *note_lines(fit), Vector(fit.coef(), "Coefficients:"), "", *overall, ""])


def summary(fit: LogistfFit, vcov: Any) -> Summary:
    estimates, covariance = fit._fitted.coefficients, chosen_covariance(fit, vcov)
    errors, level = np.sqrt(covariance.diagonal()), format_number(1 - fit.alpha)
    if vcov is None:
        (lower, upper), statistics = fit._own_limits.T, fit._chi_squares
    else:
        half, statistics = critical_value(1 - fit.alpha) * errors, (estimates / errors) ** 2
        lower, upper = estimates - half, estimates + half
    columns = {"coef": estimates, "se(coef)": errors, f"lower {level}": lower, f"upper {level}": upper}
    columns |= {"Chisq": statistics, "p": chi_square_p(statistics, 1)}
    columns["method"] = np.where(fit._profiled & fit.pl & (vcov is None), 2, 1)
    table = pd.DataFrame({name: fit._fitted.spread(values, np.nan) for name, values in columns.items()}, fit._names)
    # logistf's Wald statistic takes in the intercept, though its degrees of freedom do not.
    scaled, df = estimates / errors, fit.rank - fit._sample.has_intercept
    if vcov is None:
        wald = float(np.sum((fit._root @ estimates) ** 2))
    else:
        wald = float(scaled @ np.linalg.lstsq(covariance / np.outer(errors, errors), scaled, rcond=None)[0])
    overall = _overall_test(fit)  # before the notes, to which it may add
    blocks: list[Block | str] = [
        *([_HEADINGS[fit._variant], ""] if fit._variant in _HEADINGS else []),
        call_text(fit),
        "",
        *note_lines(fit, vcov),
        method_line(fit),
        Matrix(table.assign(p=_as_printed(table["p"])), "Coefficients:"),
        "",
        "Method: 1-Wald, 2-Profile penalized log-likelihood, 3-None",
        "",
        *overall,
        f"Wald test = {format_number(wald)} on {df} df, p = {format_number(_printed_p(wald, df))}",
    ]
    return Summary(blocks, table[fit._fitted.kept], loglik=fit.loglik)
