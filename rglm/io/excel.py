"""Excel workbooks, .xlsx and .xls, which calamine reads."""

from __future__ import annotations

from collections.abc import Iterator
from io import BytesIO
from itertools import islice
from typing import Any

import pandas as pd

from rglm.errors import DataError, import_extra
from rglm.io.excel_cells import typed_sheet
from rglm.io.layout import SAMPLE_ROWS, Row, data_rows, find_layout
from rglm.io.options import ReadOptions
from rglm.io.workbook_size import XlsxSize, check_xls

EXCEL_SIGNATURE = rb"PK\x03\x04|\xd0\xcf\x11\xe0"
_LARGEST_WHOLE = 2.0**53


def read_excel(data: bytes, options: ReadOptions) -> pd.DataFrame:
    calamine = import_extra("python_calamine", "excel", "Reading an Excel file")
    try:
        sheet = _Workbook(calamine, data).choose(options.sheet)
        rows = [row for row in _rows(sheet) if row.line > (options.skip or 0)]
    except calamine.PasswordError:
        raise DataError("It is a workbook with a password. Save it without one.") from None
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # Rust's, which no `except Exception` would catch.
            raise
        raise ValueError(str(error)) from error
    sample = list(islice((row for row in rows if row.filled()), SAMPLE_ROWS))
    if not sample:
        raise DataError("The sheet is empty.")
    layout = find_layout(sample, options)
    return typed_sheet(list(zip(*data_rows(rows, layout, options.nrows), strict=True)), layout.names, options)


def _rows(sheet: Any) -> Iterator[Row]:
    """Yield the rows from the top of a sheet, with one row of no cells for each run of empty ones.

    An empty cell is "", and so is an error such as #N/A.
    """
    if sheet.start is None:
        return
    margin, after_gap = [""] * sheet.start[1], False
    for line, values in enumerate(sheet.iter_rows(), 1):
        is_empty = values.count("") == len(values)
        if not is_empty:
            cells = [
                int(value) if type(value) is float and value.is_integer() and abs(value) < _LARGEST_WHOLE else value
                for value in values
            ]
            yield Row(line, margin + cells)
        elif not after_gap:
            yield Row(line, [])
        after_gap = is_empty


class _Workbook:
    def __init__(self, calamine: Any, data: bytes) -> None:
        self._size = XlsxSize(data) if data.startswith(b"PK") else None
        if self._size is None:
            check_xls(data)
        self._book = calamine.CalamineWorkbook.from_filelike(BytesIO(data))
        sheets = [sheet for sheet in self._book.sheets_metadata if sheet.typ == calamine.SheetTypeEnum.WorkSheet]
        self._titles = [sheet.name for sheet in sheets]
        self._shown = [sheet.name for sheet in sheets if sheet.visible == calamine.SheetVisibleEnum.Visible]

    def choose(self, wanted: str | int | None) -> Any:
        if wanted is None:
            return self._only_table()
        # The command gives a number as text. A sheet of that name comes first.
        for number, title in enumerate(self._titles, 1):
            if wanted == title or (wanted not in self._titles and str(wanted) == str(number)):
                return self._load(title)
        raise DataError(f"It has no sheet {wanted!r}. Pass sheet= a number from 1, or one of {self._titles}.")

    def _only_table(self) -> Any:
        if not self._titles:
            raise DataError("It has no worksheet.")
        # An empty sheet is no rival to a table, and neither is one of notes, with a single cell to a row.
        for least_cells in (2, 1):
            tables, table = [], None
            for sheet in map(self._load, self._shown):
                if len(list(islice((row for row in _rows(sheet) if row.filled() >= least_cells), 2))) == 2:
                    tables.append(sheet.name)
                    table = sheet
            if len(tables) > 1:
                raise DataError(f"It has several tables. Pass sheet= one of {tables}.")
            if tables:
                return table
        return self._load(self._titles[0])

    def _load(self, title: str) -> Any:
        if self._size is not None:
            self._size.check(title)
        return self._book.get_sheet_by_name(title)
