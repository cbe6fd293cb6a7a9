"""Where the table lies among the rows of a text file or a worksheet."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

from rglm.errors import DataError, warn
from rglm.reading.notation import MISSING, is_amount, is_number
from rglm.reading.options import ReadOptions

SAMPLE_ROWS = 100


class Row(NamedTuple):
    """The cells of one record, and the line on which it starts, counted from 1."""

    line: int
    cells: list[Any]

    def words(self) -> list[str]:
        return [str(cell).strip() for cell in self.cells]

    def filled(self) -> int:
        return sum(map(bool, self.words()))


@dataclass(frozen=True)
class TableLayout:
    """A name for each column, "" where it has none, and the first line of data."""

    names: list[str]
    first_line: int


def usual_width(rows: Sequence[Row]) -> int:
    """Give the commonest number of cells in a row; of equally common ones, the largest."""
    counts = Counter(len(row.cells) for row in rows)
    return max(counts, key=lambda width: (counts[width], width))


def find_layout(rows: Sequence[Row], options: ReadOptions) -> TableLayout:
    """Find the header among the first rows that are not empty, below any titles."""
    start = 0 if options.skip is not None else _count_titles(rows)
    header, body = rows[start], rows[start + 1 :]
    if options.header is False:
        return TableLayout([f"V{j + 1}" for j in range(usual_width(rows[start:]))], header.line)
    if not body:
        raise DataError(f"It has no rows of data below line {header.line}.")
    names = [unicodedata.normalize("NFC", word.strip("\ufeff\u200b")) for word in header.words()]
    if options.header is None and _looks_like_data(names, body):
        raise DataError(
            f"Line {header.line} looks like data, not column names: {', '.join(names[:5])}. Pass header=False to call "
            "the columns V1, V2 and so on, or header=True if these are the names."
        )
    if names[0] == "Unnamed: 0":
        names[0] = ""
    elif re.fullmatch(r"# \S+", names[0]):  # NumPy's savetxt writes the header as a comment.
        names[0] = names[0][2:]
    surplus = usual_width(body) - len(names)
    if surplus > 0 and not any(
        any(row.words()[len(names) :]) for row in body if len(row.cells) == len(names) + surplus
    ):
        names += [""] * surplus
    elif surplus == 1:  # R's write.table gives the row names no heading.
        if len({row.cells[0] for row in body}) < len(body):
            raise DataError(f"Line {header.line} has {len(names)} names, but the rows have one cell more. Name it too.")
        names.insert(0, "")
    return TableLayout(names, body[0].line)


def data_rows(
    rows: Iterable[Row], layout: TableLayout, nrows: int | None, report: Callable[[str], None] = warn
) -> Iterator[list[Any]]:
    """Yield rows of the table's width, without empty rows, comment lines and the notes below the table."""
    width = len(layout.names)
    named = sum(map(bool, layout.names))
    short: list[Row] = []
    notes: list[Row] = []  # Lone cells after an empty row: data only if more data follow.
    after_gap, count = False, 0
    for row in rows:
        if row.line < layout.first_line:
            continue
        filled = row.filled()
        if not filled:
            after_gap = True
            continue
        first = next(word for word in row.words() if word)
        if first.startswith("# ") and (len(row.cells) != width or filled == 1 < named):
            continue
        if after_gap and (filled == 1 < named or len(row.cells) < width / 2) and not is_number(first):
            notes.append(row)
            continue
        for kept in (*notes, row):
            if any(kept.words()[width:]):
                raise DataError(
                    f"Line {kept.line} has {len(kept.cells)} cells, but the header has {width}. Put quotes around a "
                    "cell that holds the separator, or pass sep=, skip= or nrows= if the table lies otherwise."
                )
            if any(layout.names[len(kept.cells) :]):
                short.append(kept)
            yield kept.cells[:width] + [""] * (width - len(kept.cells))
            count += 1
            if count == nrows:
                break
        notes, after_gap = [], False
        if count == nrows:
            break
    if short:
        report(
            f"Line {short[0].line} has {len(short[0].cells)} of {width} cells (short lines: {len(short)}). The last "
            "cells were read as missing. Check that none is lost from the middle, or end the table with nrows=."
        )


def _count_titles(rows: Sequence[Row]) -> int:
    """Count the rows above the header: those far emptier than the table, and those above a better row of names."""
    fullest = sorted(row.filled() for row in rows)[len(rows) * 3 // 4]
    candidates = [i for i, row in enumerate(rows) if 2 * row.filled() > fullest or _heads_row_names(row, fullest)]
    for i, j in pairwise(candidates):
        row, below, rest = rows[i], rows[j], rows[j + 1 :]
        names_below = not _has_values(below) and 2 * sum(map(_has_values, rest)) > len(rest)
        set_apart = row.words()[0].startswith("#") or below.line > row.line + 1
        outranked = below.filled() > row.filled() or (set_apart and below.filled() >= fullest)
        if _heads_row_names(row, fullest) or not (names_below and outranked):
            return i
    return 0


def _heads_row_names(row: Row, width: int) -> bool:
    return row.words()[0] == "" and len(row.cells) == width == row.filled() + 1


def _has_values(row: Row) -> bool:
    return any(word == "NA" or is_amount(word) or MISSING.fullmatch(word) for word in row.words())


def _looks_like_data(names: list[str], body: Sequence[Row]) -> bool:
    """Tell whether the supposed names are numbers wherever the row below has one."""
    above_numbers = [name for name, cell in zip(names, body[0].words(), strict=False) if is_number(cell)]
    return any(map(is_number, above_numbers)) and all(is_number(name) or name in ("", "NA") for name in above_numbers)
