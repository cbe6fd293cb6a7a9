"""The table of estimates with their Wald tests."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.errors import RglmError
from rglm.formula.labels import listing
from rglm.inference.protocol import Fit
from rglm.report import format_numbers


def critical_value(level: float, df: float = math.inf) -> float:
    """The two-sided quantile of Student's t, or of the normal for infinite degrees of freedom."""
    from scipy.special import ndtri, stdtrit

    return float(-ndtri((1 - level) / 2) if math.isinf(df) else -stdtrit(df, (1 - level) / 2))


def two_sided_p(statistic: Array, df: float = math.inf) -> Array:
    from scipy.special import ndtr, stdtr

    return 2 * (ndtr(-np.abs(statistic)) if math.isinf(df) else stdtr(df, -np.abs(statistic)))


def coefficient_table(names: Sequence[str], estimates: Array, variances: Array, df: float = math.inf) -> pd.DataFrame:
    with np.errstate(all="ignore"):
        errors = np.sqrt(variances)
        statistics = estimates / errors
    letter = "z" if math.isinf(df) else "t"
    return pd.DataFrame(
        np.column_stack([estimates, errors, statistics, two_sided_p(statistics, df)]),
        index=list(names),
        columns=["Estimate", "Std. Error", f"{letter} value", f"Pr(>|{letter}|)"],
    )


def wald_table(fit: Fit, covariance: Array, df: float = math.inf) -> pd.DataFrame:
    """`coefficient_table` of all columns, from a covariance of the kept ones or its diagonal. Aliased ones are NaN."""
    diagonal = covariance if covariance.ndim == 1 else covariance.diagonal()
    estimates, variances = (fit._fitted.spread(own, np.nan) for own in (fit._fitted.coefficients, diagonal))
    return coefficient_table(fit._names, estimates, variances, df)


def percent_labels(level: float) -> list[str]:
    """R's headings for the two ends of an interval: "2.5 %" and "97.5 %"."""
    tail = 50 * (1 - level)
    return [f"{text.strip()} %" for text in format_numbers([tail, 100 - tail], 3)]


def chosen_columns(fit: Fit, parm: Any) -> Array:
    """The positions, among all columns, of the coefficients that names or 0-based positions choose; None is all."""
    names = fit._names
    if parm is None:
        return np.arange(len(names))
    positions = []
    for item in [parm] if isinstance(parm, (str, numbers.Integral)) else parm:
        if isinstance(item, str) and item in names:
            positions.append(names.index(item))
        elif isinstance(item, numbers.Integral) and not isinstance(item, bool) and 0 <= int(item) < len(names):
            positions.append(int(item))
        else:
            raise RglmError(f"The model has no coefficient {item!r}. Use {listing(names)}, or positions from 0.")
    return np.array(positions, dtype=int)
