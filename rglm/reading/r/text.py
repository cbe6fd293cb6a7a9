"""The columns of a text file that R wrote."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rglm.errors import warn
from rglm.reading.columns import check_text_names, labelled_table, parse_cells, typed_table
from rglm.reading.options import ReadOptions
from rglm.reading.r.dialects import WrittenTable, recognise

_WHOLE_NUMBER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_LEADING_ZERO = re.compile(r"0[0-9]")


def read_r_text(data: bytes, options: ReadOptions) -> pd.DataFrame | None:
    """Read a file that R wrote. For any other, or if the options say that it lies otherwise, return None."""
    written = None if options.skip or options.thousands or options.header is False else recognise(data)
    if written is None or options.sep not in (None, written.dialect.sep):
        return None
    if options.decimal not in (None, written.dialect.decimal) or (table := written.as_csv()) is None:
        return None
    names = [unicodedata.normalize("NFC", name) for name in table.names]
    check_text_names(names, options)
    if table.start == len(table.data):
        return labelled_table([np.empty(0)] * len(names), names)
    quoted = table.quoted_columns()
    cells = _cells(table, {*quoted, *(j for j, name in enumerate(names) if name in options.text)}, options)
    if cells is None:
        return None
    options = replace(options, decimal=table.dialect.decimal)
    columns = []
    for j, name in enumerate(names):
        column = cells[j]
        if j == 0 and table.dialect.row_names:
            columns.append(column if column.dtype.kind == "i" else column.astype(str))
        elif name in options.text:
            columns.append(_text(column))
        elif column.dtype.kind in "iufb":
            columns.append(column)
        elif j in quoted:
            columns.append(_quoted_column(name, column, options))
        else:
            columns.append(_typed(name, column, options))
    if "NA" in options.na_strings and table.data.find(b'"NA"', table.start) >= 0:
        _warn_of_quoted_na(table)
    return labelled_table(columns, names)


def _cells(table: WrittenTable, as_text: set[int], options: ReadOptions) -> pd.DataFrame | None:
    """Parse the rows at full speed; None if some below the first prove not to be R's."""
    dialect, width = table.dialect, len(table.names)
    if dialect.row_names and all(_WHOLE_NUMBER.fullmatch(table.cells(row)[0][1:-1].decode()) for row in table.head):
        as_text = as_text - {0}
    missing = {j: list(options.na_strings) for j in range(dialect.row_names, width)}
    try:
        cells = parse_cells(
            table.data,
            table.start,
            as_text,
            sep=dialect.sep,
            nrows=options.nrows,
            decimal=dialect.decimal,
            na_values=missing,
        )
    except pd.errors.ParserError:
        return None
    if dialect.row_names and (cells[0].dtype.kind == "f" or not cells[0].is_unique):
        return None
    # pandas fills a short row with empty cells, which R writes only in quotes.
    has_empty = any(column.dtype.kind == "O" and column.isin([""]).any() for _, column in cells.items())
    return None if has_empty and table.rows(options.nrows) is None else cells


def _quoted_column(name: str, column: pd.Series, options: ReadOptions) -> Any:
    """Text as it is written. As in R's read.table, a column of nothing but numbers or logicals is converted."""
    number = rf"[-+]?[0-9]+(?:{re.escape(options.decimal or '.')}[0-9]+)?(?:e[-+]?[0-9]+)?|-?Inf|NaN"
    distinct = [cell for cell in column.dropna().unique() if cell]
    if not distinct or not any(all(map(re.compile(kind).fullmatch, distinct)) for kind in (number, "TRUE|FALSE")):
        return _text(column)
    if code := next(filter(_LEADING_ZERO.match, distinct), None):
        warn(f"Column {name!r} has {code!r} in quotes, and was read as numbers. If it is text, pass text=[{name!r}].")
    return _typed(name, column, options)


def _text(column: pd.Series) -> Any:
    codes, distinct = pd.factorize(column)
    return pd.Series(distinct, dtype=str).array.take(codes, allow_fill=True)


def _typed(name: str, column: pd.Series, options: ReadOptions) -> pd.Series:
    typed = typed_table(column.to_frame(), [name or "V"], replace(options, text=()), options.decimal, options.decimal)
    return typed.iloc[:, 0]


def _warn_of_quoted_na(table: WrittenTable) -> None:
    for row in table.rows() or []:
        cells = table.cells(row)[table.dialect.row_names :] if b'"NA"' in row else []
        if b'"NA"' in cells:
            name = table.names[table.dialect.row_names + cells.index(b'"NA"')]
            warn(
                f'Column {name!r} has "NA" in quotes, which was read as missing, as R reads it. If it is a label, pass '
                "na_strings=[]."
            )
            return
