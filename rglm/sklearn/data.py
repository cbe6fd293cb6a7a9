"""The arguments of ``fit`` and ``predict``, read as a table and its columns."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import issparse
from sklearn.utils.validation import check_array, column_or_1d

from rglm.engine.blocks import Array
from rglm.errors import DataError
from rglm.formula.table import as_table
from rglm.formula.values import to_array


def as_frame(X: Any) -> pd.DataFrame:
    if isinstance(X, pd.DataFrame):
        return X
    # One of SciPy's sparse formats is a dict too.
    is_table = hasattr(X, "columns") and hasattr(X, "__arrow_c_stream__")
    if is_table or (isinstance(X, Mapping) and not issparse(X)):
        return as_table(X, snapshot=False).to_pandas()
    # NumPy would turn the numbers of a list into text, if it held any text.
    X = np.array(X, dtype=object) if isinstance(X, (list, tuple)) else X
    return pd.DataFrame(check_array(X, dtype=None, ensure_all_finite=False, input_name="X")).infer_objects()


def _one_for_each_row(values: Array, name: str, frame: pd.DataFrame) -> Array:
    if values.shape != (len(frame),):
        raise DataError(f"{name} needs one value for each of the {len(frame)} rows of X, but has shape {values.shape}.")
    if missing := np.count_nonzero(pd.isna(values)):
        raise DataError(f"Input {name} contains NaN or another missing value in {missing} row(s). Drop those rows.")
    return values


def read_target(y: Any, frame: pd.DataFrame) -> Array:
    if y is None:
        raise DataError("fit requires y to be passed, but the target y is None.")
    if not len(frame):
        raise DataError("X has no rows to fit.")
    if isinstance(y, (list, tuple)):
        # Beside text, NumPy would turn a NaN into the label "nan".
        _one_for_each_row(np.array(y, dtype=object).ravel(), "y", frame)
    return _one_for_each_row(column_or_1d(np.asarray(y), warn=True), "y", frame)


def as_numbers(values: Array, name: str, cure: str = "Convert it to numbers.") -> Array:
    # NumPy would count times in whatever unit they are stored in.
    if values.dtype.kind in "mM":
        raise DataError(f"{name} has type {values.dtype}. Convert it to numbers in the unit that you want.")
    try:
        return check_array(values, dtype=float, ensure_2d=False, ensure_all_finite=False)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must hold numbers ({str(error).splitlines()[0]}). {cure}") from None


def read_weights(sample_weight: Any, frame: pd.DataFrame) -> Array | None:
    if sample_weight is None:
        return None
    weights = as_numbers(_one_for_each_row(np.asarray(sample_weight), "sample_weight", frame), "sample_weight")
    if not weights.any():
        raise DataError("Every sample_weight is zero, which leaves no row to fit.")
    return weights


def as_levels(y: Any, classes: Array, codes: Array, levels: list[str]) -> Any:
    """The response as a factor in y's own order. Text stays text, so that `polr` cannot take the alphabet's."""
    y = y.iloc[:, 0] if isinstance(y, pd.DataFrame) else y
    given = to_array(y) if hasattr(y, "dtype") and not isinstance(y, np.ndarray) else None
    factor = pd.Categorical.from_codes(codes, levels)
    if isinstance(given, pd.Categorical):
        order = np.argsort(given.categories.get_indexer(classes))
        return factor.reorder_categories([levels[position] for position in order], ordered=given.ordered)
    return np.asarray(factor) if isinstance(classes[0], str) else factor
