"""The result of a single test."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence

from rglm.report.document import Block, Report, Title, Vector
from rglm.report.numbers import format_number, format_pval

_RELATIONS = {"two.sided": "not equal to", "less": "less than", "greater": "greater than"}
_PARAGRAPH_WIDTH = 71


class TestResult(Report):
    """A test's `statistic`, `df` and `p_value`, which print as R's ``print.htest`` prints them.

    Parameters
    ----------
    statistic : float
    df : float or None
    p_value : float
    method, data_name : str
        The title, and what follows ``data:``.
    statistic_name : str
    alternative : str, optional
        "two.sided", "less" or "greater", said of the one `null_value`.
    null_value, estimate : mapping of str to float, optional
    text : str or sequence of str or Block, optional
        What to print instead, for a test that R prints in its own way.

    Examples
    --------
    >>> test = TestResult(5.3959, None, 3.41e-08, method="Overdispersion test", data_name="fit", statistic_name="z")
    >>> print(str(test).splitlines()[4])
    z = 5.3959, p-value = 3.41e-08
    """

    __test__ = False  # The name would make pytest collect it.
    conf_int = None  # as in R, for a test that gives no interval

    def __init__(
        self,
        statistic: float,
        df: float | None,
        p_value: float,
        *,
        method: str = "",
        data_name: str = "",
        statistic_name: str = "statistic",
        alternative: str | None = None,
        null_value: Mapping[str, float] | None = None,
        estimate: Mapping[str, float] | None = None,
        text: str | Sequence[str | Block] | None = None,
    ) -> None:
        self.statistic, self.df, self.p_value = float(statistic), df, float(p_value)
        self.method, self.alternative = method, alternative
        self.null_value, self.estimate = null_value, estimate
        if text is not None:
            super().__init__([text] if isinstance(text, str) else text)
            return
        blocks: list[Block | str] = ["", *(Title("\t" + line) for line in _paragraph(method)), ""]
        blocks += [f"data:  {data_name}", *_paragraph(self._findings(statistic_name))]
        if alternative is not None and null_value is not None:
            ((name, value),) = null_value.items()
            blocks.append(f"alternative hypothesis: true {name} is {_RELATIONS[alternative]} {format_number(value)}")
        if estimate is not None:
            blocks.append(Vector(estimate, "sample estimates:"))
        super().__init__([*blocks, ""])

    def _findings(self, statistic_name: str) -> str:
        named = [(statistic_name, self.statistic)]
        if self.df is not None:
            named.append(("df", self.df))
        p_text = format_pval([self.p_value], 4)[0]
        parts = [f"{name} = {format_number(value, 5)}" for name, value in named]
        return ", ".join([*parts, f"p-value {p_text}" if p_text.startswith("<") else f"p-value = {p_text}"])


def _paragraph(text: str) -> list[str]:
    return textwrap.wrap(" ".join(text.split()), _PARAGRAPH_WIDTH, break_long_words=False, break_on_hyphens=False)
