"""A report: blocks of text, tables and vectors that print as R prints them, or as HTML, Markdown or LaTeX."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from rglm.report.cells import coefficient_grid, plain_grid
from rglm.report.grid import Column, Grid, matrix_lines, vector_lines, visible
from rglm.report.markup import HTML, LATEX, MARKDOWN, Markup
from rglm.report.numbers import STARS_LEGEND, format_numbers

_WIDEST_VECTOR = 6  # In markup, a longer vector runs down the page.


class Block:
    """One part of a `Report`. ``str(block)`` is its text, and ``block.lines()`` the same as a list."""

    def lines(self) -> list[str]:
        raise NotImplementedError

    def marked_up(self, markup: Markup) -> list[str]:
        raise NotImplementedError

    def __str__(self) -> str:
        return "\n".join(self.lines())


class Text(Block):
    """Preformatted lines. Each argument is one line or, if it holds newlines, several; ``""`` is an empty line."""

    def __init__(self, *lines: str) -> None:
        self._lines = ["\t".join(map(visible, line.split("\t"))) for text in lines for line in text.split("\n")]

    def lines(self) -> list[str]:
        return list(self._lines)

    def marked_up(self, markup: Markup) -> list[str]:
        return [markup.text(self._lines)]


class Title(Block):
    """One line that HTML, Markdown and LaTeX set in bold."""

    def __init__(self, text: str) -> None:
        self._text = text

    def lines(self) -> list[str]:
        return Text(self._text).lines()

    def marked_up(self, markup: Markup) -> list[str]:
        return [markup.title(self._text)]


class _Tabular(Block):
    """A grid under an optional title."""

    def __init__(self, grid: Grid, title: str | None, gap: int = 1, legend: bool = False, wrap: bool = True) -> None:
        self._grid, self._gap, self._legend, self._wrap = grid, gap, legend, wrap
        self._title = [] if title is None else [visible(title)]

    def lines(self) -> list[str]:
        return self._title + matrix_lines(self._grid, self._gap, self._wrap) + ["---", STARS_LEGEND] * self._legend

    def marked_up(self, markup: Markup) -> list[str]:
        return [*map(markup.title, self._title), markup.table(self._grid), markup.text([STARS_LEGEND] * self._legend)]


class Coefficients(_Tabular):
    """A table of estimates and tests, as R's ``printCoefmat`` prints it. Column positions count from 0.

    Parameters
    ----------
    table : pandas.DataFrame
        Numbers. A row whose estimate is NaN is aliased and prints NA; NaN beside an estimate prints NaN.
    title : str, optional
        The line above the table.
    signif_legend : bool
        Whether to explain the stars, if there are any. The attribute `has_stars` tells whether there are.
    digits : int
        5 by default; R's model summaries pass 4.
    cs_ind, tst_ind, zap_ind : sequence of int
        The columns of estimates and standard errors, of test statistics, and those to pass through `zapsmall`. By
        default the statistic is the last column before the p-value, and the estimates are all before it.
    has_pvalue : bool
        Whether the last column holds p-values. By default its name tells.
    na_print : str
    signif_stars : bool

    Examples
    --------
    >>> table = pd.DataFrame([[0.10476, 0.0418, 2.506, 0.2]], ["SexM"], ["Estimate", "SE", "z value", "Pr(>|z|)"])
    >>> print(Coefficients(table, "Coefficients:", digits=4))
    Coefficients:
         Estimate     SE z value Pr(>|z|)
    SexM   0.1048 0.0418   2.506      0.2
    """

    def __init__(
        self, table: pd.DataFrame, title: str | None = None, *, signif_legend: bool = True, **options: Any
    ) -> None:
        grid = coefficient_grid(table, **options)
        self.has_stars = len(grid.columns) > table.shape[1]
        super().__init__(grid, title, legend=signif_legend and self.has_stars)


class Matrix(_Tabular):
    """A table as R prints a matrix or a data frame, each column formatted by itself.

    Parameters
    ----------
    table : pandas.DataFrame
        Numbers, text or both.
    title : str, optional
    gap : int
        R's ``print.gap``.
    wrap : bool
        Whether columns beyond the 80th character go below the others, as in R.
    digits : int
        7 by default.
    formats : mapping
        For a column's name, a format specification such as ``".4f"``, or a function from the column to its cells.
    na_print : str
    row_names : bool
        Whether to show the index.
    right : bool
        Whether text is aligned right, as in a data frame, or left, as in a character matrix.

    Examples
    --------
    >>> print(Matrix(pd.DataFrame({"2.5 %": [-0.25, 1.0]}, index=["a", "b"])))
      2.5 %
    a -0.25
    b  1.00
    """

    def __init__(
        self, table: pd.DataFrame, title: str | None = None, *, gap: int = 1, wrap: bool = True, **options: Any
    ) -> None:
        super().__init__(plain_grid(table, **options), title, gap, wrap=wrap)


class Vector(_Tabular):
    """A named vector of numbers or of text, as R prints it.

    Parameters
    ----------
    values : pandas.Series or mapping
    title : str, optional
    digits : int
    gap : int
        R's ``print.gap``; printed models use 2.

    Examples
    --------
    >>> Vector({"(Intercept)": 2.6309, "SexM": 0.10476}, digits=4, gap=2).lines()
    ['(Intercept)         SexM  ', '     2.6309       0.1048  ']
    """

    def __init__(
        self, values: pd.Series | Mapping[str, Any], title: str | None = None, *, digits: int = 7, gap: int = 1
    ) -> None:
        self._names = [str(name) for name, _ in values.items()]
        entries = [value for _, value in values.items()]
        self._cells = entries if all(isinstance(entry, str) for entry in entries) else format_numbers(entries, digits)
        if len(entries) > _WIDEST_VECTOR:
            grid = Grid(self._names, [Column("", self._cells)])
        else:
            grid = Grid(None, [Column(name, [cell]) for name, cell in zip(self._names, self._cells, strict=True)])
        super().__init__(grid, title, gap)

    def lines(self) -> list[str]:
        return self._title + vector_lines(self._names, self._cells, self._gap)


class Report:
    """A document that prints as R's text, shows as HTML in a notebook, and exports to Markdown and LaTeX.

    Parameters
    ----------
    blocks : iterable of Block or str
        A string stands for `Text`. The text is the blocks' lines joined by newlines, so ``print(report)`` writes
        what R writes.

    Examples
    --------
    >>> report = Report([Vector({"a": 1.5}, "Estimates:"), "AIC: 12"])
    >>> str(report).splitlines()
    ['Estimates:', '  a ', '1.5 ', 'AIC: 12']
    """

    def __init__(self, blocks: Iterable[Block | str]) -> None:
        self._blocks: list[Block] = []
        for given in blocks:
            block = Text(given) if isinstance(given, str) else given
            # Neighbouring lines become one passage, which markup then sets as one.
            if isinstance(block, Text) and self._blocks and isinstance(self._blocks[-1], Text):
                block = Text(*self._blocks.pop().lines(), *block.lines())
            self._blocks.append(block)

    def __repr__(self) -> str:
        return "\n".join(line for block in self._blocks for line in block.lines())

    def _repr_html_(self) -> str:
        return self.to_html()

    def to_html(self) -> str:
        """Return an HTML fragment that takes its colours from the page around it."""
        return self._written_in(HTML)

    def to_markdown(self) -> str:
        """Return Markdown, with pipe tables and fenced text."""
        return self._written_in(MARKDOWN)

    def to_latex(self) -> str:
        """Return a LaTeX fragment that needs no package. A table too wide or long for a page comes in parts."""
        return self._written_in(LATEX)

    def _written_in(self, markup: Markup) -> str:
        return markup.page([part for block in self._blocks for part in block.marked_up(markup)])
