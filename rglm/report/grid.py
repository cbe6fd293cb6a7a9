"""Cells of text, laid out as R's console lays out a matrix or a named vector."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

WIDTH = 80
_ESCAPES = {"\a": r"\a", "\b": r"\b", "\f": r"\f", "\n": r"\n", "\r": r"\r", "\t": r"\t", "\v": r"\v"}


@dataclass(frozen=True)
class Column:
    """A label above cells of text."""

    label: str
    cells: Sequence[str]
    left: bool = False


@dataclass(frozen=True)
class Grid:
    """A table whose numbers are already text; every output format starts from one."""

    row_names: Sequence[str] | None
    columns: Sequence[Column]


def visible(text: str) -> str:
    """Spell out control characters, so that a name from the data stays on its line and cannot steer a terminal."""
    return text if text.isprintable() else "".join(map(_visible_character, text))


def display_width(text: str) -> int:
    """Count the terminal cells that text takes: two for an East Asian character, none for an accent."""
    if text.isascii():
        return len(text)
    return sum(
        0 if unicodedata.category(char) in ("Mn", "Me", "Cf") else 1 + (unicodedata.east_asian_width(char) in "WF")
        for char in text
    )


def matrix_lines(grid: Grid, gap: int = 1, wrap: bool = True) -> list[str]:
    """Lay out a matrix. With ``wrap``, columns that do not fit go to further panels, each with the row names."""
    rows = len(grid.columns[0].cells) if grid.columns else 0
    corner = "" if rows or not grid.columns else "    "  # Without rows, R leaves the room of "[1,]".
    margin = _padded([corner, *(grid.row_names if grid.row_names is not None else [""] * rows)], left=True)
    lines: list[str] = []
    panel = margin
    for column in grid.columns:
        texts = _padded([column.label, *column.cells], column.left)
        if wrap and panel is not margin and display_width(panel[0] + texts[0]) + gap >= WIDTH:
            lines, panel = lines + panel, margin
        panel = [line + " " * gap + text for line, text in zip(panel, texts, strict=True)]
    return lines + panel


def vector_lines(names: Sequence[str], cells: Sequence[str], gap: int = 1) -> list[str]:
    """Lay out a named vector: names above values, all of one width, as many to a line as fit."""
    if not names:
        return []
    texts = [text + " " * gap for text in _padded([*names, *cells], left=False)]
    per_line = max(1, WIDTH // max(1, display_width(texts[0])))
    return [
        "".join(part[start : start + per_line])
        for start in range(0, len(names), per_line)
        for part in (texts[: len(names)], texts[len(names) :])
    ]


def _padded(texts: Sequence[str], left: bool) -> list[str]:
    shown = [visible(text.replace("\\", "\\\\")) for text in texts]
    widths = [display_width(text) for text in shown]
    widest = max(widths)
    fills = [" " * (widest - width) for width in widths]
    return [text + fill if left else fill + text for text, fill in zip(shown, fills, strict=True)]


def _visible_character(char: str) -> str:
    if unicodedata.category(char) not in ("Cc", "Cs", "Zl", "Zp"):
        return char
    return _ESCAPES.get(char) or (f"\\{ord(char):03o}" if char.isascii() else f"\\u{ord(char):04x}")
