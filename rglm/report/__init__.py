"""Numbers and tables as R prints them at width 80, and the same as HTML, Markdown and LaTeX.

- Results: `Report` (a document of blocks), `Table` (a DataFrame with a heading), `TestResult` (one test).
- Blocks: `Text`, `Title`, `Coefficients` (``printCoefmat``), `Matrix`, `Vector`.
- Numbers: `format_numbers` and `format_number` (``format``), `format_c`, `format_pval`, `signif`,
  `round_decimals` (``round``) and `STARS_LEGEND`.
- Calls: `deparse`.
"""

from rglm.report.calls import deparse
from rglm.report.document import Block, Coefficients, Matrix, Report, Text, Title, Vector
from rglm.report.htest import TestResult
from rglm.report.numbers import (
    STARS_LEGEND,
    format_c,
    format_number,
    format_numbers,
    format_pval,
    round_decimals,
    signif,
)
from rglm.report.table import Table

__all__ = [
    "STARS_LEGEND",
    "Block",
    "Coefficients",
    "Matrix",
    "Report",
    "Table",
    "TestResult",
    "Text",
    "Title",
    "Vector",
    "deparse",
    "format_c",
    "format_number",
    "format_numbers",
    "format_pval",
    "round_decimals",
    "signif",
]
