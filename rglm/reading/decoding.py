"""From a file's bytes to UTF-8 text."""

from __future__ import annotations

import codecs
import importlib
import re
import zipfile
from io import BytesIO
from pathlib import Path
from typing import IO

from rglm.errors import DataError, warn
from rglm.memory import check_fits, fits, memory_at_hand, size_text, too_large

CURE = "Keep fewer rows or columns, or save it as Parquet and give that path to the fitter, which reads it in parts."
_PIECE = 2**20
# The parser holds a copy of the text, two pointers and a value for each cell, and two numbers for each line.
_BYTES_A_CELL, _BYTES_A_LINE = 24, 16
_COMPRESSIONS = {rb"\x1f\x8b": "gzip", rb"BZh\d1AY": "bz2", rb"\xfd7zXZ": "lzma"}
# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def file_content(file: Path, nrows: int | None) -> bytes:
    """The unpacked bytes of a file, if there is room to read them, or ``nrows`` lines of them if they are text."""
    check_fits(file.stat().st_size, "Holding the file", CURE)
    data = _unpacked(file.read_bytes(), nrows)
    if not fits((1 + _BYTES_A_CELL + _BYTES_A_LINE) * len(data)) and _is_text(data):
        check_fits(_parsing_size(data, nrows), f"Parsing its {size_text(len(data))} of text", CURE)
    return data


def _unpacked(data: bytes, nrows: int | None) -> bytes:
    """Undo gzip, bzip2 or xz, or take the one file out of a zip archive. A workbook stays as it is."""
    source = BytesIO(data)
    for signature, module in _COMPRESSIONS.items():
        if re.match(signature, data):
            with importlib.import_module(module).open(source) as stream:
                return _expanded(stream, source, nrows)
    if data.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(source) as archive:
            members = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
            if len(members) == 1:
                check_fits(archive.getinfo(members[0]).file_size, "Unpacking it", CURE)
                with archive.open(members[0]) as stream:
                    return _expanded(stream, source, nrows)
            if "[Content_Types].xml" not in members:
                raise DataError("It is neither an .xlsx workbook nor an archive of one file. Unpack it or save as CSV.")
    return data


def _expanded(stream: IO[bytes], source: BytesIO, nrows: int | None) -> bytes:
    """Unpack in pieces, until the content and the table to be made from it are too much to hold.

    The size cannot be known beforehand: bzip2 states none, and gzip only that of its last member, modulo 4 GB.
    """
    content, table_size, room = BytesIO(), 0, memory_at_hand()
    piece = stream.read(_PIECE)
    is_parsed_whole = nrows is None and _is_text(piece)
    while piece:
        content.write(piece)
        table_size += _parsing_size(piece) if is_parsed_whole else len(piece)
        if content.tell() + table_size > room:
            scale = len(source.getvalue()) / source.tell()  # The rest is taken to be like the part read.
            size, need = scale * content.tell(), scale * (content.tell() + table_size)
            content.close()
            raise too_large(need, f"It unpacks to about {size_text(size)}, and reading that", CURE)
        piece = stream.read(_PIECE)
    return content.getvalue()


def _is_text(data: bytes) -> bool:
    return b"\0" not in data[:65536] or _marked_encoding(data) is not None


def _parsing_size(text: bytes, nrows: int | None = None) -> int:
    """The bytes needed to parse delimited text, judged by its commonest separator."""
    head = text[:65536]
    separator = max(b"\t;|,", key=head.count)
    lines = text.count(b"\n" if b"\n" in head else b"\r") + 1
    cells = lines + text.count(separator if separator in head else b" ")
    size = len(text) + _BYTES_A_CELL * cells + _BYTES_A_LINE * lines
    return size if nrows is None else size * min(nrows, lines) // lines


def as_utf8(data: bytes, encoding: str | None) -> bytes:
    """Recode text as UTF-8, with no byte-order mark and with line feeds."""
    known = encoding or _marked_encoding(data)
    if known is None and len(re.findall(rb"[\x00-\x08]", data[:4096])) > 2:
        raise DataError("It is not text, nor a Parquet, Excel, Stata, SPSS, SAS or R file. Save it as one of those.")
    if known is not None or not data.isascii():
        try:
            text = data.decode(known or "utf-8")
        except UnicodeDecodeError as error:
            if known:
                raise DataError(f"{_place(data, error.start)} is not {known} text. Pass the right encoding=.") from None
            text = _as_windows_text(data, error)
        data = text.lstrip("\ufeff").encode()
    if b"\0" in data:
        place = _place(data, data.index(b"\0"))
        raise DataError(f"{place} holds a NUL byte. Remove it or, if the file is UTF-16 or UTF-32, pass encoding=.")
    if b"\n" not in data[:65536]:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.removesuffix(b"\x1a")  # Old Windows programs end a file with Ctrl-Z.


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero beside every Latin character.
    even, odd, pairs = data[:4096:2].count(0), data[1:4096:2].count(0), min(len(data), 4096) // 2
    if max(even, odd) > pairs / 2 and min(even, odd) < pairs / 10:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _as_windows_text(data: bytes, error: UnicodeDecodeError) -> str:
    """Assume the Western code page, aloud: another one would change labels, but no number."""
    place = _place(data, error.start)
    cure = 'pass encoding=, such as "cp1252", "cp1250", "cp1251", "mac_roman" or "shift_jis"'
    try:
        text = data.decode("cp1252")
    except UnicodeDecodeError:
        raise DataError(f"{place} is neither UTF-8 nor Windows-1252: {cure}.") from None
    sample = " ".join(text[max(0, error.start - 12) : error.start + 12].split())
    warn(f"{place} is not UTF-8, so the file was read as Windows-1252: {sample!r}. To settle it, {cure}.")
    return text


def _place(data: bytes, position: int) -> str:
    return "Line " + str(data.count(b"\n", 0, position) + 1)
