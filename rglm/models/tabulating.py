"""The attributes by which the maketables package reads a fit. Nothing here imports it."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from typing import Any

import pandas as pd

from rglm.inference.comparison.several_fits import summary_estimates
from rglm.inference.protocol import Fit

_COLUMNS = {"estimate": "b", "std_error": "se", "statistic": "t", "p_value": "p", "lower": "ci95l", "upper": "ci95u"}
_STATISTICS: dict[str, Callable[[Fit], Any]] = {
    "N": lambda fit: fit.nobs(),
    "ll": lambda fit: float(fit.logLik()),
    "aic": lambda fit: fit.AIC(),
    "bic": lambda fit: fit.BIC(),
    "deviance": lambda fit: fit.deviance() if fit._comparison.has_deviance else None,
    "null_deviance": lambda fit: fit.null_deviance if fit._comparison.has_deviance else None,
    "df_resid": lambda fit: fit.df_residual(),
    "r2": lambda fit: fit._table_figures().get("R2"),
    "adj_r2": lambda fit: fit._table_figures().get("R2 Adj."),
    "theta": lambda fit: fit._table_figures().get("Theta"),
    # A model cannot add to the notes of a table, so this row is the only sign that its fit had trouble.
    "warnings": lambda fit: len(fit.notes) or None,
}
_SHOWN_BY_DEFAULT = ("N", "r2", "adj_r2", "ll", "aic", "theta", "warnings")
_LEFT_SIDE = re.compile(r"""(?:`[^`]*`|"[^"]*"|'[^']*'|[^~])*""")


def response_label(formula: str) -> str:
    left = _LEFT_SIDE.findall(formula)[0].strip()
    return left[1:-1] if re.fullmatch("`[^`]*`", left) else left


def coefficient_rows(table: pd.DataFrame) -> pd.DataFrame:
    """maketables joins models on the names, so a name that comes twice gets a number."""
    repeats = table.groupby(level=0).cumcount()
    names = [f"{name} ({repeat + 1})" if repeat else name for name, repeat in repeats.items()]
    columns = table.reindex(columns=list(_COLUMNS)).rename(columns=_COLUMNS)
    return columns.set_axis(pd.Index(names, name="Coefficient"))


def _names_by_part(fit: Fit) -> dict[str, str]:
    """``x (count)`` for ``count_x``. maketables hands an underscore to LaTeX as it is, and reads ``M:x`` as M × x."""
    if len(fit._sample.names) == 1:
        return {}
    parts = zip(fit._predictor_names, fit._sample.names, strict=True)
    return {f"{part}{joint}{name}": f"{name} ({part})" for part, names in parts for name in names for joint in "_:"}


class Tabulating(Fit):
    """What ``maketables.ETable`` asks of a model."""

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        table = pd.DataFrame(summary_estimates(self, None, 0.95, with_limits=True)).droplevel(1)
        return coefficient_rows(table.rename(index=_names_by_part(self)))

    @property
    def __maketables_depvar__(self) -> str:
        return response_label(self.formula)

    def __maketables_stat__(self, key: str) -> Any:
        value = _STATISTICS[key](self) if key in _STATISTICS else None
        if value is None or math.isnan(value):
            return None
        # maketables cannot format an infinite number.
        return value if math.isfinite(value) else "Inf" if value > 0 else "-Inf"

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return [key for key in _SHOWN_BY_DEFAULT if self.__maketables_stat__(key) is not None]

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"theta": "Theta", "warnings": "Warnings"}

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return {"vcov_type": "model-based", "clustervar": None}
