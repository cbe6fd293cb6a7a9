"""The table of average predictions, comparisons or slopes, with the columns of R's marginaleffects."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.errors import RglmError, check_level
from rglm.inference.coefficients import critical_value, two_sided_p
from rglm.inference.covariance.combinations import Covariance
from rglm.inference.effects.averaged_rows import AveragedRows
from rglm.inference.effects.predictors import on_kept_columns, unclashed
from rglm.report import Table

_RESULTS = ("estimate", "std_error", "statistic", "p_value", "s_value", "conf_low", "conf_high")


def _checked_hypothesis(given: Any) -> float:
    if not (isinstance(given, numbers.Real) and math.isfinite(given)):
        raise RglmError(f"hypothesis takes one number, the value that is tested, not {given!r}.")
    return float(given)


class EffectsTable:
    """It checks its options before any pass over the rows, and then collects the effects."""

    def __init__(self, rows: AveragedRows, vcov: Any, conf_level: float, hypothesis: float) -> None:
        self.hypothesis = _checked_hypothesis(hypothesis)
        self.rows, self.covariance = rows, Covariance.of(rows.fit, vcov)
        self.quantile = critical_value(check_level(conf_level, "conf_level"))
        self._labels: list[pd.DataFrame] = []
        self._effects: list[Array] = []

    def add(self, effects: Array, labels: pd.DataFrame, term: str | None = None) -> None:
        """``effects`` is laid out as `AveragedRows.means` is, and ``labels`` has a row for each of its first axis."""
        outcome, own, group = np.indices(effects.swapaxes(0, 1).shape[:3]).reshape(3, -1)
        leading = pd.DataFrame({} if term is None else {"term": term}, index=range(len(own)))
        if self.rows.outcomes:
            leading["group"] = [self.rows.outcomes[k] for k in outcome]
        table = leading
        for part in (labels.iloc[own], self.rows.groups.iloc[group]):
            names = unclashed(list(part), [*table, *_RESULTS])
            table = pd.concat([table, part.set_axis(names, axis=1).reset_index(drop=True)], axis=1)
        self._labels.append(table)
        self._effects.append(effects.swapaxes(0, 1).reshape(len(own), -1))

    def table(self, notes: Sequence[str] = ()) -> Table:
        self.rows.warn_of_missing()
        table, effects = pd.concat(self._labels, ignore_index=True), np.vstack(self._effects)
        gradients, estimable = on_kept_columns(self.rows.fit, effects[:, 1:])
        estimates, errors = np.where(estimable, [effects[:, 0], self.covariance.errors(gradients)], np.nan)
        with np.errstate(all="ignore"):
            statistics = (estimates - self.hypothesis) / errors
            p, half = two_sided_p(statistics), self.quantile * errors
            results = estimates, errors, statistics, p, -np.log2(p), estimates - half, estimates + half
        table = table.assign(**dict(zip(_RESULTS, results, strict=True)))
        footer = ["", f"Type: {self.rows.type}", *self.rows.fit._averaging.notes, *notes]
        if self.hypothesis:
            footer.append(f"The tests are against {self.hypothesis:g}")
        if not estimable.all():
            footer.append("NA: not estimable, because of aliased columns")
        return Table(table, footer=footer, layout="plain", digits=4, row_names=False, wrap=False)
