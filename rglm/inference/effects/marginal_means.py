"""Estimated marginal means, as in R's emmeans."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.matrix import Matrix
from rglm.errors import RglmError, check_level
from rglm.formula.labels import label_of
from rglm.inference.checks import one_name
from rglm.inference.covariance.cluster_option import variables_in
from rglm.inference.covariance.combinations import Covariance
from rglm.inference.covariance.grouping import as_array, group_sums
from rglm.inference.effects.averaging import Quantities
from rglm.inference.effects.grid_weights import grid_weights
from rglm.inference.effects.means_result import MarginalMeans, wants_response
from rglm.inference.effects.means_table import Estimates
from rglm.inference.effects.predictors import Predictor, named, predictors_of, unclashed
from rglm.inference.effects.reference_grid import Grid, cell_numbers, chosen_values, grid_design, reference_grid
from rglm.inference.protocol import Fit


def _unquoted(text: str) -> str:
    """The text with blanks for the names in backticks."""
    return re.sub(r"`[^`]*`", lambda name: " " * len(name[0]), text)


def _split(text: str, sign: str) -> tuple[str, str, str]:
    at = _unquoted(text).find(sign)
    return (text, "", "") if at < 0 else (text[:at], sign, text[at + 1 :])


def _read_specs(specs: Any, by: Any, predictors: dict[str, Predictor]) -> tuple[list[str], list[str]]:
    def names(given: Any) -> list[str]:
        if isinstance(given, str):
            given = [given] if given in predictors else variables_in(given)
        if not isinstance(given, (list, tuple)):
            raise RglmError(f'specs and by take a name, a list of names, or a formula like "~ a | b", not {given!r}.')
        return list(dict.fromkeys(named(text, predictors).name for text in given if text != "1" or text in predictors))

    grouping = [] if by is None else names(by)
    if isinstance(specs, str) and specs not in predictors:
        left, _, right = _split(specs, "~") if "~" in _unquoted(specs) else ("", "", specs)
        if left.strip():
            raise RglmError(f'specs takes no left-hand side. Write emmeans(fit, "~{right}").pairs() for comparisons.')
        specs, bar, after = _split(right, "|")
        grouping = list(dict.fromkeys([*(names(after) if bar else []), *grouping]))
    return [name for name in names(specs) if name not in grouping], grouping


def _notes(fit: Fit, grid: Grid, shown: Sequence[str]) -> list[str]:
    averaged = [name for name, values in grid.values.items() if name not in shown and len(values) > 1]
    blueprint = fit._sample.blueprint
    terms = [
        {name for text in term for name in blueprint.columns_of(text)}
        for part in blueprint.parts
        for term in part.term_variables
    ]
    notes = [f"NOTE: {inner} is nested in {', '.join(outers)}" for inner, outers in grid.nests.items()]
    if any(term & set(shown) and term & set(averaged) for term in terms):
        notes.append("NOTE: These means average over an interaction, which can hide or reverse an effect")
    return notes + [f"Averaged over: {', '.join(averaged)}"] * bool(averaged) + fit._averaging.notes


def _mean_names(labels: pd.DataFrame) -> list[str]:
    """How a contrast refers to each mean. Numbers get their variable's name, and a level with a sign its brackets."""
    columns = []
    for name, column in labels.items():
        texts = [label_of(value).removesuffix(" 00:00:00") for value in column]
        are_numbers = pd.to_numeric(pd.Series(texts), errors="coerce").notna().all()
        columns.append([f"{name}{text}" for text in texts] if are_numbers else texts)
    names = [" ".join(parts) for parts in zip(*columns, strict=True)]
    return [f"({name})" if set(name) & set("-+*/") else name for name in names]


