"""Average marginal effects, with the columns of R's marginaleffects."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.fitted import Fitted
from rglm.engine.passes import rmatvec
from rglm.engine.progress import Progress
from rglm.engine.rows import Chunk
from rglm.errors import DataError, RglmError, RglmWarning, check_level, one_of, warn
from rglm.formula.syntax import Call, Chain, Node
from rglm.inference.coefficients import critical_value, two_sided_p
from rglm.inference.covariance.combinations import Covariance, may_cancel
from rglm.inference.effects.predictors import (
    Predictor,
    columns_of,
    grid_blueprint,
    named,
    on_kept_columns,
    predictors_of,
)
from rglm.inference.protocol import Fit
from rglm.report import Table
from rglm.samples.responses import ResponseRule

# The step of the central difference, relative to a column's scale. Its error is near 1e-10.
_STEP = 1e-5
# Nearly dependent columns magnify the rounding of a difference, which then outweighs the error of a longer step.
_LONG_STEP = 1e-3
_ROUNDING = {"floor", "ceiling", "round", "trunc", "sign", "as.integer", "as.Date", "%/%", "np.floor", "np.ceil"}


@dataclass(eq=False)
class _Effects:
    """Sums over the rows of a change in the prediction, followed by those of its derivatives in all coefficients."""

    fitted: Fitted
    rule: ResponseRule
    type: str
    weighted: bool
    step: float
    predictors: dict[str, Predictor]

    def _weights(self, chunk: Chunk) -> Array:
        return chunk.filled(chunk.weights if self.weighted else chunk.freq)

    def total_weight(self, chunk: Chunk) -> float:
        return float(self._weights(chunk).sum())

    def _predict(self, frame: Any, table: pd.DataFrame, name: str, values: Any) -> tuple[Any, Any]:
        blueprint, changed = grid_blueprint(frame.blueprint, self.predictors), table.copy(deep=False)
        changed[name] = values
        offset = frame.options["offset"] if blueprint.offset_is_array else None
        problem = f"The model is undefined for some rows when {name} changes. Leave it out of variables=."
        try:
            design = blueprint.rebuild(changed, offset=offset)
        except DataError as error:
            raise DataError(f"{problem} {error}") from None
        if design.n_rows < len(table):
            raise DataError(problem)
        rows = self.rule.design(blueprint, design)
        return rows.matrices, self.fitted.predict(self.fitted.etas(rows.matrices, rows.offsets), self.type)

    def _sums(self, predicted: tuple[Any, Any], weights: Array) -> Array:
        matrices, prediction = predicted
        parts = [rmatvec(matrix, weights * slope) for matrix, slope in zip(matrices, prediction.slopes, strict=True)]
        return np.concatenate([[weights @ prediction.value], *parts])

    def of(self, frame: Any, chunk: Chunk, predictor: Predictor) -> Array | float:
        """A row for the slope, or for each level against the first."""
        if not chunk.n_rows:
            return 0.0
        table = columns_of(frame, frame.blueprint.predictor_columns).reset_index(drop=True)
        name, weights, covariate = predictor.name, self._weights(chunk), predictor.covariate
        for own in filter(None, (p.covariate for p in self.predictors.values())):
            if own.kind == "score":
                table[own.name] = own.numbers(frame.blueprint, table[own.name])
        if _has_levels(predictor):
            assert predictor.values is not None
            settings = (predictor.values.array.take(np.full(len(table), k)) for k in range(len(predictor.values)))
            sums = np.array([self._sums(self._predict(frame, table, name, values), weights) for values in settings])
            return sums[1:] - sums[0]
        assert covariate is not None
        # Scores are numbers by now.
        covariate = replace(covariate, kind="number") if covariate.kind == "score" else covariate
        values = covariate.numbers(frame.blueprint, table[name])
        step = np.maximum(self.step * _scales(predictor, values), covariate.resolution)
        ends = covariate.column(values + step), covariate.column(values - step)
        high, low = (covariate.numbers(frame.blueprint, end) for end in ends)
        weights = weights / np.where(np.isnan(values), 1.0, high - low)
        above, below = (self._sums(self._predict(frame, table, name, end), weights) for end in ends)
        return (above - below)[None]


def _has_levels(predictor: Predictor) -> bool:
    return predictor.is_factor or (predictor.values is not None and predictor.values.tolist() == [0, 1])


def _is_bare(text: str, predictor: Predictor) -> bool:
    return text.strip("`") == predictor.name


def _scales(predictor: Predictor, values: Array) -> Array | float:
    scale = (predictor.high - predictor.low) / 4 or abs(predictor.mean) or 1.0
    if predictor.low > 0 and not all(_is_bare(text, predictor) for text in predictor.variables):
        # A logarithm or a power changes on the scale of the value itself.
        return np.minimum(scale, values)
    return scale


def _rounds(node: Node, name: str) -> bool:
    used = {node.function} if isinstance(node, Call) else set(node.operators) if isinstance(node, Chain) else set()
    return bool(used & _ROUNDING) and name in node.names()


def _step_function(blueprint: Any, predictor: Predictor) -> str | None:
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


def _chosen(fit: Fit, predictors: dict[str, Predictor], variables: Any) -> list[Predictor]:
    blueprint = grid_blueprint(fit._sample.blueprint, predictors)
    if variables is None:
        chosen = sorted((p for p in predictors.values() if p.variables), key=lambda p: p.name.casefold())
    else:
        names = variables if isinstance(variables, (list, tuple)) else [variables]
        chosen = list(dict.fromkeys(named(name, predictors) for name in names))
    for predictor in list(chosen):
        if (text := _step_function(blueprint, predictor)) is not None:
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
    type: str = "response",
    vcov: Any = None,
    conf_level: float = 0.95,
    wts: bool = False,
) -> Table:
    """Average marginal effects: the mean, over the fitted rows, of the change that each predictor makes.

    For a number it is the derivative of the prediction, through every term that holds it; dates, durations and
    ``as.numeric(f)`` are numbers in the unit of their coefficient. For a factor, a boolean or a 0/1 column it is the
    difference from the first level. Standard errors are by the delta method, and tests are z.

    Parameters
    ----------
    fit : fitted model
    variables : str or list of str, optional
        Columns of the data. The default is all predictors, in alphabetical order.
    type : str
        That of ``predict``: "response" or "link"; for a two-part model "response", "count" or "zero".
    vcov : matrix or function of the fit, optional
    conf_level : float
    wts : bool
        Weight the mean by the prior weights. ``freq_weights`` always count.

    Returns
    -------
    DataFrame
        ``term``, ``contrast``, ``estimate``, ``std_error``, ``statistic``, ``p_value``, ``s_value`` (-log₂ p),
        ``conf_low`` and ``conf_high``. An effect that the data do not determine is NaN.

    Examples
    --------
    >>> fit = rglm.glm("breaks ~ wool", rglm.datasets.load("warpbreaks"), "poisson")
    >>> avg_slopes(fit).iloc[:, :4].round(3)
       term contrast  estimate  std_error
    0  wool    B - A    -5.778      1.444
    """
    predictors = predictors_of(fit, "avg_slopes")
    chosen, quantile = _chosen(fit, predictors, variables), critical_value(check_level(conf_level, "conf_level"))
    if not isinstance(wts, (bool, np.bool_)):
        raise RglmError("wts is True, to weight the mean by the model's prior weights, or False.")
    covariance, step = Covariance.of(fit, vcov), _LONG_STEP if may_cancel(fit._covariance) else _STEP
    effects = _Effects(
        fit._fitted, fit._sample.rule, one_of(type, fit._fitted.prediction_types, "type"), bool(wts), step, predictors
    )
    sums, labels = [], []
    with Progress("averaging", len(chosen), "predictor") as progress, warnings.catch_warnings():
        # The step takes the outermost rows a hair beyond a spline's boundary, which is no extrapolation to speak of.
        warnings.simplefilter("ignore", RglmWarning)
        for predictor in chosen:
            sums.append(sum(fit._sample.with_frames(effects.of, predictor)))
            levels = predictor.labels if _has_levels(predictor) else None
            contrasts = ["dY/dX"] if levels is None else [f"{level} - {levels[0]}" for level in levels[1:]]
            labels += [(predictor.name, contrast) for contrast in contrasts]
            progress.advance()
    means = np.vstack(sums) / fit._sample.rows.total(effects.total_weight)
    gradients, estimable = on_kept_columns(fit, means[:, 1:])
    estimates, errors = np.where(estimable, [means[:, 0], covariance.errors(gradients)], np.nan)
    table = pd.DataFrame(labels, columns=["term", "contrast"]).assign(estimate=estimates, std_error=errors)
    with np.errstate(all="ignore"):
        table["statistic"] = estimates / errors
        table["p_value"] = two_sided_p(estimates / errors)
        table["s_value"] = -np.log2(table["p_value"].to_numpy())
    table["conf_low"], table["conf_high"] = estimates - quantile * errors, estimates + quantile * errors
    footer = ["", f"Type: {effects.type}"]
    footer += [
        f"The slope of {p.name} is per {p.covariate.unit}"
        for p in chosen
        if p.covariate is not None and p.covariate.unit and not _has_levels(p)
    ]
    if not estimable.all():
        footer.append("NA: not estimable, because of aliased columns")
    return Table(table, footer=footer, layout="plain", digits=4, row_names=False, wrap=False)
