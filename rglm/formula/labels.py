"""How R writes numbers and names, and how its English locales sort text."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np

_SYNTACTIC = re.compile(r"(?:[^\W\d_]|\.(?!\d))[\w.]*\Z")
_RESERVED = re.compile(r"(?:if|else|repeat|while|function|for|in|next|break|TRUE|FALSE|NULL|Inf|NaN|NA)\Z")
_ESCAPES = str.maketrans({"\\": "\\\\", "\n": "\\n", "\t": "\\t", "\r": "\\r"})

# The Unicode collation order: these, then the letters.
_PUNCTUATION = "\t\n\v\f\r _-–—,;:!¡?¿.'‘’\"“”«»()[]{}§@*/\\&#%`^°+±<=>|~−≤≥¢$£¥€0123456789"
_PUNCTUATION_RANKS = {ord(character): rank + 1 for rank, character in enumerate(_PUNCTUATION)}
# Letters that sort as accented Latin ones, though Unicode does not decompose them.
_VARIANTS = str.maketrans(
    {"ß": "ss\u036f", "æ": "ae\u036f", "œ": "oe\u036f", "ø": "o\u0338", "ł": "l\u0335", "đ": "d\u0335", "ð": "d\u036f"}
)
_ACCENT_ORDER = "\u0301\u0300\u0306\u0302\u030c\u030a\u0308\u030b\u0303\u0307\u0338\u0327\u0328\u0304"
_ACCENT_RANKS = {accent: chr(rank + 1) for rank, accent in enumerate(_ACCENT_ORDER)}


def format_number(value: float) -> str:
    """A number to 15 significant digits, in the shorter of fixed and scientific notation."""
    if not math.isfinite(value):
        return "NaN" if math.isnan(value) else "Inf" if value > 0 else "-Inf"
    if value == 0:
        return "0"
    mantissa, exponent = f"{value:.14e}".split("e")
    mantissa = mantissa.rstrip("0").rstrip(".")
    decimals = len(mantissa.partition(".")[2]) - int(exponent)
    fixed, scientific = f"{value:.{max(decimals, 0)}f}", f"{mantissa}e{exponent}"
    return fixed if len(fixed) <= len(scientific) else scientific


def label_of(value: Any) -> str:
    """What R's ``as.character`` gives for one value."""
    if isinstance(value, (bool, np.bool_)):
        return "TRUE" if value else "FALSE"
    if isinstance(value, (float, np.floating)):
        # Through text, so that a single-precision 0.1 stays 0.1.
        return format_number(float(str(value)))
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def quote_name(name: str) -> str:
    """A name as it is written in a formula: in backticks unless R's syntax allows it bare."""
    if _SYNTACTIC.match(name) and not _RESERVED.match(name):
        return name
    return "`" + name.translate(_ESCAPES).replace("`", "\\`") + "`"


def quote_text(text: str) -> str:
    return '"' + text.translate(_ESCAPES).replace('"', '\\"') + '"'


def collation_key(text: str) -> tuple[str, str, str]:
    """Sort by letters, then by accents, then lower case before upper."""
    if text.isascii():
        return text.lower().translate(_PUNCTUATION_RANKS), "\0" * len(text), text.swapcase()
    decomposed = unicodedata.normalize("NFKD", text).lower().translate(_VARIANTS)
    letters = "".join([character for character in decomposed if not unicodedata.combining(character)])
    accents = "".join([_ACCENT_RANKS.get(mark, mark) if unicodedata.combining(mark) else "\0" for mark in decomposed])
    return letters.translate(_PUNCTUATION_RANKS), accents, text.swapcase()


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or nothing if none is within a slip of the hand."""
    close = [candidate for candidate in known if _is_close(name.lower(), candidate.lower())]
    if not close:
        return ""
    nearest = min(close, key=lambda other: (_slips(name.lower(), other.lower(), 2), _slips(name, other, 2), other))
    return f" Did you mean {quote_name(nearest)}?"


def _is_close(first: str, second: str) -> bool:
    """A name of three characters may have one slip, and one of eight may have two. A prefix like ``np.`` is no help."""
    if first.partition(".")[0] == second.partition(".")[0]:
        first, second = first.split(".", 1)[-1], second.split(".", 1)[-1]
    length = max(len(first), len(second))
    allowed = (length >= 3) + (length >= 8)
    return _slips(first, second, allowed) <= allowed


def _slips(first: str, second: str, most: int) -> int:
    """How many characters were added, dropped, changed or swapped; ``most + 1`` stands for any more than ``most``."""
    if first == second:
        return 0
    if not most or abs(len(first) - len(second)) > most:
        return most + 1
    shared = next(at for at in range(len(first) + 1) if first[at : at + 1] != second[at : at + 1])
    first, second = first[shared:], second[shared:]
    rests = [(first[1:], second), (first, second[1:]), (first[1:], second[1:])]
    if first[:2] == second[:2][::-1]:
        rests.append((first[2:], second[2:]))
    return 1 + min(_slips(*rest, most - 1) for rest in rests)


def listing(names: Iterable[str], most: int = 8) -> str:
    """Names joined by commas, cut short if there are many."""
    names = list(names)
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")
