"""CSV, TSV and their kin.

The first rows tell the separator and the header, and pandas reads the rest. Only a file that proves irregular is
gone through row by row.
"""

from __future__ import annotations

import csv
import re
from collections.abc import Callable, Iterator
from functools import partial
from io import BytesIO, StringIO, TextIOWrapper
from itertools import chain, islice
from statistics import fmean

import pandas as pd

from rglm.errors import DataError, warn
from rglm.reading.columns import parse_cells, typed_table
from rglm.reading.decoding import as_utf8
from rglm.reading.layout import SAMPLE_ROWS, Row, TableLayout, data_rows, find_layout, usual_width
from rglm.reading.notation import is_amount, proven_decimal
from rglm.reading.options import ReadOptions
from rglm.reading.r.text import read_r_text

_SEPARATORS = "\t;|,"  # Of two that fit equally well, the one less likely to occur inside a cell wins.
_NO_SEPARATOR = "\x1f"
_END = "\x1e"
_TAIL_BYTES = 4096


def read_delimited(data: bytes, options: ReadOptions) -> pd.DataFrame:
    data = as_utf8(data, options.encoding)
    if (frame := read_r_text(data, options)) is not None:
        return frame
    if fence := re.match(rb"\s*```\w*(?=\s)", data):  # Copied from a Markdown page. The lines keep their numbers.
        data = b"\n" * fence[0].count(b"\n") + data[fence.end() :].rstrip().removesuffix(b"```")
    if re.match(rb'\s*(\{\s*"|\[\s*[{[]|<[?!]|<html|<table)', data, re.IGNORECASE):
        raise DataError("It holds JSON, HTML or XML, not a delimited table. Read it with pandas and pass the frame.")
    declared = re.match(rb'"?sep=([^\w\r\n"])"?\W*?\n', data)  # Excel's way to name the separator.
    skip = max(options.skip or 0, bool(declared))
    sep = options.sep or (declared[1].decode() if declared else _find_separator(data, skip, options))
    sample = _first_rows(data, sep, skip)
    if not sample:
        raise DataError(f"It has nothing below line {skip}." if skip else "It is empty.")
    layout = find_layout(sample, options)

    cells_seen = (word for row in sample if row.line >= layout.first_line for word in row.words())
    decimal = options.stated_decimal or proven_decimal(cells_seen)
    # Semicolons come from places where 1.234 can be a thousand, so there a point has to be proved.
    usual_decimal = None if sep == ";" else "."
    in_doubt = decimal is None and usual_decimal is None and b"." in data
    as_text = [j for j, name in enumerate(layout.names) if in_doubt or name in options.text]

    trims = _is_spaced(data, sep)
    missing = ["", *options.na_strings]
    parse = partial(
        parse_cells,
        as_text=as_text,
        nrows=options.nrows,
        decimal=decimal or ".",
        na_values=missing,
        skipinitialspace=trims,
    )
    tidied, remarks = (data, []) if options.nrows else _with_tidy_tail(data, sep, layout, trims)
    cells = _read_regular(tidied, sep, layout, parse)
    if cells is not None:
        for remark in remarks:
            warn(remark)
    else:
        tidy = StringIO()
        csv.writer(tidy, delimiter="\t").writerows(data_rows(_rows(data, sep, skip, trims), layout, options.nrows))
        if not tidy.tell():
            raise DataError("It has no rows of data.")
        cells = parse(tidy.getvalue().encode(), 0, sep="\t")
    return typed_table(cells, layout.names, options, decimal, usual_decimal, trims)


def _is_spaced(data: bytes, sep: str) -> bool:
    """Tell whether spaces after the separator belong to the layout, and not to some of the cells."""
    mark, head = sep.encode(), data[:65536]
    if sep == " " or 2 * head.count(mark + b" ") > head.count(mark):
        return True
    return b'"' in data and re.search(b'%b +"' % re.escape(mark), data) is not None


def _with_tidy_tail(data: bytes, sep: str, layout: TableLayout, trims: bool) -> tuple[bytes, list[str]]:
    """Go through the last rows alone, so that notes under a table do not make all of it irregular.

    The warnings about those rows are returned, since they hold only if the other rows are regular.
    """
    if len(data) <= _TAIL_BYTES:
        return data, []
    cut = data.find(b"\n", len(data) - _TAIL_BYTES) + 1
    is_in_quotes = b'"' in data and data.count(b'"', 0, cut) % 2 == 1
    while is_in_quotes and (end := data.find(b"\n", cut) + 1):
        is_in_quotes, cut = data.count(b'"', cut, end) % 2 == 0, end
    try:
        rows = list(_rows(data[cut:], sep, 0, trims))
    except DataError:
        return data, []
    is_whole = [len(row.cells) == len(layout.names) and row.filled() > 1 for row in rows]
    # What follows a whole row means the same wherever in the table it stands.
    if all(is_whole) or not is_whole[0] or (above := data.count(b"\n", 0, cut)) < layout.first_line:
        return data, []
    tail = StringIO()
    remarks: list[str] = []
    kept = data_rows((Row(above + row.line, row.cells) for row in rows), layout, None, remarks.append)
    try:
        csv.writer(tail, delimiter=sep, quoting=csv.QUOTE_ALL if sep == " " else csv.QUOTE_MINIMAL).writerows(kept)
    except DataError:
        return data, []  # An earlier line may have the same fault, and is the one to name.
    return data[:cut] + tail.getvalue().encode(), remarks


