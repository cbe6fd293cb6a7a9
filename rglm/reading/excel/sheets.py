"""Chooses the sheet of a workbook, and finds the table in it."""

from __future__ import annotations

from collections.abc import Iterator
from io import BytesIO
from itertools import compress, count, islice, repeat
from operator import ne
from typing import Any

import pandas as pd

from rglm.errors import DataError, import_extra
from rglm.reading.excel.cells import typed_sheet
from rglm.reading.excel.size import XlsxSize, check_xls
from rglm.reading.layout import SAMPLE_ROWS, Row, data_rows, find_layout
from rglm.reading.options import ReadOptions

EXCEL_SIGNATURE = rb"PK\x03\x04|\xd0\xcf\x11\xe0"
_LARGEST_WHOLE = 2.0**53
_LETTERS = 26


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
    """Yield the rows that hold values, and a row of no cells for each run of empty ones.

    Empty columns beyond Z are left out, so that a stray cell far to the right does not widen every row.
    """
    used: set[int] = set()
    for _, values in _filled_rows(sheet):
        used.update(compress(count(), map(ne, values, repeat(""))))
    if not used:
        return
    left = min(sheet.start[1], _LETTERS)
    kept = [j in used or left + j < _LETTERS for j in range(max(used) + 1)]
    previous = 0
    for line, values in _filled_rows(sheet):
        if line > previous + 1:
            yield Row(line - 1, [])
        yield Row(line, [""] * left + [_whole_if_it_is(value) for value in compress(values, kept)])
        previous = line


def _filled_rows(sheet: Any) -> Iterator[tuple[int, list[Any]]]:
    """Number the rows as Excel does. An empty cell is "", and so is an error such as #N/A."""
    if sheet.start is not None:
        rows = enumerate(sheet.iter_rows(), 1)
        yield from ((line, values) for line, values in rows if values.count("") < len(values))


def _whole_if_it_is(value: Any) -> Any:
    return int(value) if type(value) is float and value.is_integer() and abs(value) < _LARGEST_WHOLE else value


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
                wide_rows = (row for row in _filled_rows(sheet) if Row(*row).filled() >= least_cells)
                if len(list(islice(wide_rows, 2))) == 2:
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
