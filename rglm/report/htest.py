"""The result of a single test."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

from rglm.report.document import Block, Report, Title, Vector
from rglm.report.numbers import format_number, format_numbers, format_pval

_RELATIONS = {"two.sided": "not equal to", "less": "less than", "greater": "greater than"}
_PARAGRAPH_WIDTH = 71


class TestResult(Report):
    """A test's `statistic`, `df` and `p_value`, which print as R's ``print.htest`` prints them.

    Parameters
    ----------
    statistic : float
    df : float, pair of floats, or None
    p_value : float
    method, data_name : str
        The title, and what follows ``data:``.
    statistic_name : str
    df_name : str or sequence of str
        One name for each number in `df`.
    alternative : str, optional
        "two.sided", "less" or "greater" when there is one `null_value`; else any text.
    null_value, estimate : mapping of str to float, optional
    conf_int : pair of floats, optional
    conf_level : float
    text : str or sequence of str or Block, optional
        What to print instead, for a test that R prints in its own way.

    Examples
    --------
    >>> test = TestResult(5.3959, None, 3.41e-08, method="Overdispersion test", data_name="fit", statistic_name="z")
    >>> print(str(test).splitlines()[4])
    z = 5.3959, p-value = 3.41e-08
    """

    __test__ = False  # The name would make pytest collect it.

    def __init__(
        self,
        statistic: float,
        df: Any,
        p_value: float,
        *,
        method: str = "",
        data_name: str = "",
        statistic_name: str = "statistic",
        df_name: str | Sequence[str] = "df",
        alternative: str | None = None,
        null_value: Mapping[str, float] | None = None,
        estimate: Mapping[str, float] | None = None,
        conf_int: Sequence[float] | None = None,
        conf_level: float = 0.95,
        text: str | Sequence[str | Block] | None = None,
    ) -> None:
        self.statistic, self.df, self.p_value = float(statistic), df, float(p_value)
        self.method, self.alternative = method, alternative
        self.null_value, self.estimate, self.conf_int = null_value, estimate, conf_int
        if text is not None:
            super().__init__([text] if isinstance(text, str) else text)
            return
        blocks: list[Block | str] = ["", *(Title("\t" + line) for line in _paragraph(method)), ""]
        blocks += [f"data:  {data_name}", *_paragraph(self._findings(statistic_name, df_name)), *self._hypothesis()]
        if conf_int is not None:
            blocks.append(f"{format_number(100 * conf_level)} percent confidence interval:")
            blocks.append(" " + " ".join(format_numbers(conf_int)))
        if estimate is not None:
            blocks.append(Vector(estimate, "sample estimates:"))
        super().__init__([*blocks, ""])

    def _findings(self, statistic_name: str, df_name: str | Sequence[str]) -> str:
        named = [(statistic_name, self.statistic)]
        if self.df is not None:
            named += [(df_name, self.df)] if isinstance(df_name, str) else zip(df_name, self.df, strict=True)
        p_text = format_pval([self.p_value], 4)[0]
        parts = [f"{name} = {format_number(value, 5)}" for name, value in named]
        return ", ".join([*parts, f"p-value {p_text}" if p_text.startswith("<") else f"p-value = {p_text}"])

    def _hypothesis(self) -> list[Block | str]:
        if self.alternative is None:
            return []
        if self.null_value is None:
            return [f"alternative hypothesis: {self.alternative}"]
        if len(self.null_value) > 1:
            return [f"alternative hypothesis: {self.alternative}", Vector(self.null_value, "null values:")]
        ((name, value),) = self.null_value.items()
        return [f"alternative hypothesis: true {name} is {_RELATIONS[self.alternative]} {format_number(value)}"]


def _paragraph(text: str) -> list[str]:
    return textwrap.wrap(" ".join(text.split()), _PARAGRAPH_WIDTH, break_long_words=False, break_on_hyphens=False)
