"""HTML, Markdown and LaTeX. Every piece of text is escaped here, and nowhere else."""

from __future__ import annotations

import html
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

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

_MARKDOWN = str.maketrans(
    {char: "\\" + char for char in "\\`*_[]{}|"} | {"&": "&amp;", "<": "&lt;", "$": "&#36;", "~": "&#126;"}
)
_LATEX = str.maketrans(
    {char: "\\" + char for char in "&%$#_{}"}
    | {char: "{" + char + "}" for char in "[]*"}  # After the \\ that ends a line, these would be read as its options.
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        "'": r"\textquotesingle{}",
    }
)


@dataclass(frozen=True)
class Markup:
    """How one output format writes each part of a report."""

    escape: Callable[[str], str]
    title_template: str
    preformatted: Callable[[list[str]], str]
    table_format: str
    page_template: str = "{}\n"

    def title(self, text: str) -> str:
        words = text.strip().removesuffix(":")
        return self.title_template.format(self.escape(visible(words))) if words else ""

    def text(self, lines: Sequence[str]) -> str:
        body = "\n".join(visible(line.expandtabs()).rstrip() for line in lines).strip("\n")
        return self.preformatted(body.split("\n")) if body else ""

    def table(self, grid: Grid) -> str:
        from tabulate import tabulate

        columns = [[column.label, *column.cells] for column in grid.columns]
        sides = ["left" if column.left else "right" for column in grid.columns]
        if grid.row_names is not None:
            columns, sides = [["", *grid.row_names], *columns], ["left", *sides]
        if not columns:
            return ""
        header, *rows = ([self.escape(visible(cell).strip()) for cell in row] for row in zip(*columns, strict=True))
        return str(tabulate(rows, header, self.table_format, disable_numparse=True, colalign=sides if rows else None))

    def page(self, parts: Sequence[str]) -> str:
        return self.page_template.replace("{}", "\n\n".join(part for part in parts if part))


def _html_text(lines: list[str]) -> str:
    return "<pre>" + html.escape("\n".join(lines)) + "</pre>"


def _markdown_text(lines: list[str]) -> str:
    body = "\n".join(lines)
    fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", body))])
    return f"{fence}text\n{body}\n{fence}"


def _latex_escape(text: str) -> str:
    escaped = re.sub("-(?=-)", "-{}", text.translate(_LATEX))
    return re.sub(r"^-(?=[\d.e+-]+$|Inf$)", "$-$", escaped)


def _latex_text(lines: list[str]) -> str:
    # A verbatim environment would not do: a name from the data could end it.
    body = "\\\\\n".join(r"\mbox{}" + _latex_escape(line).replace(" ", "~") for line in lines)
    return "\\begin{flushleft}\\ttfamily\\footnotesize\n" + body + "\n\\end{flushleft}"


# The two "ignore" classes keep a notebook from typesetting the text between dollar signs.
HTML = Markup(
    html.escape,
    "<p>{}</p>",
    _html_text,
    "unsafehtml",
    '<div class="rglm tex2jax_ignore mathjax_ignore">\n' + _STYLE + "\n{}\n</div>\n",
)
MARKDOWN = Markup(lambda text: text.translate(_MARKDOWN), "**{}**", _markdown_text, "pipe")
LATEX = Markup(_latex_escape, r"\noindent\textbf{{{}}}", _latex_text, "latex_raw")
