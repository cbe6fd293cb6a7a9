"""Excel workbooks."""

from __future__ import annotations

import datetime
import warnings
from collections.abc import Iterator
from contextlib import closing
from io import BytesIO
from itertools import islice
from typing import Any

import pandas as pd

from rglm.errors import DataError, import_extra, warn
from rglm.io.columns import typed_table
from rglm.io.layout import SAMPLE_ROWS, Row, data_rows, find_layout
from rglm.io.options import ReadOptions


def read_excel(data: bytes, options: ReadOptions) -> pd.DataFrame:
    openpyxl = import_extra("openpyxl", "excel", "Reading an Excel file")
    with warnings.catch_warnings():
        # These concern styles and validation rules that would be lost on saving.
        warnings.filterwarnings("ignore", module="openpyxl")
        with closing(openpyxl.load_workbook(BytesIO(data), read_only=True, data_only=True)) as book:
            rows = list(_rows(_choose_sheet(book.worksheets, options.sheet)))[options.skip :]
    width = max((len(row.cells) for row in rows), default=0)
    for row in rows:
        row.cells.extend([""] * (width - len(row.cells)))
    sample = list(islice((row for row in rows if row.filled()), SAMPLE_ROWS))
    if not sample:
        raise DataError("The sheet is empty.")
    layout = find_layout(sample, options)
    columns = zip(layout.names, zip(*data_rows(rows, layout, options.nrows), strict=True), strict=True)
    cells = pd.DataFrame({j: _column(name, values, options) for j, (name, values) in enumerate(columns)})
    return typed_table(cells, layout.names, options, options.stated_decimal, ".")


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # Some programs record a wrong size, which would cut the table short.
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        yield Row(line, ["" if value is None else value for value in values])


def _choose_sheet(sheets: list[Any], wanted: str | int | None) -> Any:
    titles = [sheet.title for sheet in sheets]
    if wanted is not None:
        # The command gives a number as text. A sheet of that name comes first.
        for number, sheet in enumerate(sheets, 1):
            if wanted == sheet.title or (wanted not in titles and str(wanted) == str(number)):
                return sheet
        raise DataError(f"It has no sheet {wanted!r}. Pass sheet= a number from 1, or one of {titles}.")
    shown = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    # An empty sheet is no rival to a table, and neither is one of notes, with a single cell to a row.
    for least_cells in (2, 1):
        tables = [sheet for sheet in shown if _has_two_rows(sheet, least_cells)]
        if len(tables) > 1:
            raise DataError(f"It has several tables. Pass sheet= one of {[sheet.title for sheet in tables]}.")
        if tables:
            return tables[0]
    return sheets[0]


def _has_two_rows(sheet: Any, least_cells: int) -> bool:
    return len(list(islice((row for row in _rows(sheet) if row.filled() >= least_cells), 2))) == 2


def _column(name: str, values: tuple[Any, ...], options: ReadOptions) -> pd.Series:
    """Keep a column of true numbers or dates as it is, and hand any other on as text."""
    missing = {"", *options.na_strings}
    present = [None if str(value) in missing else value for value in values]
    kinds = {type(value) for value in present if value is not None}
    if name and all(value == "" for value in values):
        warn(f"Column {name!r} is empty. If it holds formulas, open and save the workbook so that they get values.")
    if kinds and name not in options.text and (kinds <= {int, float} or kinds == {datetime.datetime}):
        return pd.Series(present)
    mark = options.stated_decimal or "."
    texts = [repr(value).replace(".", mark) if isinstance(value, float) else str(value) for value in values]
    return pd.Series(texts, dtype=object)
