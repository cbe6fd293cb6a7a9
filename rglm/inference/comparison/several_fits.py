"""`modelsummary` and `coefplot`: several models side by side."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rglm.errors import RglmError, check_level, one_of
from rglm.inference.checks import is_fit, read_count
from rglm.inference.comparison.comparable import warn_of_restricted
from rglm.inference.protocol import Fit, kept_names
from rglm.report import Table

_STARS = ((0.001, "***"), (0.01, "**"), (0.05, "*"), (0.1, "+"))
_STARS_NOTE = ", ".join(f"{mark} p < {limit}" for limit, mark in reversed(_STARS))
_STATISTICS = ("std_error", "conf_int", "statistic", "p_value")


def _named(given: tuple[Any, ...], names: Sequence[str] | None, function: str) -> tuple[list[Fit], list[str]]:
    fits = list(given)
    if len(given) == 1 and isinstance(given[0], Mapping):
        fits, names = list(given[0].values()), list(given[0]) if names is None else names
    elif len(given) == 1 and isinstance(given[0], (list, tuple)):
        fits = list(given[0])
    if others := [type(fit).__name__ for fit in fits if not is_fit(fit)]:
        raise RglmError(f"{function} takes fitted models that have standard errors, not a {others[0]}.")
    if not fits:
        raise RglmError(f"{function} needs at least one fitted model.")
    if names is None:
        return fits, [f"({number + 1})" for number in range(len(fits))]
    names = [names] if isinstance(names, str) else list(map(str, names))
    if len(names) != len(fits) or len(set(names)) < len(names):
        raise RglmError(f"names needs {len(fits)} different name(s), one for each model.")
    return fits, names


def summary_estimates(fit: Fit, vcov: Any, level: float, with_limits: bool) -> pd.DataFrame:
    """The tests of the summary, and the intervals that go with them. Aliased coefficients are left out."""
    if vcov is None and fit._conventions.summary_is_wald:
        vcov = fit._covariance  # With a covariance, the limits of `tidy` are Wald's.
    table = fit._tidy_coefficients(with_limits, level, vcov)[fit._fitted.kept].set_axis(kept_names(fit))
    table["lower"], table["upper"] = table.get("conf_low", math.nan), table.get("conf_high", math.nan)
    # Two columns may share a name: the level b of a factor a, and a variable ab.
    return table.set_index(table.groupby(level=0).cumcount(), append=True)


def _aligned(
    fits: list[Fit], vcov: Any, level: float, exponentiate: bool, with_limits: bool = True
) -> list[pd.DataFrame]:
    """A table for each fit, all on the terms of any of them."""
    is_one_each = isinstance(vcov, (list, tuple)) and all(item is None or np.ndim(item) != 1 for item in vcov)
    if is_one_each and len(vcov) != len(fits):
        raise RglmError(f"vcov has {len(vcov)} entries for {len(fits)} model(s). Give one for all, or one for each.")
    pairs = zip(fits, vcov if is_one_each else [vcov] * len(fits), strict=True)
    tables = [summary_estimates(fit, own, check_level(level), with_limits) for fit, own in pairs]
    for table in tables if exponentiate else ():
        with np.errstate(over="ignore"):
            table[["estimate", "lower", "upper"]] = np.exp(table[["estimate", "lower", "upper"]])
        table["std_error"] *= table["estimate"]
    terms = list(dict.fromkeys(term for table in tables for term in table.index))
    return [table.reindex(terms).droplevel(1) for table in tables]


def coefplot(
    *fits: Any,
    names: Sequence[str] | None = None,
    level: float = 0.95,
    intercept: bool = False,
    exponentiate: bool = False,
    vcov: Any = None,
    ax: Any = None,
) -> Any:
    """Draw the estimates of one model or several, with confidence intervals.

    The intervals go with the tests of the summary: Wald's, or for `logistf` those of the profile.

    Parameters
    ----------
    *fits, names, level, vcov
        As in `modelsummary`.
    intercept : bool
        Whether to show the intercepts.
    exponentiate : bool
        Show odds ratios or rate ratios, on a log scale.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> fit = rglm.glm("breaks ~ wool + tension", rglm.datasets.load("warpbreaks"), "poisson")
    >>> [text.get_text() for text in coefplot(fit).axes[0].get_yticklabels()]
    ['woolB', 'tensionM', 'tensionH']
    """
    from rglm.report.plots import plot_coefficients

    models, names = _named(fits, names, "coefplot")
    tables = _aligned(models, vcov, level, exponentiate)
    if not intercept:
        tables = [
            table[~table.index.astype(str).str.contains(r"(?:\(Intercept\)|(?:^|[_:])Intercept)$")] for table in tables
        ]
    if not len(tables[0]):
        raise RglmError("There is no coefficient to draw. To show an intercept, give intercept=True.")
    x_name = f"{'exp(estimate)' if exponentiate else 'Estimate'} and {100 * level:g}% interval"
    return plot_coefficients(tables, names, x_name, ratios=bool(exponentiate), ax=ax)


def _number(value: float, decimals: int) -> str:
    if not math.isfinite(value):
        return "NA" if math.isnan(value) else "Inf" if value > 0 else "-Inf"
    is_out_of_scale = value and not 0.5 * 10**-decimals < abs(value) < 1e12
    return f"{value:.{max(decimals - 1, 0)}e}" if is_out_of_scale else f"{value + 0.0:.{decimals}f}"


def _below(row: Any, statistic: str, decimals: int) -> str:
    if statistic == "conf_int":
        return f"[{_number(row.lower, decimals)}, {_number(row.upper, decimals)}]"
    if statistic == "p_value" and row.p_value < 10**-decimals:
        return f"(<{10**-decimals:.{decimals}f})"
    return f"({_number(getattr(row, statistic), decimals)})"


def _cells(table: pd.DataFrame, statistic: str, decimals: int, stars: bool) -> list[str]:
    cells = []
    for row in table.itertuples():
        mark = next((mark for limit, mark in _STARS if stars and row.p_value < limit), "")
        pair = [_number(row.estimate, decimals) + mark, _below(row, statistic, decimals)]
        cells += ["", ""] if math.isnan(row.estimate) else pair
    return cells


def _figures(fit: Fit, decimals: int) -> dict[str, str]:
    figures = {
        "AIC": (fit.AIC(), 1),
        "BIC": (fit.BIC(), 1),
        "Log.Lik.": (float(fit.logLik()), decimals),
        **{name: (value, decimals) for name, value in fit._table_figures().items()},
    }
    return {"Num.Obs.": str(fit.nobs())} | {
        name: "" if math.isnan(value) else _number(value, places) for name, (value, places) in figures.items()
    }


def modelsummary(
    *fits: Any,
    names: Sequence[str] | None = None,
    statistic: str = "std_error",
    level: float = 0.95,
    stars: bool = False,
    exponentiate: bool = False,
    vcov: Any = None,
    fmt: int = 3,
) -> Table:
    """Set models side by side, with a column for each. The warnings of the fits stand below the table.

    Parameters
    ----------
    *fits
        Fitted models, or one list of them, or one dict from names to them.
    names : sequence of str, optional
        The default is (1), (2) and so on.
    statistic : {"std_error", "conf_int", "statistic", "p_value"}
        What stands below each estimate. Tests and intervals are Wald's, or for `logistf` those of the profile.
    level : float
    stars : bool
    exponentiate : bool
        Show exp(estimate), with the delta method's standard error.
    vcov : matrix, function of the fit, or a list with one for each model, optional
    fmt : int
        The number of decimals. A number that would be rounded to zero is written with an exponent.

    Returns
    -------
    Table
        A DataFrame of text with ``to_html``, ``to_markdown`` and ``to_latex``.

    Examples
    --------
    >>> quine = rglm.datasets.load("quine")
    >>> fits = {"Poisson": rglm.glm("Days ~ Eth", quine, "poisson"), "NB": rglm.glm_nb("Days ~ Eth", quine)}
    >>> modelsummary(fits).iloc[2:4]
         Poisson       NB
    EthN  -0.556   -0.556
         (0.042)  (0.160)
    """
    models, names = _named(fits, names, "modelsummary")
    statistic = one_of(str(statistic).replace(".", "_"), _STATISTICS, "statistic")
    fmt = read_count(fmt, "fmt, the number of decimals,", 0, 15)
    tables = _aligned(models, vcov, level, exponentiate, with_limits=statistic == "conf_int")
    warn_of_restricted(models, "AIC, BIC and the log-likelihood")
    figures = [_figures(fit, fmt) for fit in models]
    shown = [
        name for name in dict.fromkeys(name for own in figures for name in own) if any(own.get(name) for own in figures)
    ]
    columns = {
        name: [*_cells(table, statistic, fmt, stars), *(own.get(figure, "") for figure in shown)]
        for name, table, own in zip(names, tables, figures, strict=True)
    }
    footer = [_STARS_NOTE] * bool(stars)
    for name, fit in zip(names, models, strict=True):
        if fit._conventions.caveat:
            footer.append(f"{name}: {fit._conventions.caveat}")
        footer += [textwrap.fill(f"Warning for {name}: {note}", 79) for note in fit.notes]
    index = [text for term in tables[0].index for text in (term, "")] + shown
    return Table(columns, index, layout="plain", footer=footer, gap=2)
