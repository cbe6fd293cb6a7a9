"""Text files as R's write.table, write.csv and write.csv2 write them by default.

R quotes every name and every text, and nothing else. A file of that form leaves nothing to be found out: the first
line is the header, and a quoted cell is neither a comment nor a number with its unit.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

from rglm.reading.layout import SAMPLE_ROWS

_QUOTED = rb'"[^"]*(?:""[^"]*)*"'
# write.table puts a backslash before a quote, but none before a backslash. So \" may also be the end of a cell, and
# only the rest of the row tells.
_ESCAPED = rb'"[^"]*(?:(?<=\\)"[^"]*)*"'
_TIMESTAMP = rb"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d(?:\.\d+)?"
_BARE = (
    rb"-?\d+(?:%b\d+)?(?:e[-+]\d+)?|NA|NaN|-?Inf|TRUE|FALSE|"
    + _TIMESTAMP
    + rb"|\d{4}-\d\d-\d\d|\d+:\d\d:\d\d(?:\.\d+)?"
)
_LINE_END = rb"(?:\r?\n|\Z)"


@dataclass(frozen=True)
class Dialect:
    """With ``corner``, the row names have an empty heading and quotes are doubled; without, they are escaped."""

    sep: str
    decimal: str
    corner: bool
    row_names: bool = True

    def cell(self) -> bytes:
        return (_QUOTED if self.corner else _ESCAPED) + b"|" + _BARE % re.escape(self.decimal).encode()

    def unquoted(self, cell: bytes) -> bytes:
        return cell[1:-1].replace(b'""' if self.corner else b'\\"', b'"')


_DIALECTS = (
    Dialect(",", ".", corner=True),
    Dialect(";", ",", corner=True),
    *(Dialect(sep, ".", corner=False) for sep in " \t,;"),
    Dialect(" ", ".", corner=False, row_names=False),
)


@dataclass(frozen=True)
class WrittenTable:
    """``names`` has "" for the row names, and the rows begin at the byte ``start``."""

    data: bytes
    dialect: Dialect
    names: list[str]
    start: int

    @cached_property
    def _row(self) -> re.Pattern[bytes]:
        cell, sep = self.dialect.cell(), self.dialect.sep.encode()
        row = b"(?:%b)(?:%b(?:%b)){%d}%b" % (cell, sep, cell, len(self.names) - 1, _LINE_END)
        if not self.dialect.row_names:
            return re.compile(row)
        # Where a last cell may end in two places, the right one has a row name after it.
        next_row = b"" if self.dialect.corner else rb"(?=%b%b|\Z)" % (_ESCAPED, sep)
        return re.compile(b'(?=")' + row + next_row)

    def rows(self, most: int | None = None) -> list[bytes] | None:
        """The first rows, or all; None if one of them is not as R writes it."""
        rows: list[bytes] = []
        position = self.start
        while position < len(self.data) and len(rows) != most:
            if (row := self._row.match(self.data, position)) is None:
                return None
            rows.append(row[0])
            position = row.end()
        return rows

    @cached_property
    def head(self) -> list[bytes]:
        return self.rows(SAMPLE_ROWS) or []

    def cells(self, row: bytes) -> list[bytes]:
        cell, sep = self.dialect.cell(), self.dialect.sep.encode()
        if not self.dialect.corner and b'\\"' + sep in row:
            whole = re.fullmatch(sep.join([b"(%b)" % cell] * len(self.names)) + _LINE_END, row)
            return list(whole.groups()) if whole else []
        return re.findall(b"(%b)(?:%b|%b)" % (cell, sep, _LINE_END), row)

    def quoted_columns(self) -> list[int]:
        columns = zip(*map(self.cells, self.head), strict=True)
        return [j for j, cells in enumerate(columns) if any(cell.startswith(b'"') for cell in cells)]

    def as_csv(self) -> WrittenTable | None:
        """The same table in a form that a CSV parser splits rightly, or None if a row is not as R writes it."""
        has_timestamps = self.dialect.sep == " " and re.search(_TIMESTAMP, self.data[: self.start + 65536])
        if self.dialect.corner or not (has_timestamps or b'\\"' in self.data):
            return self
        if (rows := self.rows()) is None:
            return None
        lines = (b",".join(map(self._with_doubled_quotes, self.cells(row))) + b"\n" for row in rows)
        return WrittenTable(b"".join(lines), replace(self.dialect, sep=",", corner=True), self.names, 0)

    def _with_doubled_quotes(self, cell: bytes) -> bytes:
        return b'"%b"' % self.dialect.unquoted(cell).replace(b'"', b'""') if cell.startswith(b'"') else cell


def recognise(data: bytes) -> WrittenTable | None:
    """The table, if the header and the first rows are as R writes them."""
    if not data.startswith(b'"'):
        return None
    last_line = data[data.rfind(b"\n", 0, len(data) - 1) + 1 :]
    for dialect in _DIALECTS:
        if dialect.row_names and last_line.strip() and b'"' not in last_line:
            continue  # A note under the table, which is better found before all rows are parsed.
        name, sep = _QUOTED if dialect.corner else _ESCAPED, dialect.sep.encode()
        first = b'""' if dialect.corner else b'(?!""%b)%b' % (sep, name)
        header = re.match(b"%b(?:%b%b)*%b" % (first, sep, name, _LINE_END), data)
        if header is None:
            continue
        found = re.finditer(b"(%b)(?:%b|%b)" % (name, sep, _LINE_END), header[0])
        names = [dialect.unquoted(match[1]).decode() for match in islice(found, dialect.corner, None)]
        table = WrittenTable(data, dialect, [""] * dialect.row_names + names, header.end())
        # One column without row names could have any separator, and is left to the general reader.
        if len(table.names) > 1 and (table.head or table.start == len(data)):
            return table
    return None
