"""From the cells of a sheet, each with a type of its own, to columns of one type."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from rglm.errors import warn
from rglm.reading.columns import typed_table
from rglm.reading.notation import MISSING
from rglm.reading.options import ReadOptions

_NUMBERS = {int, float}
_DATES = {datetime.date, datetime.datetime}
_TIMES = {datetime.time, datetime.timedelta}


def typed_sheet(columns: Sequence[Sequence[Any]], names: list[str], options: ReadOptions) -> pd.DataFrame:
    """Type the columns: text cells as in a text file, and the others as what they are."""
    spellings: dict[str, str] = {}
    cells = {j: _column(names[j], values, options, spellings) for j, values in enumerate(columns)}
    frame = typed_table(pd.DataFrame(cells), names, options, options.stated_decimal, ".")
    for j, (_, column) in enumerate(list(frame.items())):
        frame.isetitem(j, _finished(column, spellings))
    if frame.index.dtype.kind == "O":
        frame.index = frame.index.map(lambda name: spellings.get(name, name))
    return frame


def _column(name: str, values: Sequence[Any], options: ReadOptions, spellings: dict[str, str]) -> pd.Series:
    missing = {"", *options.na_strings}
    missing_numbers = {float(text) for text in missing if re.fullmatch(r"-?[0-9]+(\.[0-9]+)?", text)}
    if name and values.count("") == len(values):
        warn(f"Column {name!r} is empty. If it holds formulas, open and save the workbook so that they get values.")
    present = [
        None if (value in missing_numbers if type(value) in _NUMBERS else str(value).strip() in missing) else value
        for value in values
    ]
    kinds = _kinds(present)
    if kinds & (_DATES | _TIMES) and name not in options.text:
        present = _with_missing(name, present, options)
        kinds = _kinds(present)
    if kinds and name not in options.text:
        if kinds <= _NUMBERS:
            return pd.Series(present)
        if kinds <= _DATES:
            return pd.Series(np.array(present, dtype="datetime64[us]"))
        if kinds <= _TIMES:
            return pd.Series([np.nan if value is None else _seconds(value) for value in present])
        if kinds & (_DATES | _TIMES) and name:
            _warn_of_mixture(name, present)
    mark = options.stated_decimal or "."
    return pd.Series([_text(value, mark, spellings) for value in present], dtype=object)


def _with_missing(name: str, values: list[Any], options: ReadOptions) -> list[Any]:
    """Among dates and times, as among numbers, "n/a" and its like mean a missing value."""
    texts = list(dict.fromkeys(value.strip() for value in values if isinstance(value, str)))
    if texts and all(map(MISSING.fullmatch, texts)):
        warn(
            f"Column {name!r} has {texts[0]!r} among its dates or times, which was read as missing. To say so, pass "
            f"na_strings={[*options.na_strings, *texts]!r}."
        )
        values = [None if isinstance(value, str) else value for value in values]
    return values


def _kinds(values: list[Any]) -> set[type]:
    return set(map(type, values)) - {type(None)}


def _warn_of_mixture(name: str, values: list[Any]) -> None:
    kinds = _DATES if _DATES & _kinds(values) else _TIMES
    row, odd = next((row, value) for row, value in enumerate(values, 1) if not (value is None or type(value) in kinds))
    warn(
        f"Column {name!r} has {str(odd)!r} in data row {row}, among {'dates' if kinds is _DATES else 'times'}, so it "
        f"was read as text and would be a factor in a model. Give its cells one type, or pass text=[{name!r}]."
    )


def _seconds(value: datetime.time | datetime.timedelta) -> float:
    if isinstance(value, datetime.time):
        return 3600 * value.hour + 60 * value.minute + value.second + value.microsecond / 1e6
    return value.total_seconds()


def _text(value: Any, mark: str, spellings: dict[str, str]) -> str:
    """Write a fraction exactly and with no decimal mark, so that the marks in the text cells cannot bear on it.

    `spellings` gets its usual form, in case the column stays text.
    """
    if not isinstance(value, float):
        return "" if value is None else str(value)
    negative, digits, exponent = Decimal(repr(value)).as_tuple()
    neutral = f"{'-' * negative}{''.join(map(str, digits))}E{exponent:+05d}"
    spellings[neutral] = repr(value).replace(".", mark)
    return neutral


def _finished(column: pd.Series, spellings: dict[str, str]) -> pd.Series:
    if column.dtype.kind == "O" and spellings:
        return column.map(lambda cell: spellings.get(cell, cell)).astype(column.dtype)
    return column
