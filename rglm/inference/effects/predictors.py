"""The columns of the data that a model's terms read, and which functions of its coefficients are estimable."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.rows import Chunk
from rglm.errors import RglmError
from rglm.formula.covariates import Covariate, covariate_of, readers_of, reading_scores
from rglm.formula.labels import label_of
from rglm.formula.syntax import Call, Chain, Node
from rglm.inference.checks import check_fit
from rglm.inference.protocol import Fit

_ROUNDING = {"floor", "ceiling", "round", "trunc", "sign", "as.integer", "as.Date", "%/%", "np.floor", "np.ceil"}
_ROUNDING |= {"np.round", "np.rint", "np.trunc", "np.sign"}


@dataclass(eq=False)
class Predictor:
    """One column of the data, as the fitted rows show it.

    Attributes
    ----------
    variables
        The texts of the formula's variables that read it. There are none for a column that only an offset reads.
    covariate
        How it counts as a number, or None if it does not. ``mean``, ``low`` and ``high`` are of those numbers.
    values
        Its distinct values in order, if it is a factor or there are at most two; else None.
    is_factor
        Whether it is not a number, or the formula makes a factor of it.
    """

    name: str
    variables: list[str]
    values: pd.Series | None
    is_factor: bool
    covariate: Covariate | None
    mean: float
    low: float
    high: float

    @cached_property
    def labels(self) -> list[str]:
        assert self.values is not None
        return [label_of(value) for value in self.values]

    @property
    def has_levels(self) -> bool:
        """Whether it is a factor or a 0/1 column, which have nothing between their values."""
        return self.is_factor or (self.values is not None and self.values.tolist() == [0, 1])

    @property
    def as_set(self) -> Covariate:
        """The covariate as a grid holds it, where scores are plain numbers."""
        assert self.covariate is not None
        return replace(self.covariate, kind="number") if self.covariate.kind == "score" else self.covariate

    @property
    def central(self) -> pd.Series:
        """One value: a covariate's mean, or a factor's first level."""
        if self.is_factor or self.covariate is None:
            assert self.values is not None
            return self.values[:1]
        return self.covariate.column([self.mean])


def with_env_columns(frame: Any, names: Sequence[str], rows: Array | None) -> pd.DataFrame:
    """Columns of the data on some of their rows. A vector that came through ``env`` counts as one."""
    table = frame.table.to_pandas([name for name in names if name in frame.table.positions], rows)
    for position, name in enumerate(names):
        if name not in frame.table.positions:
            if name not in frame.env:
                raise RglmError(
                    f"{name} came through env=, and was not stored with the fit. Make it a column of the data."
                )
            values = pd.Series(frame.env[name]).array
            table.insert(position, name, values if rows is None else values[rows])
    return table


def columns_of(frame: Any, names: Sequence[str]) -> pd.DataFrame:
    table = with_env_columns(frame, names, frame.positions)
    if list(table.columns) != list(names):
        raise RglmError("A column of the data is a matrix, which has no single value to set. Give each its own column.")
    return table.infer_objects()


def level_codes(blueprint: Any, predictor: Predictor, column: pd.Series) -> Array:
    """The position among a predictor's ``values`` of each value in its column of the data."""
    assert predictor.values is not None
    covariate = predictor.covariate
    if covariate is not None and not predictor.is_factor and len(column):
        column = _as_set(blueprint, covariate, column)
    return pd.Index(predictor.values.tolist()).get_indexer(column)


def _as_set(blueprint: Any, covariate: Covariate, column: pd.Series) -> pd.Series:
    """A covariate's column in the form in which its values are set on a grid."""
    return column if covariate.kind == "number" else covariate.column(covariate.numbers(blueprint, column))


def _survey(
    frame: Any, chunk: Chunk, names: list[str], factors: set[str]
) -> list[tuple[pd.Series, Covariate | None, Array]]:
    """For each column, its distinct values (three stand for many), and its sum, count, minimum and maximum."""
    found, repeats = [], chunk.filled(chunk.freq)
    for name, column in columns_of(frame, names)[repeats > 0].items() if repeats.any() else ():
        column, counts, figures = column.reset_index(drop=True), repeats[repeats > 0], np.full(4, np.nan)
        distinct = column.dropna().drop_duplicates()
        covariate = covariate_of(frame.blueprint, name, distinct) if len(distinct) else None
        if covariate is not None:
            values = covariate.numbers(frame.blueprint, column)
            total, count = np.nansum(values * counts), counts[~np.isnan(values)].sum()
            figures[:] = total, count, np.nanmin(values), np.nanmax(values)
            distinct = distinct if name in factors else _as_set(frame.blueprint, covariate, distinct[:3])
        found.append((distinct, covariate, figures))
    return found