def _rows(data: bytes, sep: str, skip: int, trims: bool = True) -> Iterator[Row]:
    lines: Iterator[str] = islice(TextIOWrapper(BytesIO(data), encoding="utf-8", newline=""), skip, None)
    if sep == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    # The extra line comes back as a row of its own unless an open quote swallows it.
    reader = csv.reader(chain(lines, [_END]), delimiter=sep, skipinitialspace=trims)
    line = skip + 1
    try:
        for cells in reader:
            if cells == [_END]:
                return
            if cells and cells[-1].endswith(_END):
                break
            yield Row(line, cells)
            line = skip + reader.line_num + 1
    except csv.Error:
        pass  # A cell outgrew the reader's limit, which is the same fault.
    raise DataError(f'A quote opens in line {line} and never closes. Close it, or write a quote inside a cell as "".')


def _first_rows(data: bytes, sep: str, skip: int) -> list[Row]:
    return list(islice((row for row in _rows(data, sep, skip) if row.filled()), SAMPLE_ROWS))


def _find_separator(data: bytes, skip: int, options: ReadOptions) -> str:
    """Choose the separator that yields most numbers to a row and splits the rows most evenly."""
    scores: dict[str, float] = {}
    faults = []
    for sep in _SEPARATORS + " ":
        try:
            rows = _first_rows(data, sep, skip)
        except DataError as fault:
            faults.append(fault)
            continue
        split = [row for row in rows if len(row.cells) > 1]
        if not split or 2 * len(split) < len(rows) or (sep == " " and scores):
            continue
        width = usual_width(split)
        regular = [row for row in split if len(row.cells) == width]
        numbers = fmean(sum(map(is_amount, row.words())) for row in rows[-20:])
        if sep == " " and (faults or not numbers or any(len(row.cells) != width for row in rows[1:])):
            continue
        if sep == "," and _may_be_one_column(rows):
            if options.stated_decimal is None:
                raise DataError(
                    f"Line {split[0].line} may be one number or two cells: {','.join(split[0].cells)}. "
                    'Pass decimal="," or thousands="," for one column, or sep="," for two.'
                )
            continue
        scores[sep] = len(regular) / len(rows) + numbers
    if not scores and faults:
        raise faults[-1]
    return max(scores, key=lambda sep: scores[sep], default=_NO_SEPARATOR)


def _may_be_one_column(rows: list[Row]) -> bool:
    return len(rows[0].cells) == 1 and all(re.fullmatch(r"-?\d+(,\d+)?|NA", ",".join(row.cells)) for row in rows[1:])


def _read_regular(
    data: bytes, sep: str, layout: TableLayout, parse: Callable[..., pd.DataFrame]
) -> pd.DataFrame | None:
    """Read the rows at full speed, or return None if some are empty, short or long."""
    lines = TextIOWrapper(BytesIO(data), encoding="utf-8", newline="")
    start = sum(len(line.encode()) for line in islice(lines, layout.first_line - 1))
    try:
        cells = parse(data, start, sep=r"\s+" if sep == " " else sep)
    except (pd.errors.ParserError, IndexError):
        return None
    return cells if cells.shape[1] == len(layout.names) and _rows_are_whole(cells, data, start, sep) else None


def _rows_are_whole(cells: pd.DataFrame, data: bytes, start: int, sep: str) -> bool:
    """Look for short and empty rows, which pandas fills with missing values without a word."""
    open_ended = cells[cells.iloc[:, -1].isna()]
    if open_ended.empty:
        return True
    surplus = data.count(sep.encode(), start) - len(cells) * (cells.shape[1] - 1)
    if data.find(b'"', start) >= 0:
        tallies = (column.value_counts(sort=False) for _, column in cells.items() if column.dtype.kind == "O")
        surplus -= sum(str(cell).count(sep) * times for tally in tallies for cell, times in tally.items())
    gap_or_comment = re.compile(rb'\n(?:[%b \t\r"]*\n|[%b \t"]+\Z|# )' % ((re.escape(sep).encode(),) * 2))
    return surplus == 0 and not ((open_ended.count(axis=1) <= 1).any() and gap_or_comment.search(data, start))
