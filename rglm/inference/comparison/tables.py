"""A table of tests, in which a blank means that there is nothing to test, and NaN that the test failed."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from rglm.errors import warn
from rglm.inference.protocol import Fit
from rglm.report import Table


def table_of_tests(columns: dict[str, Any], index: Iterable[Any], tested: Any, **options: Any) -> Table:
    """``tested`` marks the rows that should be full. A residual deviance is due in every row."""
    labels = list(index)
    failed = {
        (labels[row], name)
        for name, values in columns.items()
        for row in np.flatnonzero(np.isnan(values) & (tested | (name == "Resid. Dev")))
    }
    return Table(columns, labels, nan_cells=failed, **options)


def warn_if_saturated(fit: Fit, *, f_test: bool = False) -> None:
    """Say why the tests that divide by an estimated dispersion are NaN."""
    if (f_test and fit.df_residual() <= 0) or not fit.dispersion > 0:
        warn(
            "The model fits every row exactly, which leaves nothing to estimate a dispersion from, so the tests that "
            "need one are NaN. Simplify the model."
        )
