"""Upper tails of the chi-square and F distributions, NaN where a table has no test."""

from __future__ import annotations

from typing import Any

import numpy as np

from rglm.engine.blocks import Array


def chi_square_p(statistic: Any, df: Any) -> Array:
    """NaN where there are no degrees of freedom, or the statistic is negative."""
    from scipy.special import chdtrc

    statistic, df = np.asarray(statistic, dtype=float), np.abs(df)
    return np.where((df > 0) & (statistic >= 0), chdtrc(np.maximum(df, 1), np.maximum(statistic, 0)), np.nan)


def f_p(statistic: Any, df: Any, df_error: Any) -> Array:
    from scipy.special import fdtrc

    df = np.abs(df)
    return chi_square_p(statistic * df, df) if np.all(np.isinf(df_error)) else fdtrc(df, df_error, statistic)


def divided(values: Any, by: Any) -> Array:
    """NaN where the divisor is 0."""
    return np.asarray(values, dtype=float) / np.where(np.equal(by, 0), np.nan, by)
