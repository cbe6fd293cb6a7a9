"""Average predictions and comparisons, as in R's marginaleffects."""

from __future__ import annotations

import itertools
import math
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.progress import Progress
from rglm.errors import RglmError, one_of
from rglm.inference.effects.averaged_rows import AveragedRows
from rglm.inference.effects.changes import changes_of, held_at, read_variables
from rglm.inference.effects.effects_table import EffectsTable
from rglm.inference.effects.predictors import predictors_of, step_function
from rglm.inference.effects.reference_grid import chosen_values
from rglm.inference.protocol import Fit
from rglm.report import Table

_MOST_SETTINGS = 10_000


def avg_predictions(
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
    """The mean of the predictions over the rows, as they are or with some predictors set to the same value in all.

    Parameters
    ----------
    fit : fitted model
    variables : str, list of str or dict, optional
        Factors to set to each of their levels in turn, or a dict of values such as ``{"age": [20, 40]}``. There is a
        mean over all the rows for each combination, whereas ``by`` splits the rows.

    The other parameters, and the columns of the result, are those of `avg_slopes`.

    Examples
    --------
    >>> fit = rglm.glm("breaks ~ wool + tension", rglm.datasets.load("warpbreaks"), "poisson")
    >>> avg_predictions(fit, by="wool").iloc[:, :3].round(3)
      wool  estimate  std_error
    0    A    31.037      1.072
    1    B    25.259      0.967
    """
    predictors, values = predictors_of(fit, "avg_predictions"), {}
    for predictor, given in read_variables([] if variables is None else variables, predictors).items():
        name = predictor.name
        if given is not None:
            values[name] = chosen_values(fit._sample.blueprint, predictor, given, "variables")
        elif predictor.values is not None:
            values[name] = predictor.values
        else:
            raise RglmError(f"{name} is a number, so it needs values to be set to: variables={{{name!r}: [...]}}.")
    if (count := math.prod(map(len, values.values()))) > _MOST_SETTINGS:
        raise RglmError(f"variables has {count:,} combinations, each a pass over the rows. Choose fewer values.")
    # Every row takes every value of such a variable, so its groups are there already.
    by = [by] if isinstance(by, str) else by
    by = [name for name in by if name not in list(values)] if isinstance(by, (list, tuple)) else by
    effects = EffectsTable(AveragedRows(fit, predictors, type, by, newdata, wts), vcov, conf_level, hypothesis)
    codes = np.array(list(itertools.product(*(range(len(own)) for own in values.values()))), dtype=int)
    columns = {name: own.array.take(codes[:, k]) for k, (name, own) in enumerate(values.items())}
    grid = pd.DataFrame(columns, index=range(count))
    settings = [partial(held_at, {name: grid[name].iloc[[k]] for name in grid}) for k in range(count)]
    effects.add(effects.rows.means(settings), grid)
    return effects.table()


def _ratio(top: Array, bottom: Array) -> Array:
    """Of two means that are followed by their derivatives."""
    with np.errstate(all="ignore"):
        ratio = top[..., :1] / bottom[..., :1]
        return np.concatenate([ratio, (top[..., 1:] - ratio * bottom[..., 1:]) / bottom[..., :1]], axis=-1)


def avg_comparisons(
    fit: Fit,
    variables: Any = None,
    comparison: str = "difference",
    *,
    by: Any = None,
    newdata: Any = None,
    wts: Any = False,
    type: str = "response",
    vcov: Any = None,
    conf_level: float = 0.95,
    hypothesis: float = 0,
) -> Table:
    """The difference or the ratio of two mean predictions, between which one predictor changes in every row.

    Parameters
    ----------
    fit : fitted model
    variables : str, list of str or dict, optional
        The default is all predictors. A number goes up by 1, and a factor, a boolean or a 0/1 column from its first
        level to each other. A dict chooses the change: two values; for a number a step, "sd", "2sd", "iqr" or
        "minmax"; for a factor "reference", "sequential" or "pairwise", each also with "rev" before it, or "minmax".
    comparison : {"difference", "ratio"}
    hypothesis : float
        The value that is tested. As in R it is 0 for a ratio too, where 1 means no effect.

    The other parameters, and the columns of the result, are those of `avg_slopes`.

    Examples
    --------
    >>> fit = rglm.glm("breaks ~ wool + tension", rglm.datasets.load("warpbreaks"), "poisson")
    >>> avg_comparisons(fit, "wool", comparison="ratio").iloc[:, :4].round(3)
       term           contrast  estimate  std_error
    0  wool  mean(B) / mean(A)     0.814      0.042
    """
    predictors = predictors_of(fit, "avg_comparisons")
    as_ratio = one_of(comparison, ("difference", "ratio"), "comparison") == "ratio"
    chosen, notes = read_variables(variables, predictors), []
    for predictor, given in chosen.items():
        if predictor.is_factor and np.ndim(given) == 0 and (text := step_function(fit._sample.blueprint, predictor)):
            raise RglmError(
                f"{text} cuts {predictor.name} into classes. Give two of its values, as in "
                f"variables={{{predictor.name!r}: [a, b]}}, or make the classes a column of their own."
            )
        if predictor.covariate is not None and predictor.covariate.unit and not predictor.is_factor:
            notes.append(f"A step of 1 in {predictor.name} is one {predictor.covariate.unit}")
    all_changes = {predictor.name: changes_of(fit, predictor, given) for predictor, given in chosen.items()}
    if not any(changes.pairs for changes in all_changes.values()):
        raise RglmError("The model has no predictor whose values could be compared.")
    effects = EffectsTable(AveragedRows(fit, predictors, type, by, newdata, wts), vcov, conf_level, hypothesis)
    with Progress("averaging", len(chosen), "predictor") as progress:
        for name, changes in all_changes.items():
            if changes.pairs:
                to, start = effects.rows.means(changes.settings)[np.transpose(changes.pairs)]
                labels = [
                    " / ".join(f"mean({side})" for side in sides) if as_ratio and len(sides) > 1 else " - ".join(sides)
                    for sides in changes.labels
                ]
                effects.add(_ratio(to, start) if as_ratio else to - start, pd.DataFrame({"contrast": labels}), name)
            progress.advance()
    if as_ratio and not hypothesis:
        notes.append("The tests are against a ratio of 0. To test for no effect, give hypothesis=1")
    return effects.table(notes)
