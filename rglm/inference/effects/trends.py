"""Estimated marginal trends, as in R's emmeans."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.fitted import Prediction
from rglm.errors import RglmError
from rglm.formula.table import as_table
from rglm.inference.checks import check_positive, one_name
from rglm.inference.effects.averaging import Quantities
from rglm.inference.effects.marginal_means import Layout
from rglm.inference.effects.means_result import MarginalMeans
from rglm.inference.effects.means_table import Estimates
from rglm.inference.effects.predictors import Predictor, grid_blueprint, named, predictors_of, step_function
from rglm.inference.effects.reference_grid import grid_design
from rglm.inference.protocol import Fit


def _run(blueprint: Any, predictor: Predictor, var: str, tables: list[pd.DataFrame]) -> Array:
    """How far ``var`` moves between two tables. It is the predictor itself, or a variable such as ``log(x)``."""
    if var.strip("`") == predictor.name:
        low, high = (predictor.as_set.numbers(blueprint, table[predictor.name]) for table in tables)
    else:
        scopes = (blueprint._scope(as_table(table), blueprint.columns_of(var)) for table in tables)
        low, high = (scope.per_row(blueprint.layout.variables[var]) for scope in scopes)
    if not isinstance(low, np.ndarray) or low.ndim != 1 or not (high != low).all():
        raise RglmError(f'{var} is not one number that moves with {predictor.name}. Use var="{predictor.name}".')
    return high - low


def emtrends(
    fit: Fit,
    specs: Any,
    var: str,
    *,
    by: Any = None,
    at: Any = None,
    weights: Any = "equal",
    delta_var: float | None = None,
    level: float = 0.95,
    vcov: Any = None,
    df: float | None = None,
    mode: str | None = None,
    lin_pred: bool = False,
    component: str | None = None,
) -> MarginalMeans:
    """Estimated marginal trends: the slope in one covariate of what `emmeans` averages, on the same grid.

    For a GLM that is the linear predictor, without the offset. `avg_slopes` gives slopes of the response.

    Parameters
    ----------
    fit : fitted model
    specs : str or list of str
        As in `emmeans`.
    var : str
        A numeric column, or a variable of the formula such as ``"log(x)"`` for the slope in that.
    delta_var : float, optional
        The step of the forward difference. As in R, the default is a thousandth of the column's range.

    The other parameters are those of `emmeans`.

    Returns
    -------
    MarginalMeans
        With the methods ``summary()``, ``pairs()`` and ``contrast()``.

    Examples
    --------
    >>> fit = rglm.glm("mpg ~ wt * factor(am)", rglm.datasets.load("mtcars"))
    >>> emtrends(fit, "am", "wt").summary()["wt_trend"].round(3).tolist()
    [-3.786, -9.084]
    """
    predictors, mode = predictors_of(fit, "emtrends"), one_name(mode, component, "mode")
    predictor, blueprint = named(var, predictors), grid_blueprint(fit._sample.blueprint, predictors)
    name, var = predictor.name, str(var).strip()
    if predictor.is_factor or predictor.covariate is None:
        raise RglmError(f"{name} is a factor in this model, so it has no slope. Compare its levels with emmeans.")
    if (text := step_function(blueprint, predictor)) is not None:
        raise RglmError(f"{name} has no slope, because {text} jumps. Compare some of its values with emmeans and at=.")
    if delta_var is None:
        delta_var = 0.001 * (predictor.high - predictor.low or abs(predictor.mean) or 1.0)
    check_positive(delta_var, "delta_var")
    layout, covariate = Layout.of(fit, predictors, specs, by, at, mode, lin_pred), predictor.as_set
    start = layout.grid.table(layout.grid.codes)
    moved = covariate.column(covariate.numbers(blueprint, start[name]) + max(delta_var, covariate.resolution))
    tables = [start, start.assign(**{name: moved})]
    run = _run(blueprint, predictor, var, tables)

    def divided_by_run(table: pd.DataFrame) -> Estimates:
        chunk = grid_design(fit, predictors, table, None)
        quantities = fit._averaging.quantities(fit._fitted.etas(chunk.matrices, chunk.offsets), mode, lin_pred)
        divided = [Prediction(own.value / run, [s / run for s in own.slopes], []) for own in quantities.predictions]
        return layout.averages(chunk.matrices, Quantities(divided, heading=f"{var}_trend"), weights)

    low, high = map(divided_by_run, tables)
    sizes = np.abs(high.gradients) + np.abs(low.gradients)
    trends = replace(low, values=high.values - low.values, gradients=high.gradients - low.gradients, sizes=sizes)
    if covariate.unit and var.strip("`") == name:
        trends.notes.append(f"The slope of {name} is per {covariate.unit}")
    return layout.result(trends, vcov, df, level)
