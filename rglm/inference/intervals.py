"""Confidence intervals for coefficients."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from rglm.errors import check_level
from rglm.inference.coefficients import chosen_columns, critical_value, percent_labels
from rglm.inference.protocol import Fit


def wald_intervals(fit: Fit, parm: Any, level: float) -> pd.DataFrame:
    estimates, half = fit.coef(), critical_value(check_level(level)) * np.sqrt(fit._covariance.diagonal())
    half = fit._fitted.spread(half, np.nan)
    limits = dict(zip(percent_labels(level), (estimates - half, estimates + half), strict=True))
    return pd.DataFrame(limits).iloc[chosen_columns(fit, parm)]
