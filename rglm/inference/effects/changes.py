"""The values that a predictor is given in every row, and which of them are compared."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.rows import Chunk
from rglm.errors import RglmError, one_of
from rglm.formula.covariates import time_label
from rglm.formula.labels import label_of
from rglm.formula.statistics import Quantiles, Statistic
from rglm.inference.effects.averaged_rows import Setting
from rglm.inference.effects.predictors import Predictor, columns_of, named
from rglm.inference.effects.reference_grid import chosen_values
from rglm.inference.protocol import Fit

_LEVEL_PAIRS = ("reference", "sequential", "pairwise", "revreference", "revsequential", "revpairwise", "minmax")


class Changes(NamedTuple):
    """``pairs`` are positions in ``settings``, to and from. A pair's label is its two sides, or one text."""

    settings: list[Setting]
    pairs: list[tuple[int, int]]
    labels: list[tuple[str, ...]]


def read_variables(variables: Any, predictors: dict[str, Predictor]) -> dict[Predictor, Any]:
    """The predictors that ``variables=`` names, by default all, each with what a dict says of it."""
    if variables is None:
        return dict.fromkeys(sorted((p for p in predictors.values() if p.variables), key=lambda p: p.name.casefold()))
    if isinstance(variables, Mapping):
        return {named(name, predictors): given for name, given in variables.items()}
    names = variables if isinstance(variables, (list, tuple)) else [variables]
    return dict.fromkeys(named(name, predictors) for name in names)


def held_at(values: dict[str, pd.Series], table: pd.DataFrame) -> tuple[dict[str, Any], float]:
    """The setting that gives each of some columns one value."""
    return {name: value.array.repeat(len(table)) for name, value in values.items()}, 1.0


def _shifted(predictor: Predictor, blueprint: Any, gap: float, table: pd.DataFrame) -> tuple[dict[str, Any], float]:
    covariate = predictor.as_set
    return {predictor.name: covariate.column(covariate.numbers(blueprint, table[predictor.name]) + gap)}, 1.0


def _among(predictor: Predictor, values: pd.Series, pairs: list[tuple[int, int]]) -> Changes:
    settings: list[Setting] = [partial(held_at, {predictor.name: values.iloc[[k]]}) for k in range(len(values))]
    labels = [time_label(value) if values.dtype.kind in "Mm" else label_of(value) for value in values]
    return Changes(settings, pairs, [(labels[to], labels[start]) for to, start in pairs])


def between_levels(predictor: Predictor, which: str = "reference") -> Changes:
    assert predictor.values is not None
    which, size = one_of(which, _LEVEL_PAIRS, f"variables for {predictor.name}"), len(predictor.values)
    if which.endswith("pairwise"):
        pairs = [(later, earlier) for earlier, later in itertools.combinations(range(size), 2)]
    elif which == "minmax":
        pairs = [(size - 1, 0)]
    else:
        pairs = [(k, 0 if which.endswith("reference") else k - 1) for k in range(1, size)]
    return _among(predictor, predictor.values, [(b, a) for a, b in pairs] if which.startswith("rev") else pairs)


def _numbers(frame: Any, chunk: Chunk, predictor: Predictor) -> tuple[Array, Array]:
    """A covariate's known values on the fitted rows, and how often each row counts."""
    if not chunk.n_rows:
        return np.zeros(0), np.zeros(0)
    assert predictor.covariate is not None
    values = predictor.covariate.numbers(frame.blueprint, columns_of(frame, [predictor.name])[predictor.name])
    return values[~np.isnan(values)], chunk.filled(chunk.freq)[~np.isnan(values)]


def _squares(frame: Any, chunk: Chunk, predictor: Predictor) -> tuple[float, float]:
    values, repeats = _numbers(frame, chunk, predictor)
    return float(repeats @ (values - predictor.mean) ** 2), repeats.sum()


def _summary(frame: Any, chunk: Chunk, predictor: Predictor, statistic: Statistic) -> Any:
    values, repeats = _numbers(frame, chunk, predictor)
    return statistic.summarise(values, None if chunk.freq is None else repeats)


def _span(fit: Fit, predictor: Predictor, which: str) -> tuple[Any, tuple[str, str]]:
    """Two values that describe a covariate's spread in the fitted rows, and their labels from high to low."""
    which = one_of(which, ("sd", "2sd", "iqr", "minmax"), f"variables for {predictor.name}")
    if which == "minmax":
        return [predictor.low, predictor.high], ("Max", "Min")
    if which == "iqr":
        quartiles: Any = Quantiles((0.25, 0.75))
        while isinstance(quartiles, Statistic):
            quartiles = quartiles.combine(fit._sample.with_frames(_summary, predictor, quartiles))
        return np.array(quartiles), ("Q3", "Q1")
    squares, count = np.sum(fit._sample.with_frames(_squares, predictor), axis=0)
    reach, text = math.sqrt(squares / (count - 1)) / (2 if which == "sd" else 1), "sd/2" if which == "sd" else "sd"
    return [predictor.mean - reach, predictor.mean + reach], (f"(x + {text})", f"(x - {text})")


def changes_of(fit: Fit, predictor: Predictor, given: Any) -> Changes:
    """Read what ``variables=`` of `avg_comparisons` says of a predictor."""
    blueprint, name = fit._sample.blueprint, predictor.name
    if np.ndim(given):
        values = chosen_values(blueprint, predictor, given, "variables")
        if len(values) != 2:
            raise RglmError(f"variables must give {name} two different values to compare, not {given!r}.")
        return _among(predictor, values if predictor.is_factor else values.sort_values(), [(1, 0)])
    if predictor.is_factor or (predictor.has_levels and (given is None or given in _LEVEL_PAIRS)):
        return between_levels(predictor, "reference" if given is None else given)
    if isinstance(given, str):
        ends, labels = _span(fit, predictor, given)
        return _among(predictor, predictor.as_set.column(ends), [(1, 0)])._replace(labels=[labels])
    gap = 1 if given is None else given
    if not (isinstance(gap, numbers.Real) and math.isfinite(gap)):
        raise RglmError(
            f'variables takes for {name} a step, two values, "sd", "2sd", "iqr" or "minmax", not {given!r}.'
        )
    settings: list[Setting] = [partial(_shifted, predictor, blueprint, float(step)) for step in (0, gap)]
    return Changes(settings, [(1, 0)], [(f"{float(gap):+g}",)])
