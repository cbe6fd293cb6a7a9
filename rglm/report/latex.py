"""LaTeX that needs no package, and stays on the page of a plain article."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator

from rglm.report.grid import Column, Grid, display_width

# What an article's text block holds: characters in normal and in small type, and rows.
_ACROSS, _ACROSS_SMALL = 68, 84
_DOWN = 40  # Even, so that an estimate and the error below it stay together.

_SYMBOLS = dict(zip("−≤≥≠≈∞√′", ["-", r"\leq", r"\geq", r"\neq", r"\approx", r"\infty", r"\surd", "'"], strict=True))
_ESCAPES = str.maketrans(
    {char: "\\" + char for char in "&%$#_{}"}
    | {char: "{" + char + "}" for char in "[]*"}  # After the \\ that ends a line, these would be read as its options.
    | {char: f"${command}$" for char, command in _SYMBOLS.items()}
    | {char: rf"\textsubscript{{{digit}}}" for digit, char in enumerate("₀₁₂₃₄₅₆₇₈₉")}
    | {char: rf"\textsuperscript{{{low}}}" for low, char in zip("0123456789+-", "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻", strict=True)}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        "'": r"\textquotesingle{}",
        '"': r"\texttt{\char34}",  # The default text font has no straight one, and babel makes it a command.
        "\N{THIN SPACE}": r"\,",
        "\N{NARROW NO-BREAK SPACE}": r"\,",
    }
)
_GREEK = "αβγδεζηθικλμνξπρστυφχψω" + "ΓΔΘΛΞΠΣΥΦΨΩ"
# One or two Greek letters are a symbol. More are a word, which is left to the document's font.
_GREEK_SYMBOL = re.compile(f"(?<![\u0370-\u03ff])[{_GREEK}]{{1,2}}(?![\u0370-\u03ff])")
_NUMBERS = re.compile(r"(?:[-+\d.,e*()\[\] ]|Inf|NA)+")


def escape(text: str) -> str:
    escaped = unicodedata.normalize("NFC", text).translate(_ESCAPES)
    escaped = _GREEK_SYMBOL.sub(lambda found: f"${''.join(map(_greek_command, found[0]))}$", escaped)
    escaped = re.sub(r"([-,])(?=\1)", r"\1{}", escaped)  # Pairs would fuse into a dash or a quotation mark.
    return re.sub(r"(?<![\de])-(?=\d|Inf)", "$-$", escaped) if _NUMBERS.fullmatch(text) else escaped


def preformatted(lines: list[str]) -> str:
    # A verbatim environment would not do: a name from the data could end it, and a long line could not break.
    body = "\\\\\n".join(r"\mbox{}" + re.sub("(?<= ) ", "~", escape(line)) for line in lines)
    return "\\begin{flushleft}\\ttfamily\\footnotesize\\frenchspacing\n" + body + "\n\\end{flushleft}"


def pieces(grid: Grid) -> Iterator[tuple[str, Grid, str]]:
    """Cut a table into parts that fit a page, as a tabular never breaks. Each comes with the code around it."""
    margin = max(map(display_width, grid.row_names or [""]))
    is_wide = margin + sum(map(_width, grid.columns)) > _ACROSS
    opening = "{\\smallskip\\noindent" + "\\footnotesize\\setlength{\\tabcolsep}{4pt}" * is_wide + "%\n"
    panels: list[list[Column]] = [[]]
    for column in grid.columns:
        # A column without a label holds the stars of the one before it.
        if column.label and panels[-1] and margin + sum(map(_width, [*panels[-1], column])) > _ACROSS_SMALL:
            panels.append([])
        panels[-1].append(column)
    count = len(grid.columns[0].cells if grid.columns else grid.row_names or ())
    for panel in panels:
        for start in range(0, max(count, 1), _DOWN):
            rows = slice(start, start + _DOWN)
            columns = [Column(column.label, column.cells[rows], column.left) for column in panel]
            yield opening, Grid(None if grid.row_names is None else grid.row_names[rows], columns), "\\par\\smallskip}"


def _width(column: Column) -> int:
    return 2 + max(display_width(text.strip()) for text in [column.label, *column.cells])


def _greek_command(letter: str) -> str:
    name = unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA")
    return "\\" + (name.capitalize() if letter.isupper() else name.lower())
