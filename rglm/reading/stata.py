"""Stata files. pandas reads them, so they need no extra."""

from __future__ import annotations

import re
from io import BytesIO
from typing import Any

import pandas as pd
from pandas.io.stata import StataReader

from rglm.memory import check_fits
from rglm.reading.declared import calendar_column, labelled_column
from rglm.reading.options import ReadOptions

STATA_SIGNATURE = rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01"
_ORIGIN = "1960-01-01"
# In a table of labels, this code and those above it stand for the missing values ".", ".a", ".b" and so on.
_FIRST_MISSING_CODE = 2_147_483_621


def read_stata(data: bytes, options: ReadOptions) -> pd.DataFrame:
    reader: Any = StataReader(BytesIO(data), convert_dates=False, convert_categoricals=False, preserve_dtypes=False)
    with reader:
        n_columns = len(reader.variable_labels())
        # pandas has no public way to a file's size, its columns' formats or the names of their tables of labels.
        n_rows, formats, table_names = reader._nobs, reader._fmtlist, reader._lbllist
        # A column of bytes grows eightfold, and is copied once. No row takes less than a byte of the file.
        cells = min(n_rows * n_columns, len(data))
        check_fits(2 * len(data) + 16 * cells, f"Its table of {n_rows:,} rows", "Save fewer rows or columns.")
        frame, tables = reader.read(), reader.value_labels()
    columns = {
        name: _column(frame[name], display, tables.get(table_name, {}))
        for name, display, table_name in zip(frame.columns, formats, table_names, strict=True)
    }
    return pd.DataFrame(columns, copy=False)


def _column(column: pd.Series, display: str, labels: dict[Any, str]) -> pd.Series:
    """Weeks, months, quarters and years stay the counts that Stata and R fit."""
    if column.dtype.kind == "O":
        return labelled_column(column, {})
    if re.match(r"%-?t?d", display):
        return calendar_column(column, _ORIGIN, "day", whole_days=True)
    if re.match(r"%-?t[cC]", display):
        return calendar_column(column, _ORIGIN, "millisecond", whole_days=False)
    return labelled_column(column, {int(code): label for code, label in labels.items() if code < _FIRST_MISSING_CODE})
