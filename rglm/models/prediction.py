"""What the predictions of all models share: which rows, and which columns of the answer."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.rows import Chunk
from rglm.errors import RglmError, one_of, warn

if TYPE_CHECKING:
    from rglm.models.base import Model


def wanted_columns(se_fit: bool, interval: str | None) -> list[str]:
    if interval == "prediction":
        raise RglmError('Only interval="confidence" is defined here. For the spread of new responses, use simulate().')
    bounded = interval is not None and one_of(interval, ("none", "confidence"), "interval") != "none"
    return ["fit", *["se_fit"] * bool(se_fit), *["lwr", "upr"] * bounded]


def column_labels(wanted: list[str], each: Sequence[Any] | None) -> Any:
    """None for a Series. Several quantities with errors get two levels, so that ``result["fit"]`` is a table."""
    if len(wanted) == 1:
        return None if each is None else list(each)
    return wanted if each is None else pd.MultiIndex.from_product([wanted, each])


def stacked(results: Sequence[dict[str, Array]], wanted: list[str], n_rows: int, *, flat: bool) -> Array:
    """The results of each quantity in the order of `column_labels`."""
    columns = [result[name] for name in wanted for result in results]
    if flat and len(columns) == 1:
        return columns[0]
    return np.column_stack(columns) if columns else np.zeros((n_rows, 0))


def for_rows(fit: Model, newdata: Any, offset: Any, function: Callable[[Chunk], Array], columns: Any) -> Any:
    """A per-row function of the design, on the fitted rows or on new data."""
    if newdata is None:
        if offset is not None:
            raise RglmError("offset= belongs to new rows. Give newdata too.")
        return fit._sample.per_row(function, columns=columns)
    if not fit._fitted.kept.all():
        warn("Prediction from a rank-deficient fit counts the aliased coefficients as 0, which may not suit new rows.")
    return fit._sample.per_new_row(newdata, offset, function, columns)
