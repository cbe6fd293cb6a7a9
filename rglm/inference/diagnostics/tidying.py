"""A fit as plain tables, with the columns of R's broom."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.rows import Chunk
from rglm.errors import RglmError, check_level, one_of
from rglm.inference.coefficients import critical_value, wald_table
from rglm.inference.diagnostics.influence import Influence, is_used, row_numbers
from rglm.inference.effects.predictors import unclashed, with_env_columns
from rglm.inference.protocol import Fit, chosen_variances


def tidy(fit: Fit, conf_int: bool, exponentiate: bool, conf_level: float, vcov: Any) -> pd.DataFrame:
    level = check_level(conf_level, "conf_level")
    table = wald_table(fit, chosen_variances(fit, vcov), fit._test_df)
    table = table.set_axis(["estimate", "std_error", "statistic", "p_value"], axis=1).reset_index(drop=True)
    if conf_int and vcov is None:
        # Parameters that confint leaves out, such as cut points, come last and get NaN.
        table[["conf_low", "conf_high"]] = fit.confint(level=level).reset_index(drop=True)
    elif conf_int:
        half = critical_value(level, fit._test_df) * table["std_error"]
        table["conf_low"], table["conf_high"] = table["estimate"] - half, table["estimate"] + half
    if exponentiate:
        scaled = [name for name in ("estimate", "conf_low", "conf_high") if name in table]
        with np.errstate(over="ignore"):
            table[scaled] = np.exp(table[scaled])
    table.insert(0, "term", fit._names)
    return table


def _diagnostics(chunk: Chunk, influence: Influence, type: str) -> Array:
    scaled = [influence.rstandard(chunk, type), influence.hat(chunk)]
    measures = np.column_stack([*scaled, influence.sigma(chunk), influence.cooks_distance(chunk)])
    measures[~is_used(chunk)] = [np.nan, 0.0, np.nan, np.nan]
    return np.column_stack([influence.fitted.residuals(chunk, type), measures])


def _model_frame(fit: Fit) -> pd.DataFrame:
    """The columns that the model reads, on the rows of its per-row results."""
    sample = fit._sample
    frame, positions = sample.frame, sample.per_row(row_numbers)
    if not sample.has_formula:
        return pd.DataFrame({"y": fit.y})
    rows = frame.positions if len(positions) == frame.n_rows else frame.rows.selected
    return with_env_columns(frame, frame.blueprint.columns, rows)


def matched(data: Any, added: pd.DataFrame, fit: Fit) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The caller's table, and the results laid out on its rows."""
    if not isinstance(data, pd.DataFrame):
        raise RglmError("data must be the pandas DataFrame that the model was fitted to. For other rows use newdata=.")
    frame = fit._sample.frame
    if data.index.equals(added.index):
        return data, added
    if not data.index.equals(frame.table.index):
        raise RglmError("data does not have the rows that the model was fitted to. For other rows use newdata=.")
    complete = fit._sample.per_row(row_numbers).notna().to_numpy()
    return data, added[complete].set_axis(frame.positions).reindex(range(len(data)))


def _new_rows(newdata: Any) -> pd.DataFrame:
    if isinstance(newdata, (pd.DataFrame, dict, np.ndarray)):
        return pd.DataFrame(newdata)
    if hasattr(newdata, "to_pandas"):
        return newdata.to_pandas()
    raise RglmError(f"augment takes newdata as a table in memory, not a {type(newdata).__name__}. Use predict().")


def augment(
    fit: Fit, data: Any, newdata: Any, type_predict: str | None, type_residuals: str | None, se_fit: bool
) -> pd.DataFrame:
    if data is not None and newdata is not None:
        raise RglmError("Give augment either data or newdata, not both.")
    type_predict = one_of(type_predict or fit._conventions.prediction, fit._fitted.prediction_types, "type_predict")
    kinds = fit._fitted.residual_types
    type_residuals = (
        next(iter(kinds), "") if type_residuals is None else one_of(type_residuals, kinds, "type_residuals")
    )
    table = _model_frame(fit) if newdata is None else _new_rows(newdata)
    added = pd.DataFrame(fit.predict(newdata, type_predict, se_fit=se_fit))
    added.columns = ["_fitted", "_se_fit"][: added.shape[1]]
    if newdata is None and fit._hat is not None:
        names = ["_resid", "_std_resid", "_hat", "_sigma", "_cooksd"]
        diagnostics = fit._sample.per_row(_diagnostics, Influence.of(fit, "augment"), type_residuals, columns=names)
        added[names] = diagnostics.fillna({"_hat": 0.0}).to_numpy()
    elif newdata is None and type_residuals:
        added = added.assign(**{name: own.to_numpy() for name, own in fit._residual_columns(type_residuals).items()})
    if data is not None:
        table, added = matched(data, added, fit)
    # The results of an earlier augment are replaced, as in broom, unless the model reads them.
    if fit._sample.has_formula and (clashes := set(added) & set(fit._sample.blueprint.columns)):
        table = table.set_axis(unclashed(list(table), clashes), axis=1)
    return table.assign(**{name: column.array for name, column in added.items()})
