"""HTML, Markdown and LaTeX. Every piece of text passes through a `Markup`, which escapes it."""

from __future__ import annotations

import html
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from rglm.report import latex
from rglm.report.grid import Grid, visible

# Colours are inherited or translucent grey, so the view suits light and dark themes alike.
_STYLE = """<style>
.rglm {line-height: 1.4; overflow-x: auto}
div.rglm pre {margin: .6em 0; padding: 0; border: 0; background: none; color: inherit; white-space: pre-wrap}
div.rglm p {margin: .9em 0 .2em; font-weight: 600}
div.rglm table {margin: .4em 0; border: 0; border-collapse: collapse; color: inherit; font-size: inherit;
  font-variant-numeric: tabular-nums; table-layout: auto; width: auto;
  border-top: 2px solid #8889; border-bottom: 2px solid #8889}
div.rglm table thead {border-bottom: 1px solid #8889}
div.rglm table tbody tr:nth-child(n) {background: none}
div.rglm table tbody tr:hover {background: #8882}
div.rglm table th, div.rglm table td {padding: .2em .7em; border: 0; text-align: left; white-space: nowrap}
div.rglm table th {font-weight: 600}
</style>"""

# A closing bracket is harmless alone, and escaped it would make \[a, b\] a formula in R Markdown and MkDocs.
_MARKDOWN = str.maketrans(
    {char: "\\" + char for char in "\\`*_[{}|"} | {"&": "&amp;", "<": "&lt;"} | {c: f"&#{ord(c)};" for c in "$~@"}
)


@dataclass(frozen=True)
class Markup:
    """How one output format writes each part of a report."""

    escape: Callable[[str], str]
    title_template: str
    preformatted: Callable[[list[str]], str]
    table_format: str
    page_template: str = "{}\n"
    pieces: Callable[[Grid], Iterable[tuple[str, Grid, str]]] = lambda grid: [("", grid, "")]

    def title(self, text: str) -> str:
        words = text.strip().removesuffix(":")
        return self.title_template.format(self.escape(visible(words))) if words else ""

    def text(self, lines: Sequence[str]) -> str:
        body = "\n".join(visible(line.expandtabs()).rstrip() for line in lines).strip("\n")
        return self.preformatted(body.split("\n")) if body else ""

    def table(self, grid: Grid) -> str:
        return "\n\n".join(before + self._tabulated(piece) + after for before, piece, after in self.pieces(grid))

    def _tabulated(self, grid: Grid) -> str:
        from tabulate import tabulate

        columns = [[column.label, *column.cells] for column in grid.columns]
        sides = ["left" if column.left else "right" for column in grid.columns]
        if grid.row_names is not None:
            columns, sides = [["", *grid.row_names], *columns], ["left", *sides]
        if not columns:
            return ""
        header, *rows = ([self.escape(visible(cell).strip()) for cell in row] for row in zip(*columns, strict=True))
        rows = rows or [[""] * len(header)]  # Without a row, tabulate declares no columns, which LaTeX refuses.
        return str(tabulate(rows, header, self.table_format, disable_numparse=True, colalign=sides))

    def page(self, parts: Sequence[str]) -> str:
        return self.page_template.replace("{}", "\n\n".join(part for part in parts if part))


def _html_text(lines: list[str]) -> str:
    return "<pre>" + html.escape("\n".join(lines)) + "</pre>"


def _markdown_escape(text: str) -> str:
    # Pandoc raises what stands between two carets, as in I(x^2):I(z^2), and fuses two hyphens.
    return re.sub(r"\^(?=.*\^)|-(?=-)", lambda found: f"&#{ord(found[0])};", text.translate(_MARKDOWN))


def _markdown_text(lines: list[str]) -> str:
    body = "\n".join(lines)
    fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", body))])
    return f"{fence}text\n{body}\n{fence}"


# The two "ignore" classes keep a notebook from typesetting the text between dollar signs.
HTML = Markup(
    html.escape,
    "<p>{}</p>",
    _html_text,
    "unsafehtml",
    '<div class="rglm tex2jax_ignore mathjax_ignore">\n' + _STYLE + "\n{}\n</div>\n",
)
MARKDOWN = Markup(_markdown_escape, "**{}**", _markdown_text, "pipe")
LATEX = Markup(
    latex.escape,
    r"\medskip\noindent\textbf{{{}}}\par\nopagebreak",
    latex.preformatted,
    "latex_raw",
    pieces=latex.pieces,
)
