"""How numbers are written: the decimal mark, and the marks between thousands."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from functools import cache

# What other programs, and people, write where a number is missing.
MISSING = re.compile(r"n\.?/?a\.?|<na>|null|missing|[.?\u2013\u2014-]+|\\N|#[A-Z/0]+[!?]?", re.IGNORECASE)
# Spaces and apostrophes can only group digits, whereas a point or a comma may also be the decimal mark.
_PLAIN_GROUPING = " \u00a0\u202f\u2009'\u2019"
# Such as 1,234 or 1.234, which may be about one or about a thousand.
EITHER_WAY = re.compile(r"[-+\u2212]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_FULL_WIDTH = re.compile(r"[-+－＋]?[０-９][０-９.,．，]*")
_WITH_SIGNS = re.compile(r"[-+\u2212(<>≤≥]?\s?[$€£¥]?\s?-?([0-9.,][0-9.,' \u00a0\u202f]*?)\s?[$€£¥%)-]?")


def narrowed(cell: str) -> str:
    """Rewrite a number typed in East Asian full-width digits; leave any other cell as it is."""
    return unicodedata.normalize("NFKC", cell) if _FULL_WIDTH.fullmatch(cell) else cell


@cache
def number_pattern(decimal: str, thousands: str | None = None) -> re.Pattern[str]:
    """Match the numbers written with this decimal mark, with or without groups of digits."""
    mark, group = re.escape(decimal), f"[{re.escape(_grouping(decimal, thousands))}]"
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+|[1-9][0-9]?(?:{group}[0-9]{{2}})+{group}[0-9]{{3}})"
    finite = rf"(?:{whole}(?:{mark}[0-9]*)?|{mark}[0-9]+)(?:e[-+]?[0-9]+)?"
    return re.compile(rf"[-+\u2212]?(?:{finite}|inf|infinity|nan)", re.IGNORECASE)


def in_python_notation(cells: Iterable[str], decimal: str, thousands: str | None) -> list[str]:
    table = str.maketrans({**dict.fromkeys(_grouping(decimal, thousands)), decimal: ".", "\u2212": "-"})
    return [cell.translate(table) for cell in cells]


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number in any notation."""
    return bool(number_pattern(".").fullmatch(cell) or number_pattern(",").fullmatch(cell))


def is_amount(cell: str) -> bool:
    """Tell whether a cell is a number, perhaps with a currency, a percent sign or brackets."""
    match = _WITH_SIGNS.fullmatch(cell)
    return is_number(cell) or (match is not None and is_number(match[1]))


def proven_decimal(cells: Iterable[str]) -> str | None:
    """Find the decimal mark from the cells that can be read in one way only, such as 2,5 or 1,234.5."""
    votes = {".": 0, ",": 0}
    for cell in cells:
        fitting = [mark for mark in votes if number_pattern(mark).fullmatch(cell)]
        if len(fitting) == 1:
            votes[fitting[0]] += 1
    return max(votes, key=lambda mark: votes[mark]) if any(votes.values()) else None


def _grouping(decimal: str, thousands: str | None) -> str:
    return _PLAIN_GROUPING + (thousands or ("," if decimal == "." else "."))