@dataclass(eq=False)
class Layout:
    """A reference grid, and which of its factors the means keep apart."""

    fit: Fit
    predictors: dict[str, Predictor]
    grid: Grid
    compared: list[str]
    by: list[str]
    outcome: Predictor | None  # the factor whose levels are the several predictions of one row
    outcome_values: pd.Series | None

    @classmethod
    def of(
        cls, fit: Fit, predictors: dict[str, Predictor], specs: Any, by: Any, at: Any, mode: str | None, lin_pred: bool
    ) -> Layout:
        if at is not None and not isinstance(at, Mapping):
            raise RglmError('at must be a dict such as {"x": [0, 1]}.')
        # The predictions for no rows tell which there are.
        kinds = fit._averaging.quantities([np.zeros(0)] * len(fit._sample.names), mode, lin_pred)
        factors, outcome, values = dict(predictors), None, None
        if kinds.factor is not None:
            (name,), values = unclashed([kinds.factor], predictors), pd.Series(list(kinds.levels))
            factors[name] = outcome = Predictor(name, [name], values, True, None, np.nan, np.nan, np.nan)
        at = {named(given, factors).name: chosen for given, chosen in (at or {}).items()}
        if outcome is not None and outcome.name in at:
            values = chosen_values(fit._sample.blueprint, outcome, at.pop(outcome.name))
        compared, grouping = _read_specs(specs, by, factors)
        grid = reference_grid(fit, predictors, at, compared + grouping)
        outers = [outer for name in compared + grouping for outer in grid.nests.get(name, []) if outer not in grouping]
        return cls(fit, predictors, grid, list(dict.fromkeys(compared + outers)), grouping, outcome, values)

    def averages(self, matrices: Sequence[Matrix], quantities: Quantities, weights: Any) -> Estimates:
        """The means of what was predicted from a design of the grid's rows."""
        grid, predictions, shown = self.grid, quantities.predictions, self.compared + self.by
        if self.outcome is not None and self.outcome_values is not None:
            grid = grid.crossed(self.outcome.name, self.outcome_values)
            predictions = [predictions[self.outcome.labels.index(level)] for level in self.outcome_values]
        cells = cell_numbers(grid.codes, shown)
        members = grid.codes.iloc[np.unique(cells, return_index=True)[1]]
        counts = grid_weights(self.fit, self.predictors, grid, shown, weights)
        with np.errstate(invalid="ignore"):
            shares = counts / np.bincount(cells, counts)[cells]
        values, gradients = np.zeros(len(members)), np.zeros((len(members), len(self.fit._fitted.kept)))
        sizes = np.zeros_like(gradients)
        for prediction, own, share in zip(
            predictions, np.split(cells, len(predictions)), np.split(shares, len(predictions)), strict=True
        ):
            values += np.bincount(own, share * prediction.value, len(members))
            sums = (
                group_sums(x, own, len(members), share * s) for x, s in zip(matrices, prediction.slopes, strict=True)
            )
            added = np.hstack([as_array(part) for part in sums])
            gradients, sizes = gradients + added, sizes + np.abs(added)
        # Over all the levels of a response, probabilities add up to 1. What is left of their derivatives is rounding.
        gradients[(np.abs(gradients) <= 1e-12 * sizes.max(axis=1, keepdims=True, initial=0)).all(axis=1)] = 0.0
        labels = grid.table(members[shown]) if shown else pd.DataFrame({"1": ["overall"]})
        families, notes = cell_numbers(members, self.by), _notes(self.fit, grid, shown)
        if self.outcome is not None and self.outcome.name not in shown and not gradients.any():
            notes.append(f"NOTE: Over all the levels of {self.outcome.name} the mean is a constant. Name it in specs")
        return Estimates(
            labels, self.by, families, values, gradients, quantities.heading, quantities.scale, False, notes
        )

    def result(self, means: Estimates, vcov: Any, df: float | None, level: float) -> MarginalMeans:
        if df is not None and not (isinstance(df, numbers.Real) and float(df) > 0):
            raise RglmError(f"df must be a number above 0, not {df!r}.")
        names = _mean_names(means.labels[self.compared]) or ["overall"] * len(means.values)
        return MarginalMeans(self.fit, means, names, Covariance.of(self.fit, vcov), df, check_level(level))


def emmeans(
    fit: Fit,
    specs: Any,
    type: str = "link",
    *,
    by: Any = None,
    at: Any = None,
    weights: Any = "equal",
    offset: float | None = None,
    level: float = 0.95,
    vcov: Any = None,
    df: float | None = None,
    mode: str | None = None,
    lin_pred: bool = False,
    component: str | None = None,
) -> MarginalMeans:
    """Estimated marginal means: predictions averaged over the levels of the other factors.

    Covariates, among them dates, durations and ``as.numeric(f)``, are held at their means; one with only two values
    counts as a factor. A nested factor is averaged within its nest. A GLM is averaged on the link scale, at its
    mean offset. Standard errors are by the delta method. A mixed model has its random effects at 0, and `lmer` has
    Satterthwaite's degrees of freedom.

    Parameters
    ----------
    fit : fitted model
    specs : str or list of str
        The predictors to keep apart: ``"a"``, ``["a", "b"]``, ``"~ a * b"``, ``"~ a | b"``, or ``"~ 1"`` for none.
    type : {"link", "response"}
        "response" transforms the means back, through the link or a response such as ``log(y)``.
    by : str or list of str, optional
        The same as what follows ``|``: groups within which pairs are compared.
    at : dict, optional
        Values for covariates, or a choice of levels.
    weights : {"equal", "proportional", "outer", "cells", "flat"} or numbers
        For the combinations that are averaged over: alike; by their frequency in the data; by the product of each
        factor's frequencies; by their frequency within each mean; or alike, but without those that do not occur.
        Numbers are one for each combination, with the model's first factor varying fastest.
    offset : float, optional
        In place of the mean offset; 0 gives rates per unit of exposure.
    level : float
    vcov : matrix or function of the fit, optional
    df : float, optional
        The degrees of freedom, in place of emmeans' choice.
    mode : str, optional
        What is averaged. For a two-part model "response", "count", "zero" or "prob0"; for `polr` "latent",
        "linear.predictor", "cum.prob", "exc.prob", "prob" or "mean.class"; for `multinom` "prob" or "latent". The
        first is the default. The response, or ``cut`` for the cut points, is then a factor that ``specs`` can name.
    lin_pred : bool
        For a two-part model: average the linear predictor of the part ``mode`` instead.
    component : {"cond", "zi", "disp", "response"}, optional
        glmmTMB's name for ``mode``: one of its linear predictors, or the mean response.

    Returns
    -------
    MarginalMeans
        With the methods ``summary()``, ``pairs()`` and ``contrast()``.

    Examples
    --------
    >>> fit = rglm.glm("breaks ~ wool + tension", rglm.datasets.load("warpbreaks"), "poisson")
    >>> emmeans(fit, "tension", type="response").summary()["rate"].round(2).tolist()
    [36.2, 26.25, 21.55]
    """
    predictors, transformed = predictors_of(fit, "emmeans"), wants_response(type)
    if offset is not None and not (isinstance(offset, numbers.Real) and math.isfinite(offset)):
        raise RglmError(f"offset must be one finite number, not {offset!r}.")
    mode = one_name(mode, component, "mode")
    layout = Layout.of(fit, predictors, specs, by, at, mode, lin_pred)
    chunk = grid_design(fit, predictors, layout.grid.table(layout.grid.codes), offset)
    quantities = fit._averaging.quantities(fit._fitted.etas(chunk.matrices, chunk.offsets), mode, lin_pred)
    means = layout.averages(chunk.matrices, quantities, weights)
    return layout.result(replace(means, transformed=transformed), vcov, df, level)
