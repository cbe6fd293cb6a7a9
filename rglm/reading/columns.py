"""From columns of text to numbers, logicals and labels."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from io import BytesIO
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from rglm.errors import DataError, warn
from rglm.reading import notation
from rglm.reading.options import ReadOptions

_LOGICALS = {word: word[0] in "Tt" for word in ("TRUE", "FALSE", "True", "False", "true", "false", "T", "F")}
_TOTAL = re.compile(r"(grand )?totals?:?|sum|summe|gesamt", re.IGNORECASE)
_SAMPLE = 500
# Before 3.1, pandas' default parser misses the last digit of about one double in three.
_EXACT_DOUBLES = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}


def parse_cells(data: bytes, start: int, as_text: Iterable[int], **settings: Any) -> pd.DataFrame:
    """Parse the rows from the byte ``start`` on. The ``settings`` are those of `pandas.read_csv`."""
    source = BytesIO(data)
    source.seek(start)
    types = dict.fromkeys(as_text, object) or None
    # With low_memory, one column could be read as numbers here and as text there.
    return pd.read_csv(
        source, header=None, dtype=types, keep_default_na=False, low_memory=False, **_EXACT_DOUBLES, **settings
    )


def typed_table(
    cells: pd.DataFrame,
    names: Sequence[str],
    options: ReadOptions,
    decimal: str | None,
    usual_decimal: str | None,
    is_spaced: bool = False,
) -> pd.DataFrame:
    """Name and type the columns, and make R's row names the index.

    `decimal` is the mark if it is known already; `usual_decimal` is the one to assume if no cell proves either.
    With `is_spaced`, the spaces around a cell are the file's layout, and tell no labels apart.
    """
    check_text_names(names, options)
    columns: list[Any] = [column for _, column in cells.items()]
    texts = {
        j: _TextColumn(names[j], column, options, is_spaced)
        for j, column in enumerate(columns)
        if column.dtype.kind not in "iufbM"
    }
    numeric = [text for text in texts.values() if text.mostly_numbers]
    _refuse_second_header([text for text in numeric if text.name], len(columns) - len(texts))
    decimal = decimal or notation.proven_decimal(cell for text in numeric for cell in text.distinct)
    for j, text in texts.items():
        columns[j] = text.typed(decimal, usual_decimal)
        last = text.codes[-1]
        if last >= 0 and _TOTAL.fullmatch(text.distinct[last]) and (text.codes == last).sum() == 1:
            warn(
                f"The last row looks like a total, yet was read as data. To leave it out, pass nrows={len(cells) - 1}."
            )
    return labelled_table(columns, names)


def check_text_names(names: Sequence[str], options: ReadOptions) -> None:
    unknown = [name for name in options.text if name not in names]
    if unknown:
        raise DataError(f"text= names {unknown[0]!r}, but the columns are: {', '.join(filter(None, names))}.")


class _TextColumn:
    """A column as its distinct trimmed cells and a code for each row, which is -1 where the cell is missing."""

    def __init__(self, name: str, column: pd.Series, options: ReadOptions, is_spaced: bool) -> None:
        self.name, self.options = name, options
        self.codes, found = pd.factorize(column)
        self.as_written = list(map(str, found.tolist()))
        self.distinct = list(map(str.strip, self.as_written))
        if is_spaced:
            self.as_written = self.distinct
        self._drop({"", *options.na_strings})
        if name not in options.text and not "".join(self.distinct).isascii():
            self.distinct = [notation.narrowed(cell) for cell in self.distinct]
        sample = [
            cell for cell in self.distinct[:: 1 + len(self.distinct) // _SAMPLE] if not notation.MISSING.fullmatch(cell)
        ]
        # "<25" beside numbers is a censored value; with none it is the label of a range.
        ranges = not any(map(notation.is_number, sample))
        amounts = sum(notation.is_amount(cell) and not (ranges and cell[0] in "<>≤≥") for cell in sample)
        self.mostly_numbers = name not in options.text and amounts > 0 and 2 * amounts >= len(sample)

    def typed(self, decimal: str | None, usual_decimal: str | None) -> Any:
        if self.name in self.options.text:
            return self._labels()
        if not self.distinct:
            return np.full(len(self.codes), np.nan)
        if all(cell in _LOGICALS for cell in self.distinct):
            logicals = pd.array([_LOGICALS[cell] for cell in self.distinct]).take(self.codes, allow_fill=True)
            return logicals if (self.codes < 0).any() else logicals.to_numpy(dtype=bool)
        return self._numbers(decimal, usual_decimal) if self.mostly_numbers else self._labels()

    def _labels(self) -> Any:
        labels = self.distinct
        if labels != self.as_written and len(set(labels)) < len(labels):
            # Trimming must not make one level of two. The fit names them.
            uses = Counter(labels)
            labels = [cell if uses[cell] == 1 else padded for cell, padded in zip(labels, self.as_written, strict=True)]
        return pd.Series(labels, dtype=str).array.take(self.codes, allow_fill=True)

    def _numbers(self, decimal: str | None, usual_decimal: str | None) -> Any:
        mark, thousands = decimal or usual_decimal or ".", self.options.thousands
        last = self.distinct[-1]
        if len(self.distinct) > _SAMPLE and not notation.is_number(last) and not notation.MISSING.fullmatch(last):
            # A note right under a long table settles the matter, and spares a look at each number.
            if self.name:
                self._warn_of_text(last)
            return self._labels()
        pattern = notation.number_pattern(mark, thousands)
        odd = [cell for cell in self.distinct if not pattern.fullmatch(cell)]
        strays = [cell for cell in odd if not notation.MISSING.fullmatch(cell)]
        if strays and all(map(notation.is_number, strays)):
            other = "," if mark == "." else "."
            if self.options.stated_decimal is None and all(
                map(notation.number_pattern(other).fullmatch, self.distinct)
            ):
                warn(
                    f"{self.where(strays[0])}, so {other!r} was taken for its decimal mark, unlike in the rest of the "
                    f"file. If these are labels, pass text=[{self.name!r}]."
                )
                return self._numbers(other, other)
            raise DataError(
                f"{self.where(strays[0])}, but the file's decimal mark is taken to be {mark!r}. Pass decimal= if that "
                f"is wrong, or text=[{self.name!r}] if these are labels; otherwise write all numbers in one way."
            )
        if strays:
            if self.name:
                self._warn_of_text(next(cell for cell in strays if not notation.is_number(cell)))
            return self._labels()
        if odd:
            warn(
                f"{self.where(odd[0])} among its numbers, which was read as missing. To say so, pass "
                f"na_strings={[*self.options.na_strings, *dict.fromkeys(odd)]!r}."
            )
            self._drop(set(odd))
        if self.options.stated_decimal is None:
            self._refuse_doubt(decimal or usual_decimal)
        plain = notation.in_python_notation(self.distinct, mark, thousands)
        if (self.codes >= 0).all() and all(len(cell) < 19 and cell.lstrip("+-").isdigit() for cell in plain):
            return np.array([int(cell) for cell in plain], dtype=np.int64)[self.codes]
        return np.array([*map(float, plain), np.nan])[self.codes]

    def _refuse_doubt(self, decimal: str | None) -> None:
        """Read 1,234 only if the comma is known to be decimal, or the column itself shows that it is not."""
        doubtful = next((cell for cell in self.distinct if notation.EITHER_WAY.fullmatch(cell)), None)
        if doubtful is None or doubtful[-4] == decimal or notation.proven_decimal(self.distinct):
            return
        mark = doubtful[-4]
        raise DataError(
            f"{self.where(doubtful)}, which may mean {doubtful.replace(mark, '')} or {doubtful.replace(mark, '.')}. "
            f'Pass thousands="{mark}" for the first, or decimal="{mark}" for the second.'
        )

    def _warn_of_text(self, cell: str) -> None:
        if notation.is_amount(cell):
            cure = "For numbers, save the column without its signs and units"
        else:
            cure = f"If that marks a missing value, pass na_strings={[*self.options.na_strings, cell]!r}"
        warn(
            f"{self.where(cell)}, so it was read as text and would be a factor in a model. {cure}. "
            f"If the column is text, pass text=[{self.name!r}]."
        )

    def where(self, cell: str) -> str:
        row = int(np.argmax(self.codes == self.distinct.index(cell))) + 1
        return f"Column {self.name!r} has {cell!r} in data row {row}"

    def _drop(self, missing: set[str]) -> None:
        if missing.isdisjoint(self.distinct):
            return
        kept = np.array([cell not in missing for cell in self.distinct])
        self.codes = np.append(np.where(kept, kept.cumsum() - 1, -1), -1)[self.codes]
        self.distinct, self.as_written = list(compress(self.distinct, kept)), list(compress(self.as_written, kept))


def _refuse_second_header(numeric: list[_TextColumn], clean_columns: int) -> None:
    """Stop at a row of units, or of the true names, that would turn every number column into a factor."""
    for text in numeric:
        if text.name in text.distinct and not notation.is_number(text.name):
            raise DataError(f"{text.where(text.name)}: the header is repeated. Delete that row from the file.")
    firsts = [text.distinct[text.codes[0]] for text in numeric if (text.codes == text.codes[0]).sum() == 1]
    words = [cell for cell in firsts if not notation.is_amount(cell)]
    if len(words) == len(numeric) > 1 and not clean_columns and not all(map(notation.MISSING.fullmatch, words)):
        raise DataError(
            f"The row under the header holds words above numbers: {', '.join(words[:4])}. If it has the column names, "
            "pass skip= with the number of lines above it. If it has units, delete it from the file."
        )


def labelled_table(columns: list[Any], names: Sequence[str]) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(columns)), copy=False)
    unused = [j for j, name in enumerate(names) if not name and frame[j].isna().all()]
    for j in unused:
        del frame[j]
    first = frame.columns[0]
    if not names[first] and frame.shape[1] > 1 and _are_row_names(frame[first]):
        frame.index = row_index(frame.pop(first))
    return with_names(frame, [names[j] or f"V{j + 1}" for j in frame.columns])


def with_names(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        warn(f"More than one column is called {repeated[0]!r}. Rename them before you use them in a formula.")
    frame.columns = names
    return frame


def _are_row_names(column: pd.Series) -> bool:
    return column.dtype.kind != "f" and column.notna().all() and column.is_unique


def row_index(row_names: Any) -> pd.Index:
    """Make an index of R's row names; those that only count the rows become pandas' own count from 0."""
    index = pd.Index(row_names).rename(None)
    counts_rows = any(index.equals(pd.RangeIndex(start, start + len(index))) for start in (0, 1))
    return pd.RangeIndex(len(index)) if counts_rows else index
