"""The table of some marginal means or contrasts, with their intervals and tests."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.formula.covariates import time_label
from rglm.inference.covariance.combinations import Covariance
from rglm.inference.effects.multiplicity import Family, UnequalFamily, means_in
from rglm.inference.effects.predictors import on_kept_columns, unclashed
from rglm.inference.effects.scales import Scale
from rglm.inference.protocol import Fit
from rglm.report import Table, format_numbers


def _p_cells(column: pd.Series) -> list[str]:
    return ["<.0001" if p < 1e-4 else f"{p:.4f}" for p in column]


def _estimate_cells(column: pd.Series) -> list[str]:
    return format_numbers(column.to_numpy(dtype=float), 4)


def _df_cells(column: pd.Series) -> list[str]:
    return format_numbers(column.to_numpy(dtype=float), 3)


def _time_cells(column: pd.Series) -> list[str]:
    return [time_label(value) for value in column]


@dataclass(eq=False, repr=False)
class Estimates:
    """Quantities on the scale of the tests, with their derivatives in all coefficients, aliased or not."""

    labels: pd.DataFrame
    by: list[str]
    families: Array  # the number of each row's group under ``by``, within which tests are adjusted
    values: Array
    gradients: Array
    heading: str
    scale: Scale | None
    transformed: bool  # whether to report on the response's scale
    notes: list[str]
    sizes: Array | None = None  # of the terms that each derivative is a difference of, if they exceed its own

    @cached_property
    def members(self) -> list[Array]:
        """The rows of each family."""
        return list(pd.Series(self.families).groupby(self.families).indices.values())


class Tabulation:
    """Estimates with their errors, on the way to a table."""

    def __init__(self, fit: Fit, estimates: Estimates, covariance: Covariance, df: float | None, adjust: str) -> None:
        self.estimates, self.covariance, self.adjust = estimates, covariance, adjust
        self.gradients, self.estimable = on_kept_columns(fit, estimates.gradients)
        self.values = np.where(self.estimable, estimates.values, np.nan)
        self.errors = covariance.errors(np.where(self.estimable[:, None], self.gradients, np.nan))
        self.scale, self.notes = estimates.scale if estimates.transformed else None, list(estimates.notes)
        own_df = fit._averaging.satterthwaite(self.gradients) if df is None else None
        self.df = own_df if own_df is not None else np.full(len(self.values), fit._averaging.df if df is None else df)
        self.has_own_df, self.is_asymptotic = own_df is not None, bool(np.isinf(self.df).all())
        self.notes += ["Degrees-of-freedom method: satterthwaite"] * self.has_own_df
        self.families = [self._family(rows) for rows in estimates.members]

    def _family(self, rows: Array) -> Family | UnequalFamily:
        if self.has_own_df:
            return UnequalFamily(self.adjust, self.df[rows], partial(self._among, rows))
        return Family(self.adjust, len(rows), float(self.df[0]), partial(self._among, rows))

    def _among(self, rows: Array) -> Array:
        gradients = self.gradients[rows[self.errors[rows] > 0]]
        if self.covariance.root is None:
            return gradients @ self.covariance.matrix @ gradients.T
        root = gradients @ self.covariance.root
        return root @ root.T

    def table(self, intervals: bool, tests: bool, level: float) -> Table:
        estimates, scale, values, notes = self.estimates, self.scale, self.values, self.notes
        columns = {
            estimates.heading if scale is None else scale.heading: values if scale is None else scale.back(values),
            "SE": self.errors if scale is None else self.errors * np.abs(scale.slope(values)),
            "df": np.where(self.estimable, self.df, np.nan),
        }
        if not self.estimable.all():
            notes.append("NA: not estimable, because the data lack a combination that it needs")
        if estimates.scale is not None and scale is None:
            notes.append(f"Scale of the estimates: {estimates.scale.name}, not that of the response")
        if intervals:
            columns |= self._limits(level)
        if tests:
            columns |= self._tests()
        formats: dict[str, Any] = dict.fromkeys(columns.keys() - {"df", "null"}, _estimate_cells)
        formats |= {"df": _df_cells} if self.has_own_df else {}
        special = {"z_ratio": ".3f", "t_ratio": ".3f", "p_value": _p_cells}
        formats |= {name: rule for name, rule in special.items() if name in columns}
        labels = estimates.labels.set_axis(unclashed(list(estimates.labels), columns), axis=1)
        formats |= {name: _time_cells for name, column in labels.items() if column.dtype.kind in "Mm"}
        table = pd.concat([labels, pd.DataFrame(columns)], axis=1)
        return Table(table, footer=["", *notes] if notes else [], layout="plain", formats=formats, row_names=False)

    def _limits(self, level: float) -> dict[str, Array]:
        values, scale, half, quantiles = self.values, self.scale, self.errors.copy(), {}
        for rows, family in zip(self.estimates.members, self.families, strict=True):
            # Except under "mvt", families of one size and one df have one quantile.
            if family.size not in quantiles or self.adjust == "mvt" or self.has_own_df:
                quantiles[family.size] = family.quantile(level)
            half[rows] *= quantiles[family.size]
        ends = [values + move if scale is None else scale.limit(values, move) for move in (-half, half)]
        self.notes.append(f"Confidence level used: {level:g}")
        self._note("Conf-level", "bonferroni" if self.adjust in ("holm", "fdr") else self.adjust, "estimates")
        self.notes += [f"Limits were found on the {scale.name} scale, then converted"] if scale else []
        headings = ("asymp_LCL", "asymp_UCL") if self.is_asymptotic else ("lower_CL", "upper_CL")
        return dict(zip(headings, (np.minimum(*ends), np.maximum(*ends)), strict=True))

    def _tests(self) -> dict[str, Array]:
        values, scale = self.values, self.scale
        with np.errstate(all="ignore"):
            statistics, p_values = values / self.errors, np.empty(len(values))
        statistics[~self.gradients.any(axis=1)] = np.nan  # a constant has no test
        for rows, family in zip(self.estimates.members, self.families, strict=True):
            p_values[rows] = family.p_values(statistics[rows])
        self._note("P value", self.adjust, "tests")
        self.notes += [f"The tests use the {scale.name} scale"] if scale else []
        at_zero = np.zeros(len(values)) if scale is None else scale.back(np.zeros(len(values)))
        null = {"null": at_zero} if at_zero.any() else {}
        return null | {"z_ratio" if self.is_asymptotic else "t_ratio": statistics, "p_value": p_values}

    def _note(self, what: str, method: str, things: str) -> None:
        sizes = {family.size for family in self.families}
        if method == "none" or (size := max(sizes)) == 1:
            return
        family = f"comparing a family of {means_in(size):g} estimates" if method == "tukey" else f"{size} {things}"
        self.notes.append(
            f"{what} adjustment: {method} method for {'varying family sizes' if len(sizes) > 1 else family}"
        )
