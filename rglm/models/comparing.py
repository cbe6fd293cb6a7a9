"""The methods of a fit that give intervals and compare models."""

from __future__ import annotations

from typing import Any

import pandas as pd

from rglm.inference.intervals import wald_intervals


class Comparing:
    def confint(self: Any, parm: Any = None, level: float = 0.95, method: str | None = None) -> pd.DataFrame:
        """Confidence intervals for the coefficients."""
        return wald_intervals(self, parm, level)
