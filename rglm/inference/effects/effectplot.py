"""`effectplot`: predictions along one variable, with the others held at typical values."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.errors import RglmError
from rglm.formula import Blueprint, ModelFrame
from rglm.formula.covariates import Covariate, covariate_of, readers_of, reading_scores, time_label
from rglm.formula.labels import collation_key, listing, suggestion
from rglm.formula.statistics import Quantiles
from rglm.inference.checks import is_fit
from rglm.inference.effects.averaging import read_type
from rglm.inference.protocol import Fit

_GRID = 101
_MOST_CURVES = 14


@dataclass(eq=False)
class _Predictor:
    """A column of the data on the rows in use. ``levels`` are its values if it has nothing between them.

    Without levels, ``values`` are the numbers of ``covariate``.
    """

    values: pd.Series
    repeats: Array
    levels: list[Any] | None
    covariate: Covariate | None

    @classmethod
    def of(cls, frame: ModelFrame, name: str, repeats: Array) -> _Predictor:
        blueprint = frame.blueprint
        if name not in frame.table.positions or frame.table.array(name).ndim != 1:
            raise RglmError(f"{name} is not a plain column of the data, so effectplot cannot vary it. Use predict().")
        values = frame.data([name])[name][repeats > 0].infer_objects()
        repeats, covariate = repeats[repeats > 0], covariate_of(blueprint, name, values)
        if covariate is not None:
            numbers = pd.Series(covariate.numbers(blueprint, values))
            # factor(x) has a level for each value of x, and cut(x) has fewer.
            most = max([2, *(len(blueprint.levels.get(text, ())) for text in readers_of(blueprint, name))])
            if numbers.iloc[:1000].nunique() > most or numbers.nunique() > most:
                return cls(numbers, repeats, None, covariate)
            # Levels are set as they are, so even two scores keep their labels.
            covariate = None if covariate.unit is None else covariate
        if isinstance(values.dtype, pd.CategoricalDtype):
            return cls(values, repeats, values.cat.remove_unused_categories().cat.categories.tolist(), covariate)
        found = values.dropna().unique().tolist()
        is_text = any(isinstance(value, str) for value in found)
        found.sort(key=(lambda value: collation_key(str(value))) if is_text else None)
        return cls(values, repeats, found, covariate)

    def _column(self, numbers: Any) -> list[Any]:
        assert self.covariate is not None
        return self.covariate.column(numbers).tolist()

    def given(self, blueprint: Blueprint, values: Sequence[Any]) -> list[Any]:
        return list(values) if self.covariate is None else self._column(self.covariate.read(blueprint, values))

    def typical(self) -> Any:
        if self.levels is not None:
            groups = pd.Series(self.repeats).groupby(self.values.reset_index(drop=True), observed=True, sort=False)
            totals = groups.sum().to_dict()
            return max(self.levels, key=totals.__getitem__)
        present = self.values.notna().to_numpy()
        return self._column([np.average(self.values[present], weights=self.repeats[present])])[0]

    def grid(self) -> list[Any]:
        return self.levels or self._column(np.linspace(self.values.min(), self.values.max(), _GRID))

    def few(self) -> list[Any]:
        if self.levels is not None:
            return self.levels
        return self._column(
            pd.unique(np.array(Quantiles((0.25, 0.5, 0.75)).of_whole(self.values.to_numpy(), self.repeats)))
        )


def _text(value: Any) -> str:
    if isinstance(value, (pd.Timestamp, pd.Timedelta)):
        return time_label(value)
    return f"{value:.4g}" if isinstance(value, float) and abs(value) < 1e3 else str(value).removesuffix(".0")


def _with_blueprint(fit: Fit, blueprint: Blueprint) -> Any:
    """The same model, reading new data by another blueprint."""
    if blueprint is fit._sample.blueprint:
        return fit
    model, sample = copy.copy(fit), copy.copy(fit._sample)
    sample._frame = replace(sample.frame, blueprint=blueprint)
    model._sample = sample
    return model


def _check_names(fit: Fit, variable: str, by: str | None, at: Any) -> list[str]:
    if not is_fit(fit) or not fit._sample.has_formula:
        raise RglmError("effectplot needs a model that was fitted with a formula and has standard errors.")
    if not isinstance(at, Mapping):
        raise RglmError('at must be a dict such as {"age": 40}.')
    columns = fit._sample.blueprint.predictor_columns
    for name in [variable, *([] if by is None else [by]), *at]:
        if not isinstance(name, str) or name not in columns:
            hint = suggestion(str(name), columns) or f" They are {listing(columns) or 'none'}."
            raise RglmError(f"{name!r} is not among the columns that the model's predictors read.{hint}")
        if name not in (variable, by) and np.ndim(at[name]):
            raise RglmError(f"at holds {name} at one value. For several, give by={name!r}.")
    if by == variable:
        raise RglmError("by must be another variable than the one along the axis.")
    return columns


def _y_name(fit: Fit, type: str) -> str:
    response, levels = fit._sample.blueprint.layout.response, fit._fitted.outcomes
    if type == "probs":
        return f"Probability of {response}" + (f" = {levels[1]}" if len(levels) == 2 else "")
    return f"Predicted {response}" + ("" if type == "response" else f" ({type})")


def _for_each_level(curves: list[tuple[str, Any]], levels: Sequence[str], by: str | None) -> list[tuple[str, Any]]:
    """Split tables that hold the probability of each level of the response."""
    if (count := len(curves) * len(levels)) > _MOST_CURVES:
        raise RglmError(
            f"The {len(levels)} levels of the response would need {count} curves, too many to tell apart. "
            + ('Draw some of predict(type="probs").' if by is None else f"Choose fewer: at={{{by!r}: [...]}}.")
        )
    return [
        (level if by is None else f"{level}, {group}", table.xs(table["fit"].columns[k], axis=1, level=1))
        for k, level in enumerate(levels)
        for group, table in curves
    ]


def effectplot(
    fit: Fit,
    variable: str,
    by: str | None = None,
    *,
    at: Mapping[str, Any] | None = None,
    type: str = "response",
    level: float = 0.95,
    ax: Any = None,
) -> Any:
    """Draw the predictions along one column of the data, with a confidence band.

    Other numbers, among them dates, durations and ``as.numeric(f)``, are held at their mean; factors, and numbers
    with only two values, at their commonest value. The picture says which. The band is that of
    ``predict(interval="confidence")``. A mixed model is drawn at the population level, with its random effects at 0.

    Parameters
    ----------
    fit
    variable : str
        A column of the data: "x", also where the formula has ``log(x)`` or ``ns(x, 3)``.
    by : str, optional
        A second column, with a curve for each of its levels, or for each of its quartiles.
    at : dict, optional
        Your own values: one for a column that is held, several for ``variable`` or ``by``.
    type : str
        "response" or "link"; for a two-part model "response", "count" or "zero". For `polr` and `multinom`
        the default draws the probability of each level.
    level : float
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> fit = rglm.glm("am ~ wt + hp", rglm.datasets.load("mtcars"), "binomial")
    >>> effectplot(fit, "wt").axes[0].get_title("left")
    'At hp = 146.7'
    """
    from rglm.report.plots import plot_effect

    at = {} if at is None else at
    columns = _check_names(fit, variable, by, at)
    quantity = read_type(fit._fitted, type)[0]
    type = quantity if isinstance(quantity, str) else "probs"
    frame, chunk = fit._sample.frame, fit._sample.chunk
    repeats = chunk.filled(chunk.freq) * (chunk.filled(chunk.prior) > 0)
    predictors = {name: _Predictor.of(frame, name, repeats) for name in columns}

    def given(name: str) -> list[Any]:
        if not np.size(at[name]):
            raise RglmError(f"at has no value for {name}.")
        return predictors[name].given(frame.blueprint, list(at[name]) if np.ndim(at[name]) else [at[name]])

    others = [name for name in columns if name not in (variable, by)]
    held = {name: given(name)[0] if name in at else predictors[name].typical() for name in others}
    x: Any = given(variable) if variable in at else predictors[variable].grid()
    x = x if (discrete := predictors[variable].levels is not None or len(x) == 1) else pd.Index(x).sort_values()
    groups = [None] if by is None else given(by) if by in at else predictors[by].few()
    if len(groups) > _MOST_CURVES:
        raise RglmError(
            f"{by} has {len(groups):,} levels, too many for a curve each. Choose some: at={{{by!r}: [...]}}."
        )
    offset = float(np.average(frame.options["offset"], weights=repeats)) if frame.blueprint.offset_is_array else None
    grid = pd.DataFrame({variable: list(x) * len(groups)} | held)
    if by is not None:
        grid[by] = [group for group in groups for _ in x]
    for name, predictor in predictors.items():
        # Dates that were levels in the fit must not be read as numbers.
        if isinstance(predictor.values.dtype, pd.CategoricalDtype) and grid[name].dtype.kind in "Mm":
            grid[name] = grid[name].astype("category")
    blueprint = reading_scores(frame.blueprint, [predictor.covariate for predictor in predictors.values()])
    table = _with_blueprint(fit, blueprint)._averaging.band(grid, type, level, offset)
    curves = [(_text(group), table.iloc[k * len(x) : (k + 1) * len(x)]) for k, group in enumerate(groups)]
    y_name, key = _y_name(fit, type), by or ""
    if table.columns.nlevels > 1:
        curves, key = (
            _for_each_level(curves, fit._fitted.outcomes, by),
            ", ".join(filter(None, [frame.blueprint.layout.response, by])),
        )
    settings = [f"{name} = {_text(value)}" for name, value in held.items()]
    settings += [] if offset is None else [f"offset = {_text(offset)}"]
    x, note = [_text(value) for value in x] if discrete else x, f"At {', '.join(settings)}" if settings else ""
    note = ". ".join(filter(None, [*fit._averaging.notes, note]))
    x_name, covariate = variable, predictors[variable].covariate
    if not discrete and covariate is not None and covariate.kind == "duration":
        x, x_name = covariate.numbers(blueprint, pd.Series(x)), f"{variable} (days)"
    return plot_effect(x, curves, (x_name, y_name, key), note, discrete=discrete, ax=ax)
