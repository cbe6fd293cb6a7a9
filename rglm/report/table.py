"""A DataFrame that prints with R's heading and stars."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from rglm.errors import RglmError
from rglm.report.cells import anova_options
from rglm.report.document import Block, Coefficients, Matrix, Report, Text, Title
from rglm.report.grid import visible
from rglm.report.markup import LATEX, MARKDOWN

_LAYOUTS = ("anova", "coefficients", "plain")


class Table(pd.DataFrame):
    """A DataFrame that prints as the R table it mirrors. What is sliced or computed from it is a plain DataFrame.

    Parameters
    ----------
    data, index, columns
        As for `pandas.DataFrame`.
    heading, footer : str or sequence of str
        The lines above and below the table; ``""`` within a sequence is an empty line. R's ``heading`` attribute
        can be given as it is.
    layout : {"anova", "coefficients", "plain"}
        Print as ``print.anova``, as ``printCoefmat``, or as a matrix or data frame.
    **options
        Those of `Coefficients` for the first two layouts, those of `Matrix` for the last. To keep the table
        picklable, give `formats` no lambda.

    Examples
    --------
    >>> Table({"Df": [1], "Chisq": [2.5], "Pr(>Chisq)": [0.1138]}, ["x"], heading="Wald test")
    Wald test
      Df Chisq Pr(>Chisq)
    x  1   2.5     0.1138
    """

    _metadata = ["heading", "footer", "_layout", "_options"]  # noqa: RUF012

    def __init__(
        self,
        data: Any = None,
        index: Any = None,
        columns: Any = None,
        *,
        heading: str | Sequence[str] = (),
        footer: str | Sequence[str] = (),
        layout: Literal["anova", "coefficients", "plain"] = "anova",
        **options: Any,
    ) -> None:
        if layout not in _LAYOUTS:
            raise RglmError(f"layout must be one of {', '.join(_LAYOUTS)}, not {layout!r}.")
        super().__init__(data, index=index, columns=columns)
        self.heading = [heading] if isinstance(heading, str) else list(heading)
        self.footer = [footer] if isinstance(footer, str) else list(footer)
        self._layout = layout
        self._options = options

    @property
    def _constructor(self) -> type[pd.DataFrame]:
        return pd.DataFrame

    def __repr__(self) -> str:
        return repr(self._report())

    def _repr_html_(self) -> str:
        return self._report().to_html()

    def to_html(self, buf: Any = None, **options: Any) -> str | None:
        """Return the printed table as HTML, or write it to `buf`. With pandas' options, pandas writes it."""
        return self._export("to_html", buf, options)

    def to_markdown(self, buf: Any = None, **options: Any) -> str | None:
        """Return the printed table as Markdown, or write it to `buf`. With pandas' options, pandas writes it."""
        return self._export("to_markdown", buf, options)

    def to_latex(self, buf: Any = None, **options: Any) -> str | None:
        """Return the printed table as LaTeX, or write it to `buf`. With pandas' options, pandas writes it."""
        return self._export("to_latex", buf, options)

    def _export(self, method: str, buf: Any, options: dict[str, Any]) -> str | None:
        if options:
            return _through_pandas(pd.DataFrame(self), method, buf, options)
        text = getattr(self._report(), method)()
        if buf is None:
            return text
        if isinstance(buf, str | os.PathLike):
            Path(buf).write_text(text, encoding="utf-8")
        else:
            buf.write(text)
        return None

    def _report(self) -> Report:
        heading = Text(*self.heading).lines()
        first = next((i for i, line in enumerate(heading) if line), len(heading))
        title = [Title(line) for line in heading[first : first + 1]]
        return Report([*heading[:first], *title, *heading[first + 1 :], self._body(), *self.footer])

    def _body(self) -> Block:
        if self._layout == "plain":
            return Matrix(self, **self._options)
        # The user may have added a column of text in place, or dropped every column.
        if self.columns.empty or not all(map(pd.api.types.is_numeric_dtype, self.dtypes)):
            return Matrix(self)
        inferred = anova_options(self) if self._layout == "anova" else {}
        return Coefficients(self, **(inferred | self._options))


def _through_pandas(frame: pd.DataFrame, method: str, buf: Any, options: dict[str, Any]) -> str | None:
    """pandas escapes only HTML. The other two are escaped here, unless the options say how to write text."""
    if method != "to_html" and not {"escape", "tablefmt"} & set(options):
        markup = LATEX if method == "to_latex" else MARKDOWN

        def escaped(value: Any) -> Any:
            return markup.escape(visible(value)) if isinstance(value, str) else value

        frame = frame.map(escaped).rename(index=escaped, columns=escaped)
        frame = frame.rename_axis(index=escaped, columns=escaped)
        if options.get("columns") is not None:
            options["columns"] = list(map(escaped, options["columns"]))
        if isinstance(options.get("formatters"), dict):
            options["formatters"] = {escaped(label): rule for label, rule in options["formatters"].items()}
    return getattr(frame, method)(buf, **options)
