"""Estimated marginal means, as in R's emmeans."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.errors import RglmError, check_level
from rglm.formula.labels import label_of
from rglm.inference.covariance.clusters import variables_in
from rglm.inference.covariance.combinations import Covariance
from rglm.inference.covariance.grouping import as_array, group_sums
from rglm.inference.effects.means_result import Estimates, MarginalMeans, wants_response
from rglm.inference.effects.predictors import Predictor, named, predictors_of
from rglm.inference.effects.reference_grid import Grid, grid_design, reference_grid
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
    return notes + [f"Averaged over: {', '.join(averaged)}"] * bool(averaged)


def _mean_names(labels: pd.DataFrame) -> list[str]:
    """How a contrast refers to each mean. Numbers get their variable's name, and a level with a sign its brackets."""
    columns = []
    for name, column in labels.items():
        texts = [label_of(value).removesuffix(" 00:00:00") for value in column]
        are_numbers = pd.to_numeric(pd.Series(texts), errors="coerce").notna().all()
        columns.append([f"{name}{text}" for text in texts] if are_numbers else texts)
    names = [" ".join(parts) for parts in zip(*columns, strict=True)]
    return [f"({name})" if set(name) & set("-+*/") else name for name in names]


def emmeans(
    fit: Fit,
    specs: Any,
    type: str = "link",
    *,
    by: Any = None,
    at: Any = None,
    offset: float | None = None,
    level: float = 0.95,
    vcov: Any = None,
    df: float | None = None,
    mode: str | None = None,
    lin_pred: bool = False,
) -> MarginalMeans:
    """Estimated marginal means: predictions averaged, with equal weights, over the levels of the other factors.

    Covariates, among them dates, durations and ``as.numeric(f)``, are held at their means; one with only two values
    counts as a factor. A nested factor is averaged within its nest. A GLM is averaged on the link scale, at its
    mean offset. Standard errors are by the delta method.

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
    offset : float, optional
        In place of the mean offset; 0 gives rates per unit of exposure.
    level : float
    vcov : matrix or function of the fit, optional
    df : float, optional
        The degrees of freedom, in place of emmeans' choice.
    mode : {"response", "count", "zero", "prob0"}, optional
        For a two-part model: one of the predictions, or the probability of a zero. It is averaged as it is.
    lin_pred : bool
        For a two-part model: average the linear predictor of the part ``mode`` instead.

    Returns
    -------
    MarginalMeans
        With the methods ``summary()`` and ``pairs()``.

    Examples
    --------
    >>> fit = rglm.glm("breaks ~ wool + tension", rglm.datasets.load("warpbreaks"), "poisson")
    >>> emmeans(fit, "tension", type="response").summary()["rate"].round(2).tolist()
    [36.2, 26.25, 21.55]
    """
    predictors, level, transformed = predictors_of(fit, "emmeans"), check_level(level), wants_response(type)
    if offset is not None and not (isinstance(offset, numbers.Real) and math.isfinite(offset)):
        raise RglmError(f"offset must be one finite number, not {offset!r}.")
    if df is not None and not (isinstance(df, numbers.Real) and float(df) > 0):
        raise RglmError(f"df must be a number above 0, not {df!r}.")
    compared, grouping = _read_specs(specs, by, predictors)
    grid = reference_grid(fit, predictors, at, compared + grouping)
    enclosing = [outer for name in compared + grouping for outer in grid.nests.get(name, []) if outer not in grouping]
    compared = list(dict.fromkeys(compared + enclosing))
    shown, chunk = compared + grouping, grid_design(fit, predictors, grid, offset)
    prediction, scale = fit._averaging.prediction(fit._fitted.etas(chunk.matrices, chunk.offsets), mode, lin_pred)

    cells = _cell_numbers(grid.codes, shown)
    members = grid.codes.iloc[np.unique(cells, return_index=True)[1]]
    shares = grid.weights / np.bincount(cells, grid.weights)[cells]
    gradients = [
        as_array(group_sums(matrix, cells, len(members), shares * slope))
        for matrix, slope in zip(chunk.matrices, prediction.slopes, strict=True)
    ]
    labels = grid.table(members[shown]) if shown else pd.DataFrame({"1": ["overall"]})
    values, families = np.bincount(cells, shares * prediction.value), _cell_numbers(members, grouping)
    notes = _notes(fit, grid, shown)
    means = Estimates(labels, grouping, families, values, np.hstack(gradients), "emmean", scale, transformed, notes)
    df = fit._averaging.df if df is None else df
    return MarginalMeans(fit, means, _mean_names(labels[compared]), Covariance.of(fit, vcov), df, level)


def _cell_numbers(codes: pd.DataFrame, names: list[str]) -> Array:
    """A number for each row's combination of some variables, of which the first varies fastest."""
    return codes.groupby(names[::-1]).ngroup().to_numpy() if names else np.zeros(len(codes), dtype=np.intp)
