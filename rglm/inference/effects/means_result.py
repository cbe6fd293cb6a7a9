"""The tables of marginal means and of their pairwise comparisons."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.errors import RglmError, check_level, one_of, warn
from rglm.formula.covariates import time_label
from rglm.inference.covariance.combinations import Covariance
from rglm.inference.effects.multiplicity import ADJUSTMENTS, adjusted_p, adjusted_quantile
from rglm.inference.effects.predictors import on_kept_columns, unclashed
from rglm.inference.effects.scales import Scale
from rglm.inference.protocol import Fit
from rglm.report import Table, format_numbers

_MAX_PAIRS = 100_000


def _p_cells(column: pd.Series) -> list[str]:
    return ["<.0001" if p < 1e-4 else f"{p:.4f}" for p in column]


def _estimate_cells(column: pd.Series) -> list[str]:
    return format_numbers(column.to_numpy(dtype=float), 4)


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


class MarginalMeans:
    """The result of `emmeans`. It prints as its `summary`."""

    def __init__(
        self, fit: Fit, means: Estimates, names: list[str], covariance: Covariance, df: float, level: float
    ) -> None:
        self._fit, self._means, self._names = fit, means, names
        self._covariance, self._df, self._level = covariance, df, level

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def summary(
        self, *, type: str | None = None, infer: Any = (True, False), level: float | None = None, adjust: str = "none"
    ) -> Table:
        """The means with their standard errors and intervals; NaN where the data do not determine one.

        Parameters
        ----------
        type : {"link", "response"}, optional
        infer : bool or pair of bool
            Whether to give intervals, and whether to test each mean against 0 on the link scale.
        level : float, optional
        adjust : str
            As in `pairs`. "tukey" is for pairs only, and becomes "sidak".
        """
        adjust = _adjustment(adjust)
        return self._table(self._on_scale(type), infer, level, "sidak" if adjust == "tukey" else adjust)

    def pairs(
        self,
        adjust: str = "tukey",
        *,
        reverse: bool = False,
        type: str | None = None,
        infer: Any = (False, True),
        level: float | None = None,
    ) -> Table:
        """Every difference of two means, within each group of ``by``.

        On the response scale, differences of logarithms become ratios, and those of logits odds ratios.

        Parameters
        ----------
        adjust : {"tukey", "bonferroni", "holm", "sidak", "fdr", "none"}
        reverse : bool
            Take the later mean minus the earlier.

        The other parameters are those of `summary`; ``infer=True`` adds simultaneous intervals.

        Examples
        --------
        >>> fit = rglm.glm("breaks ~ wool + tension", rglm.datasets.load("warpbreaks"))
        >>> rglm.emmeans(fit, "tension").pairs()["p_value"].round(4).tolist()
        [0.0336, 0.0011, 0.4474]
        """
        means, adjust = self._on_scale(type), _adjustment(adjust)
        first, second = _pairs_within(means.families, reverse)
        scale = means.scale.of_differences() if means.scale and means.transformed else None
        names, sign = np.array(self._names, dtype=object), " / " if scale else " - "
        labels = means.labels[means.by].iloc[first].reset_index(drop=True)
        labels.columns = unclashed(means.by, ["contrast"])
        labels.insert(0, "contrast", names[first] + sign + names[second])
        still = means.transformed and means.scale is not None and scale is None
        differences = Estimates(
            labels,
            means.by,
            means.families[first],
            means.values[first] - means.values[second],
            means.gradients[first] - means.gradients[second],
            "estimate",
            scale or (None if still else means.scale),
            scale is not None,
            means.notes
            + ([f"Note: the differences were taken on the {means.scale.name} scale"] if means.scale and still else []),
        )
        return self._table(differences, infer, level, adjust)

    def _on_scale(self, type: str | None) -> Estimates:
        means = self._means if type is None else replace(self._means, transformed=wants_response(type))
        if means.transformed and (response := self._fit._averaging.still_transformed()) is not None:
            warn(f"The results are on the scale of {response}, since emmeans does not undo that transformation.")
        return means

    def _table(self, estimates: Estimates, infer: Any, level: float | None, adjust: str) -> Table:
        if np.shape(infer) not in ((), (2,)):
            raise RglmError(f"infer takes a bool, or one for the intervals and one for the tests, not {infer!r}.")
        (intervals, tests), level = np.broadcast_to(infer, 2), self._level if level is None else check_level(level)
        gradients, estimable = on_kept_columns(self._fit, estimates.gradients)
        values = np.where(estimable, estimates.values, np.nan)
        errors = self._covariance.errors(np.where(estimable[:, None], gradients, np.nan))
        scale, notes = estimates.scale if estimates.transformed else None, list(estimates.notes)
        columns = {
            estimates.heading if scale is None else scale.heading: values if scale is None else scale.back(values),
            "SE": errors if scale is None else errors * np.abs(scale.slope(values)),
            "df": np.where(estimable, self._df, np.nan),
        }
        if not estimable.all():
            notes.append("NA: not estimable, because the data lack a combination that it needs")
        if estimates.scale is not None and scale is None:
            notes.append(f"Scale of the estimates: {estimates.scale.name}, not that of the response")
        if intervals:
            columns |= self._limits(values, errors, estimates.families, scale, level, adjust, notes)
        if tests:
            columns |= self._tests(values, errors, estimates.families, scale, adjust, notes)
        formats: dict[str, Any] = dict.fromkeys(columns.keys() - {"df", "null"}, _estimate_cells)
        special = {"z_ratio": ".3f", "t_ratio": ".3f", "p_value": _p_cells}
        formats |= {name: rule for name, rule in special.items() if name in columns}
        labels = estimates.labels.set_axis(unclashed(list(estimates.labels), columns), axis=1)
        formats |= {name: _time_cells for name, column in labels.items() if column.dtype.kind in "Mm"}
        table = pd.concat([labels, pd.DataFrame(columns)], axis=1)
        return Table(table, footer=["", *notes] if notes else [], layout="plain", formats=formats, row_names=False)

    def _limits(
        self,
        values: Array,
        errors: Array,
        families: Array,
        scale: Scale | None,
        level: float,
        adjust: str,
        notes: list[str],
    ) -> dict[str, Array]:
        # The stepwise methods have no intervals, so Bonferroni's stand in.
        sizes, method = np.bincount(families)[families], "bonferroni" if adjust in ("holm", "fdr") else adjust
        quantiles = {size: adjusted_quantile(level, self._df, method, size, _means_in(size)) for size in set(sizes)}
        half = errors * [quantiles[size] for size in sizes]
        ends = [values + move if scale is None else scale.limit(values, move) for move in (-half, half)]
        notes.append(f"Confidence level used: {level:g}")
        notes += _adjustment_note("Conf-level", method, sizes, "estimates")
        notes += [f"Limits were found on the {scale.name} scale, then converted"] if scale else []
        headings = ("asymp_LCL", "asymp_UCL") if math.isinf(self._df) else ("lower_CL", "upper_CL")
        return dict(zip(headings, (np.minimum(*ends), np.maximum(*ends)), strict=True))

    def _tests(
        self, values: Array, errors: Array, families: Array, scale: Scale | None, adjust: str, notes: list[str]
    ) -> dict[str, Array]:
        with np.errstate(all="ignore"):
            statistics, p_values = values / errors, np.empty(len(values))
        for family in np.unique(families):
            own = np.flatnonzero(families == family)
            p_values[own] = adjusted_p(statistics[own], self._df, adjust, _means_in(len(own)))
        notes += _adjustment_note("P value", adjust, np.bincount(families)[families], "tests")
        notes += [f"The tests use the {scale.name} scale"] if scale else []
        at_zero = np.zeros(len(values)) if scale is None else scale.back(np.zeros(len(values)))
        null = {"null": at_zero} if at_zero.any() else {}
        return null | {"z_ratio" if math.isinf(self._df) else "t_ratio": statistics, "p_value": p_values}


def _adjustment(adjust: str) -> str:
    return "fdr" if adjust == "BH" else one_of(adjust, ADJUSTMENTS, "adjust")


def wants_response(type: str) -> bool:
    return one_of(type, ("link", "response"), "type") == "response"


def _means_in(pairs: int) -> int:
    return round(0.5 + math.sqrt(2 * pairs + 0.25))


def _adjustment_note(what: str, method: str, sizes: Array, things: str) -> list[str]:
    if method == "none" or sizes.max() == 1:
        return []
    family = f"comparing a family of {_means_in(sizes[0])} estimates" if method == "tukey" else f"{sizes[0]} {things}"
    return [f"{what} adjustment: {method} method for {family if len(set(sizes)) == 1 else 'varying family sizes'}"]


def _pairs_within(families: Array, reverse: bool) -> Array:
    sizes = np.bincount(families)
    if sizes.max() < 2:
        raise RglmError("There is only one mean, so nothing to compare. Name a factor, or give values with at=.")
    if (count := int((sizes * (sizes - 1) // 2).sum())) > _MAX_PAIRS:
        raise RglmError(f"{count:,} pairs are too many. Split them with by=, or choose levels with at=.")
    groups = [np.flatnonzero(families == family) for family in np.unique(families)]
    triangle: Any = (lambda size: np.tril_indices(size, -1)) if reverse else (lambda size: np.triu_indices(size, 1))
    return np.hstack([rows[np.array(triangle(len(rows)))] for rows in groups])
