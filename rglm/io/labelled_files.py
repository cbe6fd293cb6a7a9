"""Stata files."""

from __future__ import annotations

from io import BytesIO

import numpy as np
import pandas as pd

from rglm.errors import warn
from rglm.io.options import ReadOptions


def read_stata(data: bytes, options: ReadOptions) -> pd.DataFrame:
    """Read a .dta file; a column becomes a factor when each of its values has a label of its own."""
    frame = pd.read_stata(BytesIO(data), convert_categoricals=False, preserve_dtypes=False)
    for name, labelled in _labelled_columns(data, list(frame.columns)).items():
        if labelled is not None and not isinstance(labelled.dtype, pd.CategoricalDtype):
            continue
        if labelled is not None and all(isinstance(level, str) for level in labelled.cat.categories):
            frame[name] = labelled
        elif labelled is None or any(isinstance(level, str) for level in labelled.cat.categories):
            warn(
                f"Not every value of {name!r} has a label of its own, so it was read as numbers. If they are codes, "
                f"write factor({name}) in the formula; if one stands for a missing value, set it to NaN."
            )
    for name, column in frame.items():
        if column.dtype.kind == "O" and not isinstance(column.dtype, pd.CategoricalDtype):
            frame[name] = column.mask(column == "", np.nan)  # Stata's missing text.
    return frame


def _labelled_columns(data: bytes, names: list[str]) -> dict[str, pd.Series | None]:
    """Read columns with their value labels. pandas refuses one in which two values share a label: that is None."""
    try:
        return dict(pd.read_stata(BytesIO(data), columns=names, order_categoricals=False).items())
    except ValueError:
        if len(names) == 1:
            return {names[0]: None}
        half = len(names) // 2
        return _labelled_columns(data, names[:half]) | _labelled_columns(data, names[half:])
