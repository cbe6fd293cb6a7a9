"""R's rules for turning a table of numbers into cells of text."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rglm.report.grid import Column, Grid
from rglm.report.numbers import format_numbers, format_pval, round_decimals, stars, zapsmall

ColumnFormat = str | Callable[[Any], Sequence[str]]


def coefficient_grid(
    table: pd.DataFrame,
    *,
    digits: int = 5,
    cs_ind: Sequence[int] | None = None,
    tst_ind: Sequence[int] | None = None,
    zap_ind: Sequence[int] = (),
    has_pvalue: bool | None = None,
    na_print: str = "NA",
    signif_stars: bool = True,
    nan_cells: Collection[tuple[Any, Any]] = (),
) -> Grid:
    """Format a table as ``printCoefmat`` does; `rglm.report.Coefficients` describes the options.

    ``nan_cells`` holds the row and column labels of the gaps that are R's NaN, a failed computation, and not its NA.
    """
    labels = [str(label) for label in table.columns]
    values = table.to_numpy(dtype=float, na_value=np.nan, copy=True)
    if has_pvalue is None:
        has_pvalue = len(labels) >= 4 and labels[-1].startswith(("Pr(", "p-v"))
    if tst_ind is None:
        tst_ind = [len(labels) - 1 - has_pvalue]
    if cs_ind is None:
        cs_ind = range(len(labels) - has_pvalue - len(tst_ind))
    estimates, statistics = list(cs_ind), list(tst_ind)
    test_digits = max(1, min(5, digits - 1))

    for j in zap_ind:
        values[:, j] = zapsmall(values[:, j], digits)
    cells = np.empty(values.shape, dtype=object)
    for j in range(len(labels)):
        cells[:, j] = format_numbers(values[:, j], digits)
    cells[:, estimates] = _rounded(values[:, estimates], _shared_decimals(values[:, estimates], digits), digits)
    cells[:, statistics] = _rounded(values[:, statistics], test_digits, digits)

    # Only a test statistic may be rounded to zero; any other small value is written again in full.
    missing = np.isnan(values)
    vanished = (values != 0) & ~missing & (np.where(missing, "1", cells).astype(float) == 0)
    vanished[:, statistics] = False
    cells[vanished] = format_numbers(values[vanished], max(1, digits - 1))

    if has_pvalue:
        cells[:, -1] = format_pval(values[:, -1], test_digits)
    cells[missing] = na_print
    if na_print == "NA" and estimates:
        # Beside an estimate, a gap is a failed computation (R's NaN), not an aliased coefficient (R's NA).
        cells[missing & ~missing[:, estimates[:1]]] = "NaN"
    for i, j in np.argwhere(missing):
        if (table.index[i], table.columns[j]) in nan_cells:
            cells[i, j] = "NaN"

    columns = [Column(label, list(cells[:, j])) for j, label in enumerate(labels)]
    if has_pvalue and signif_stars and (values[:, -1] < 0.1).any():
        columns.append(Column("", [stars(p) for p in values[:, -1]], left=True))
    return Grid([str(name) for name in table.index], columns)


def anova_options(table: pd.DataFrame) -> dict[str, Any]:
    """Give the options of `coefficient_grid` that ``print.anova`` infers from the column names."""
    labels = [str(label) for label in table.columns]
    has_pvalue = labels[-1].startswith(("P(", "Pr("))
    statistics = [j for j, label in enumerate(labels) if label in ("F", "Cp", "Chisq") or label[1:7] == " value"]
    others = [j for j in range(len(labels) - has_pvalue) if j not in statistics and not labels[j].endswith("Df")]
    return {"cs_ind": (), "tst_ind": statistics, "zap_ind": others, "has_pvalue": has_pvalue, "na_print": ""}


def plain_grid(
    table: pd.DataFrame,
    *,
    digits: int = 7,
    formats: Mapping[str, ColumnFormat] | None = None,
    na_print: str = "NA",
    row_names: bool = True,
    right: bool = True,
) -> Grid:
    """Format each column by itself, as R does for a matrix or a data frame."""
    columns = []
    for label, column in table.items():
        rule = (formats or {}).get(label)
        numeric = pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)
        missing = column.isna().tolist()
        if callable(rule):
            cells = list(rule(column))
        elif rule is not None:
            cells = ["" if gap else format(value, rule) for value, gap in zip(column, missing, strict=True)]
        elif pd.api.types.is_float_dtype(column):
            cells = format_numbers(column.to_numpy(dtype=float, na_value=np.nan), digits, na=na_print)
        else:
            cells = [str(value).upper() if isinstance(value, bool | np.bool_) else str(value) for value in column]
        cells = [na_print if gap else cell for cell, gap in zip(cells, missing, strict=True)]
        columns.append(Column(str(label), cells, left=not (right or numeric)))
    return Grid([str(name) for name in table.index] if row_names else None, columns)


def _shared_decimals(values: NDArray[np.float64], digits: int) -> int:
    """Count the decimals that give the smallest estimate or standard error its significant digits."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return max(1, digits - 1 - (math.floor(math.log10(sizes.min())) if sizes.size else 0))


def _rounded(values: NDArray[np.float64], decimals: int, digits: int) -> NDArray[np.object_]:
    texts = format_numbers([round_decimals(value, decimals) for value in values.flat], digits)
    return np.array(texts, dtype=object).reshape(values.shape)