def _in_order(values: pd.Series, level_lists: Sequence[list[str]]) -> pd.Series:
    """The order of the fit's own levels where they are these values, which is R's order for text."""
    labels = [label_of(value) for value in values]
    for levels in level_lists:
        if sorted(levels) == sorted(labels):
            return values.iloc[pd.Index(labels).get_indexer(levels)].reset_index(drop=True)
    return values.sort_values(ignore_index=True)


def predictors_of(fit: Fit, caller: str) -> dict[str, Predictor]:
    if not check_fit(fit, caller)._sample.has_formula:
        raise RglmError(f"{caller} needs a formula, and the model was fitted to a matrix. Use glm(formula, data).")
    blueprint = fit._sample.blueprint
    names, levels = blueprint.predictor_columns, blueprint.levels
    readers = {name: readers_of(blueprint, name) for name in names}
    factors = {name for name in names if any(blueprint.codings[text].kind == "factor" for text in readers[name])}
    surveys = [survey for survey in fit._sample.with_frames(_survey, names, factors) if survey]
    predictors = {}
    for position, name in enumerate(names):
        seen, covariates, sums = zip(*(survey[position] for survey in surveys), strict=True)
        distinct = pd.concat([values for values in seen if len(values)] or seen).drop_duplicates()
        total, count, low, high = np.array(sums).T
        covariate = next(filter(None, covariates), None)
        numeric = covariate is not None
        is_factor, values = name in factors or not numeric, None
        if is_factor or len(distinct) <= 2:
            own = [levels[text] for text in readers[name] if text in levels and text.strip("`") == name]
            values = _in_order(
                distinct, own or [levels[text] for text in readers[name] if text in levels] * (not numeric)
            )
        figures = (np.nansum(total) / np.nansum(count), np.nanmin(low), np.nanmax(high)) if numeric else [np.nan] * 3
        predictors[name] = Predictor(name, readers[name], values, is_factor, covariate, *figures)
    return predictors


def grid_blueprint(blueprint: Any, predictors: dict[str, Predictor]) -> Any:
    """The blueprint that reads the predictors as they are set on a grid."""
    return reading_scores(blueprint, [predictor.covariate for predictor in predictors.values()])


def _rounds(node: Node, name: str) -> bool:
    used = {node.function} if isinstance(node, Call) else set(node.operators) if isinstance(node, Chain) else set()
    return bool(used & _ROUNDING) and name in node.names()


def step_function(blueprint: Any, predictor: Predictor) -> str | None:
    """The variable, if any, that rounds a covariate or cuts it into classes, so that the prediction has no slope."""
    if predictor.covariate is None or (predictor.values is not None and predictor.values.tolist() == [0, 1]):
        return None
    for text in predictor.variables:
        coding = blueprint.codings[text]
        merges = coding.kind == "factor" and predictor.values is not None and len(coding.labels) < len(predictor.values)
        nodes = () if predictor.is_factor else blueprint.layout.variables[text].walk()
        if coding.kind == "logical" or merges or any(_rounds(node, predictor.name) for node in nodes):
            return text
    return None


def unclashed(names: Sequence[str], results: Collection[str]) -> list[str]:
    """Columns' names for a table of results. One that a result has too gets an underscore at its end."""
    taken, labels = {*names, *results}, []
    for name in names:
        label = name
        while name in results and label in taken:
            label += "_"
        taken.add(label)
        labels.append(label)
    return labels


def named(given: Any, predictors: dict[str, Predictor]) -> Predictor:
    """The predictor that a column's name, or a variable such as ``factor(k)``, stands for."""
    text = str(given).strip()
    found = [p for p in predictors.values() if p.variables and given == p.name]
    found = found or [p for p in predictors.values() if p.variables and text.strip("`") == p.name]
    found = found or [p for p in predictors.values() if text in p.variables]
    if len(found) != 1:
        known = ", ".join(p.name for p in predictors.values() if p.variables) or "none"
        raise RglmError(f"{given!r} is not a predictor of the model. Its predictors are: {known}.")
    return found[0]


def on_kept_columns(fit: Fit, gradients: Array) -> tuple[Array, Array]:
    """Rows of derivatives in all coefficients, cut to the kept ones, and whether each quantity is estimable.

    It is if its derivatives obey the linear relations that made the aliased columns redundant.
    """
    kept = fit._fitted.kept
    if kept.all():
        return gradients, np.asarray(~np.isnan(gradients).any(axis=1))
    products = fit._averaging.cross_products()
    scale = np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), 1.0))
    products, scaled = products / scale / scale[:, None], gradients / scale
    relations = np.linalg.lstsq(products[np.ix_(kept, kept)], products[np.ix_(kept, ~kept)], rcond=1e-15)[0]
    gaps = np.abs(scaled[:, ~kept] - scaled[:, kept] @ relations).max(axis=1)
    return gradients[:, kept], gaps <= 1e-6 * np.linalg.norm(scaled, axis=1)
