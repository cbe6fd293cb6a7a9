"""From a file's bytes to UTF-8 text."""

from __future__ import annotations

import codecs
import importlib
import re
import zipfile
from io import BytesIO

from rglm.errors import DataError, warn

_COMPRESSIONS = {rb"\x1f\x8b": "gzip", rb"BZh\d1AY": "bz2", rb"\xfd7zXZ": "lzma"}
# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def unpacked(data: bytes) -> bytes:
    """Undo gzip, bzip2 or xz, or take the one file out of a zip archive. A workbook stays as it is."""
    for signature, module in _COMPRESSIONS.items():
        if re.match(signature, data):
            return importlib.import_module(module).decompress(data)
    if data.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(BytesIO(data)) as archive:
            members = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
            if len(members) == 1:
                return archive.read(members[0])
            if "[Content_Types].xml" not in members:
                raise DataError("It is neither an .xlsx workbook nor an archive of one file. Unpack it or save as CSV.")
    return data


def as_utf8(data: bytes, encoding: str | None) -> bytes:
    """Recode text as UTF-8, with no byte-order mark and with line feeds."""
    known = encoding or _marked_encoding(data)
    if known is None and len(re.findall(rb"[\x00-\x08]", data[:4096])) > 2:
        raise DataError("It is not text, nor a Parquet, .xlsx, Stata or R data file. Save it as one of those.")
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
