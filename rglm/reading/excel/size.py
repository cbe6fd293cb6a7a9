"""What a workbook would need in memory.

calamine lays a sheet out as a full rectangle, and ends the process if that fails, so the size must be known first.
"""

from __future__ import annotations

import re
import struct
import zipfile
from collections.abc import Iterator
from io import BytesIO
from xml.etree import ElementTree

from rglm.errors import DataError
from rglm.memory import check_fits, fits, too_large

_BYTES_PER_PLACE = 48  # Any place in the rectangle, even an empty one.
_BYTES_PER_VALUE = 120
_PIECE = 2**22
_CURE = "Save the table as CSV or Parquet."
_FAR_CURE = "Delete the cells that lie far from the table, pick another sheet with sheet=, or save the table as CSV."
# A cell that is only formatted is closed at once.
_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c(?:\s[^>]*?)??\sr=["']([A-Z]+)(\d+)[^>]*(?<!/)>(?!</)""")
_SHARED_TEXT_CELL = re.compile(rb"""\st=["']s["'][^>]*>\s*<(?:\w+:)?v>(\d+)""")
# The DIMENSIONS record of an .xls sheet: first row, last row + 1, first column, last column + 1.
_DIMENSIONS = re.compile(rb"\x00\x02\x0e\x00(..\0\0..[\0\1]\0.\0.[\0\1])\0\0", re.DOTALL)


def check_xls(data: bytes) -> None:
    """All sheets of an .xls workbook are loaded together."""
    spans = [struct.unpack("<IIHH", record) for record in _DIMENSIONS.findall(data)]
    places = sum((bottom - top) * (right - left) for top, bottom, left, right in spans)
    cure = "Delete the rows and columns beyond its tables, or save it as .xlsx."
    check_fits(_BYTES_PER_PLACE * places, f"A workbook that spans {places:,} cells", cure)


class XlsxSize:
    """Checks an .xlsx workbook's shared parts at once, and a sheet when it is about to be loaded."""

    def __init__(self, data: bytes) -> None:
        self._archive = zipfile.ZipFile(BytesIO(data))
        self._parts = {part.filename.replace("\\", "/").lower(): part for part in self._archive.infolist()}
        if "xl/workbook.bin" in self._parts:
            raise DataError("It is a binary .xlsb workbook. Save it as .xlsx.")
        if not any(name.endswith("workbook.xml") for name in self._parts):
            raise DataError("It is a document of another kind than a workbook. Save its table as .xlsx or CSV.")
        shared = [
            part for name, part in self._parts.items() if re.search(r"/(sharedstrings|styles|workbook)\.xml", name)
        ]
        self._shared_size = 3 * sum(part.file_size for part in shared)
        check_fits(self._shared_size, "Unpacked, the workbook's text", _CURE)
        self._text_lengths = [len(text) for text in re.split(rb"<(?:\w+:)?si\b", self._read("/sharedstrings.xml"))[1:]]

    def check(self, title: str) -> None:
        part = self._sheet_part(title)
        check_fits(part.file_size, f"Unpacked, sheet {title!r}", _CURE)
        has_long_text = max(self._text_lengths, default=0) > _BYTES_PER_VALUE
        size = fixed_size = self._shared_size + part.file_size
        scanned, last_row, last_column = 0, 0, b"A"
        for piece in self._pieces(part):
            # A cell need not state its place, so the values are counted by their closing tags.
            size += _BYTES_PER_VALUE * (piece.count(b"</v>") + piece.count(b"</is>") or piece.count(b":v>") // 2)
            cells = _FILLED_CELL.findall(piece) if b"r=" in piece else []
            last_row = max(last_row, max((int(row) for _, row in cells), default=0))
            last_column = max({last_column, *(column for column, _ in cells)}, key=_column_number)
            if has_long_text:  # It is stored once, but copied into every cell that shows it.
                size += 2 * sum(self._text_lengths[int(index)] for index in _SHARED_TEXT_CELL.findall(piece))
            scanned += len(piece)
            if not fits(size):  # The rest is taken to be like the part read.
                whole = size + (size - fixed_size) * (part.file_size / max(scanned, 1) - 1)
                raise too_large(whole, f"With all its cells, sheet {title!r}", _CURE)
        size += _BYTES_PER_PLACE * last_row * _column_number(last_column)
        check_fits(size, f"Sheet {title!r}, with values as far as {last_column.decode()}{last_row},", _FAR_CURE)

    def _read(self, ending: str) -> bytes:
        return next((self._archive.read(part) for name, part in self._parts.items() if name.endswith(ending)), b"")

    def _sheet_part(self, title: str) -> zipfile.ZipInfo:
        sheets = ElementTree.fromstring(self._read("/workbook.xml")).iterfind(".//{*}sheet")
        sheet = next(sheet for sheet in sheets if sheet.get("name") == title)
        key = next(value for attribute, value in sheet.items() if attribute.endswith("}id"))
        links = ElementTree.fromstring(self._read("/workbook.xml.rels"))
        target = next(link.attrib["Target"] for link in links if link.get("Id") == key).lower().lstrip("./")
        return next(part for name, part in self._parts.items() if f"/{name}".endswith(f"/{target}"))

    def _pieces(self, part: zipfile.ZipInfo) -> Iterator[bytes]:
        """Yield a sheet's XML in pieces that end where a row does."""
        rest = b""
        with self._archive.open(part) as stream:
            while piece := stream.read(_PIECE):
                whole_rows, _, rest = (rest + piece).rpartition(b"row>")
                yield whole_rows
                if len(rest) > 4 * _PIECE:
                    yield rest
                    rest = b""
        yield rest


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters)))
