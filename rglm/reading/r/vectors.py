"""R's plain vectors as arrays, with their strings decoded."""

from __future__ import annotations

import codecs
import contextlib
from typing import Any

import numpy as np
import pandas as pd

from rglm.errors import DataError, warn
from rglm.memory import check_fits
from rglm.reading.r.objects import RObject
from rglm.reading.r.streams import CURE, NA_INTEGER

NUMERIC_KINDS = ("logical", "integer", "double", "sequence", "raw", "complex")
TEXT_KINDS = ("character", "deferred text")
_LATIN1, _UTF8, _ASCII = 1 << 14, 1 << 15, 1 << 18
# R reads latin1 as Windows-1252, which leaves five bytes undefined.
_WINDOWS_LETTERS = {byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 160)}


def length(vector: RObject) -> int:
    if vector.kind == "deferred text":
        return length(vector.values)
    return int(vector.values[0]) if vector.kind == "sequence" else len(vector.values)


def doubles(vector: RObject) -> Any:
    """A new array of floats, with NaN for both NA and NaN."""
    if vector.kind == "sequence":
        count, start, step = vector.values
        check_fits(24 * count, f"A vector of {int(count):,} numbers", CURE)
        return start + step * np.arange(count)
    values = vector.values.astype(np.float64)
    # R's NA is a signalling NaN, on which NumPy's arithmetic would warn.
    values[np.isnan(values) if vector.kind == "double" else vector.values == np.int64(NA_INTEGER)] = np.nan
    return values


def numbers(vector: RObject) -> Any:
    """Whole numbers stay whole unless one is missing."""
    if vector.kind == "complex":
        return vector.values
    values = doubles(vector)
    missing = np.isnan(values)
    if vector.kind == "logical":
        return pd.arrays.BooleanArray(values != 0, missing) if missing.any() else values != 0
    return values if _is_double(vector) or missing.any() else values.astype(np.int64)


def _is_double(vector: RObject) -> bool:
    return (vector.tags if vector.kind == "sequence" else vector.kind) == "double"


class Decoder:
    """Decodes strings: by their own mark, or else by the user's encoding or the one that the file states."""

    def __init__(self, given: str | None, stated: str | None) -> None:
        try:
            self.native = codecs.lookup(given or stated or "utf-8").name
        except (LookupError, ValueError):
            self.native = "utf-8"
        # In the C locale, R passes the bytes of UTF-8 text through unmarked.
        self.native = "utf-8" if self.native == "ascii" else self.native
        self.is_given = given is not None

    def attribute(self, owner: RObject, name: str, where: str) -> list[Any]:
        found = owner.attributes.get(name)
        return [] if found is None or found.kind not in TEXT_KINDS else self.strings(found, where)

    def strings(self, vector: RObject, where: str) -> list[Any]:
        """The strings, with None for NA. ``where`` names their place for a message."""
        if vector.kind == "deferred text":
            check_fits(120 * length(vector), f"A vector of {length(vector):,} strings", CURE)
            return _number_labels(vector.values, vector.tags)
        flags = vector.tags
        found: list[Any] = []
        is_utf8 = flags & _LATIN1 == 0 if self.native == "utf-8" else flags & (_UTF8 | _ASCII) != 0
        if len(flags) and (is_utf8 | (flags < 0)).all():
            with contextlib.suppress(UnicodeDecodeError):
                found += b"\0".join(vector.values).decode().split("\0")
        if not found:
            found = self._one_by_one(vector, where)
        for row in np.flatnonzero(flags < 0).tolist():
            found[row] = None
        return found

    def _one_by_one(self, vector: RObject, where: str) -> list[Any]:
        pairs = list(zip(vector.values, vector.tags.tolist(), strict=True))
        decoded, guessed = {}, None
        for text, flags in dict.fromkeys(pairs):
            encoding = "utf-8" if flags & (_UTF8 | _ASCII) else self.native
            try:
                decoded[text, flags] = _as_windows_text(text) if flags & _LATIN1 else text.decode(encoding)
            except UnicodeDecodeError:
                if self.is_given and encoding == self.native:
                    raise DataError(
                        f"{where} has {text!r}, which is not {encoding}. Pass the right encoding=."
                    ) from None
                decoded[text, flags] = guessed = _as_windows_text(text)
        if guessed is not None:
            warn(
                f"{where} has text of unknown encoding, which was read as Windows-1252: {guessed!r}. "
                'To settle it, pass encoding=, such as "cp1252" or "cp1250".'
            )
        return [decoded[pair] for pair in pairs]


def _as_windows_text(text: bytes) -> str:
    return text.decode("latin-1").translate(_WINDOWS_LETTERS)


def _number_labels(vector: RObject, scipen: int = 0) -> list[Any]:
    """What ``as.character`` gives for numbers."""
    values = doubles(vector)
    if _is_double(vector):
        is_na = np.isnan(values)
        if vector.kind == "double":  # NA differs from NaN in its low bits.
            is_na &= vector.values.astype(np.float64).view(np.uint64) & np.uint64(0xFFFFFFFF) != 0
        return [None if na else _double_label(value, scipen) for value, na in zip(values.tolist(), is_na, strict=True)]
    return [None if value != value else str(int(value)) for value in values.tolist()]


def _double_label(value: float, scipen: int) -> str:
    """Up to 15 digits, in the shorter of the two notations."""
    if not np.isfinite(value):
        return str(value).replace("inf", "Inf").replace("nan", "NaN")
    mantissa, exponent = f"{value + 0.0:.14e}".split("e")
    mantissa = mantissa.rstrip("0").removesuffix(".")
    decimals = len(mantissa.partition(".")[2]) - int(exponent)
    fixed, scientific = f"{value + 0.0:.{max(decimals, 0)}f}", f"{mantissa}e{exponent}"
    return fixed if len(fixed) <= len(scientific) + scipen else scientific
