"""Levels that differ only in case, padding or Unicode form. They stay distinct, as in R, but the fit names them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping, Sequence
from weakref import WeakKeyDictionary

from rglm.errors import warn
from rglm.formula.coding import Coding
from rglm.formula.labels import listing
from rglm.formula.table import Table

_INVISIBLE = re.compile("[\u200b\u2060\ufeff]")
# Each fit makes a table of its own and hands it on to its refits, which have no need to hear the same again.
_ALREADY_NAMED: WeakKeyDictionary[Table, set[str]] = WeakKeyDictionary()


def warn_of_lookalikes(codings: Mapping[str, Coding], table: Table | None = None) -> None:
    for variable, coding in codings.items():
        if coding.kind != "factor" or not (groups := _lookalikes(coding.labels)):
            continue
        named = set() if table is None else _ALREADY_NAMED.setdefault(table, set())
        if variable in named:
            continue
        named.add(variable)
        opening = f"Some levels of {variable} differ"
        pattern = re.escape(opening).replace("\\ ", " ")
        warn(
            f"{opening} only in case, padding or Unicode form: {listing(map(_shown, groups), 4)}. They are fitted as "
            "distinct levels. If they mean the same, mend the column, as with .str.normalize('NFKC').str.strip()"
            f".str.lower(). If they are distinct, call warnings.filterwarnings('ignore', {pattern!r})."
        )


def _lookalikes(levels: Sequence[str]) -> list[list[str]]:
    # Folding all levels as one text is several times faster than folding each.
    folded = _folded("\0".join(levels)).split("\0")
    keys = list(map(str.strip, folded if len(folded) == len(levels) else map(_folded, levels)))
    if len(set(keys)) == len(keys):
        return []
    groups: dict[str, list[str]] = {}
    for key, level in zip(keys, levels, strict=True):
        groups.setdefault(key, []).append(level)
    return [group for group in groups.values() if len(group) > 1]


def _folded(text: str) -> str:
    return (text if text.isascii() else unicodedata.normalize("NFKC", _INVISIBLE.sub("", text))).casefold()


def _shown(group: list[str]) -> str:
    """Levels that would print alike are spelt with escapes."""
    print_alike = len({unicodedata.normalize("NFC", level) for level in group}) < len(group)
    return " / ".join(map(ascii if print_alike else repr, group[:6]))
