"""Predictions of a linear model, with intervals for the mean and for a new response."""

from __future__ import annotations

import numbers
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rglm.errors import DataError, RglmError, check_level, one_of, warn
from rglm.formula import build_frame, needed_columns
from rglm.inference.coefficients import critical_value
from rglm.inference.comparison.single_terms import named_terms
from rglm.inference.diagnostics import tidying
from rglm.models.glm import prediction as glm_prediction
from rglm.samples.sample import read_if_path

if TYPE_CHECKING:
    from rglm.models.lm.result import LmFit

_AUGMENTED = ("_fitted", "_lower", "_upper", "_se_fit", "_resid", "_hat", "_sigma", "_cooksd", "_std_resid")


def predict(
    fit: LmFit,
    newdata: Any,
    type: str,
    se_fit: bool,
    interval: str | None,
    level: float,
    offset: Any,
    terms: Any,
    weights: Any,
    pred_var: Any,
) -> Any:
    type = one_of(type, ("response", "terms", "link"), "type")
    interval = one_of(interval or "none", ("none", "confidence", "prediction"), "interval")
    if terms is not None and type != "terms":
        raise RglmError('terms= chooses among the columns of type="terms". Give that too.')
    if interval != "prediction":
        if weights is not None or pred_var is not None:
            raise RglmError('weights= and pred_var= give the variance of a new response. Add interval="prediction".')
        result = glm_prediction.predict(fit, newdata, type, se_fit, interval, level, offset)
    else:
        newdata = read_if_path(newdata)
        result = glm_prediction.predict(fit, newdata, type, True, "confidence", level, offset)
        variance = _new_variance(fit, newdata, weights, pred_var, in_memory=isinstance(result, pd.DataFrame))
        settings = variance, critical_value(level, fit.df_residual()), se_fit
        if isinstance(result, pd.DataFrame):
            result = _widened(result, *settings)
        else:
            result = result.map_partitions(_widened, *settings)
    if terms is not None:
        chosen = [term.label for term in named_terms(fit, terms)]
        result = result.loc[:, (slice(None), chosen)] if result.columns.nlevels > 1 else result[chosen]
    if se_fit and isinstance(result, pd.DataFrame):
        result.attrs |= {"df": fit.df_residual(), "residual_scale": fit.sigma()}
    return result


def _widened(table: pd.DataFrame, variance: Any, quantile: float, se_fit: bool) -> pd.DataFrame:
    """Confidence intervals as prediction intervals."""
    if table.columns.empty:  # the terms of a model that has none
        return table
    half, table = quantile * (table["se_fit"] ** 2).add(variance, axis=0) ** 0.5, table.copy()
    table["lwr"], table["upr"] = table["fit"] - half, table["fit"] + half
    return table if se_fit else table[["fit", "lwr", "upr"]]


def _new_variance(fit: LmFit, newdata: Any, weights: Any, pred_var: Any, *, in_memory: bool) -> Any:
    """That of a new response: a number, or one for each row of the prediction."""
    if weights is not None and pred_var is not None:
        raise RglmError("weights and pred_var each set the variance of a new response. Give only one of them.")
    if pred_var is not None:
        return _per_row(fit, newdata, pred_var, "pred_var", in_memory)
    if weights is not None:
        with np.errstate(divide="ignore"):
            return fit.dispersion / _per_row(fit, newdata, weights, "weights", in_memory)
    if fit._is_weighted and newdata is None:
        return fit.dispersion / fit.prior_weights
    if fit._is_weighted:
        warn("The fit is weighted, and these intervals are for new responses of weight 1. Give weights= for others.")
    return fit.dispersion


def _per_row(fit: LmFit, newdata: Any, given: Any, name: str, in_memory: bool) -> Any:
    if isinstance(given, numbers.Real):
        values: Any = np.float64(given)
    elif not in_memory:
        raise RglmError(f"For data in partitions, {name} must be one number. Predict on a pandas frame instead.")
    else:
        frame = fit._sample.frame if newdata is None else build_frame("~ 1", newdata)
        # R writes the expression as a formula.
        values = frame.resolve(given.strip().removeprefix("~") if isinstance(given, str) else given, name)
        if values.dtype.kind not in "biuf" or values.ndim != 1:
            raise DataError(f"{name} must be one number a row.")
        values = frame.per_row(values.astype(float)).to_numpy()
    if np.any(values < 0):
        raise DataError(f"{name} has a negative value. Give numbers of 0 or more.")
    return values


def _new_response(fit: LmFit, table: pd.DataFrame) -> Any:
    """None unless the table has the response."""
    blueprint = fit._sample.blueprint
    formula = blueprint.formula.read(f"{blueprint.layout.response} ~ 1")
    columns = needed_columns(formula, blueprint.columns)
    if not set(columns) <= set(table) or table[columns].dropna().empty:
        return None
    frame = build_frame(formula, table, na_action="na.exclude", env=fit._call.options.get("env"))
    assert frame.response is not None
    return frame.per_row(frame.response.values.ravel()).to_numpy()


def augment(fit: LmFit, data: Any, newdata: Any, se_fit: bool, interval: str | None, level: float) -> pd.DataFrame:
    level = check_level(level, "conf_level")
    table = tidying.augment(fit, data, newdata, None, None, se_fit)
    added = {}
    if interval not in (None, "none"):
        limits = fit.predict(newdata, interval=interval, level=level)
        added = {"_lower": limits["lwr"], "_upper": limits["upr"]}
    if newdata is None:
        added["_resid"] = fit.residuals()  # not weighted, as a GLM's are
    elif (response := _new_response(fit, table)) is not None:
        added["_resid"] = response - table["_fitted"]
    own = pd.DataFrame(added)
    if data is not None:
        own = tidying.matched(data, own, fit)[1]
    table = table.assign(**{name: column.to_numpy() for name, column in own.items()})
    return table[[name for name in table if name not in _AUGMENTED] + [name for name in _AUGMENTED if name in table]]
