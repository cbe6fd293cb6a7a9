"""Average marginal effects, with the columns of R's marginaleffects."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.progress import Progress
from rglm.errors import RglmError, RglmWarning, warn
from rglm.inference.covariance.combinations import may_cancel
from rglm.inference.effects.averaged_rows import AveragedRows
from rglm.inference.effects.changes import Changes, between_levels, read_variables
from rglm.inference.effects.effects_table import EffectsTable
from rglm.inference.effects.predictors import Predictor, grid_blueprint, predictors_of, step_function
from rglm.inference.protocol import Fit
from rglm.report import Table

# The step of the central difference, relative to a column's scale. Its error is near 1e-10.
_STEP = 1e-5
# Nearly dependent columns magnify the rounding of a difference, which then outweighs the error of a longer step.
_LONG_STEP = 1e-3


def _is_bare(text: str, predictor: Predictor) -> bool:
    return text.strip("`") == predictor.name


def _scales(predictor: Predictor, values: Array) -> Array | float:
    scale = (predictor.high - predictor.low) / 4 or abs(predictor.mean) or 1.0
    if predictor.low > 0 and not all(_is_bare(text, predictor) for text in predictor.variables):
        # A logarithm or a power changes on the scale of the value itself.
        return np.minimum(scale, values)
    return scale


def _nudged(
    predictor: Predictor, blueprint: Any, step: float, end: int, table: pd.DataFrame
) -> tuple[dict[str, Any], Array]:
    """The setting at the lower or the upper end of a central difference."""
    covariate = predictor.as_set
    values = covariate.numbers(blueprint, table[predictor.name])
    reach = np.maximum(step * _scales(predictor, values), covariate.resolution)
    ends = covariate.column(values - reach), covariate.column(values + reach)
    low, high = (covariate.numbers(blueprint, own) for own in ends)
    return {predictor.name: ends[end]}, 1 / np.where(np.isnan(values), 1.0, high - low)


def _changes(fit: Fit, predictor: Predictor) -> Changes:
    if predictor.has_levels:
        return between_levels(predictor)
    nudged = partial(_nudged, predictor, fit._sample.blueprint, _LONG_STEP if may_cancel(fit._covariance) else _STEP)
    return Changes([partial(nudged, 0), partial(nudged, 1)], [(1, 0)], [("dY/dX",)])


def _chosen(fit: Fit, predictors: dict[str, Predictor], variables: Any) -> list[Predictor]:
    blueprint = grid_blueprint(fit._sample.blueprint, predictors)
    if isinstance(variables, Mapping):
        raise RglmError("variables takes names here. To choose the values that are compared, use avg_comparisons.")
    chosen = list(read_variables(variables, predictors))
    for predictor in list(chosen):
        if (text := step_function(blueprint, predictor)) is not None:
            message = f"{predictor.name} has no slope, because {text} jumps. Make the classes a column of their own."
            if variables is not None:
                raise RglmError(message)
            warn(f"{message} It is left out.")
            chosen.remove(predictor)
    if not chosen:
        raise RglmError("The model has no predictor to take the slope of.")
    return chosen


def avg_slopes(
    fit: Fit,
    variables: Any = None,
    *,
    by: Any = None,
    newdata: Any = None,
    wts: Any = False,
    type: str = "response",
    vcov: Any = None,
    conf_level: float = 0.95,
    hypothesis: float = 0,
) -> Table:
    """Average marginal effects: the mean, over the rows, of the change that each predictor makes.

    For a number it is the derivative of the prediction, through every term that holds it; dates, durations and
    ``as.numeric(f)`` are numbers in the unit of their coefficient. For a factor, a boolean or a 0/1 column it is the
    difference from the first level. Standard errors are by the delta method, and tests are z. A mixed model
    is taken at the population level, with its random effects at 0.

    Parameters
    ----------
    fit : fitted model
    variables : str or list of str, optional
        Columns of the data. The default is all predictors, in alphabetical order.
    by : str or list of str, optional
        Columns of the data, in the model or not. Each of their combinations gets a mean of its own.
    newdata : table, optional
        The rows to average over, in place of the fitted ones.
    wts : bool, str or array
        Weights for the mean: True for the prior weights, a column or an expression, or a number for each row. The
        ``freq_weights`` of the fitted rows always count.
    type : str
        That of ``predict``: "response" or "link"; for a two-part model "response", "count" or "zero". For `polr`
        and `multinom` the default is the probability of each level.
    vcov : matrix or function of the fit, optional
    conf_level : float
    hypothesis : float
        The value that is tested.

    Returns
    -------
    DataFrame
        ``term``, ``contrast``, ``estimate``, ``std_error``, ``statistic``, ``p_value``, ``s_value`` (-log₂ p),
        ``conf_low`` and ``conf_high``. ``group`` holds the levels of a response that has them. An effect
        that the data do not determine is NaN.

    Examples
    --------
    >>> fit = rglm.glm("breaks ~ wool", rglm.datasets.load("warpbreaks"), "poisson")
    >>> avg_slopes(fit).iloc[:, :4].round(3)
       term contrast  estimate  std_error
    0  wool    B - A    -5.778      1.444
    """
    predictors = predictors_of(fit, "avg_slopes")
    chosen = _chosen(fit, predictors, variables)
    effects = EffectsTable(AveragedRows(fit, predictors, type, by, newdata, wts), vcov, conf_level, hypothesis)
    with Progress("averaging", len(chosen), "predictor") as progress, warnings.catch_warnings():
        # The step takes the outermost rows a hair beyond a spline's boundary, which is no extrapolation to speak of.
        warnings.simplefilter("ignore", RglmWarning)
        for predictor in chosen:
            changes = _changes(fit, predictor)
            if changes.pairs:
                to, start = effects.rows.means(changes.settings)[np.transpose(changes.pairs)]
                labels = pd.DataFrame({"contrast": [" - ".join(sides) for sides in changes.labels]})
                effects.add(to - start, labels, predictor.name)
            progress.advance()
    units = {p.name: p.covariate.unit for p in chosen if p.covariate is not None and not p.has_levels}
    return effects.table([f"The slope of {name} is per {unit}" for name, unit in units.items() if unit])
