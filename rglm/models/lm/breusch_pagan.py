"""`bptest`."""

from __future__ import annotations

from typing import Any

import numpy as np

from rglm.engine.fitted import FittedGlm
from rglm.engine.matrix import Matrix
from rglm.engine.rows import Chunk
from rglm.errors import DataError, RglmError, name_in_caller, warn
from rglm.formula import parse_formula
from rglm.inference.checks import check_fit
from rglm.inference.p_values import chi_square_p
from rglm.models.lm.fitting import lm
from rglm.models.lm.result import LmFit
from rglm.models.lm.solving import least_squares
from rglm.models.lm.text import is_perfect
from rglm.report import TestResult


def _excess_squares(chunk: Chunk, fitted: FittedGlm, variance: float, design: Matrix | None) -> Chunk:
    """The regression of w r² / variance - 1 on a design, by default the model's. Each observation counts once."""
    excess = fitted.residuals(chunk, "pearson") ** 2 / variance - 1
    used = None if chunk.prior is None else np.sign(chunk.prior)
    return Chunk(chunk.matrices if design is None else (design,), (None,), excess, used, chunk.freq)


def _sum_of_squares(chunk: Chunk) -> float:
    return chunk.weighted_sum(chunk.y**2)


def _variance_design(fit: LmFit, varformula: str) -> Matrix:
    if parse_formula(varformula).response is not None:
        raise RglmError('varformula names what the variance may depend on, and has no response. Write it as "~ x".')
    return fit._sample.with_formula(fit._sample.blueprint.formula.update(varformula)).chunk.matrices[0]


def bptest(fit: Any, varformula: str | None = None, *, studentize: bool = True, data: Any = None) -> TestResult:
    """The Breusch-Pagan test of a constant variance, as ``lmtest::bptest`` gives it.

    It regresses the squared residuals, times their weights, on the model's columns.

    Parameters
    ----------
    fit : result of lm, or formula
    varformula : str, optional
        Other terms on which the variance may depend, such as ``"~ x + I(x^2)"``. The rows must be in memory.
    studentize : bool
        Koenker's statistic n R², which holds without normal errors. Otherwise half the explained sum of squares.
    data : data, optional
        Needed with a formula. With a fit, the same rows with the further columns that ``varformula`` reads.

    Examples
    --------
    >>> test = bptest(rglm.lm("mpg ~ wt + hp + factor(cyl)", rglm.datasets.load("mtcars")))
    >>> round(test.statistic, 4), test.df, round(test.p_value, 4)
    (6.1707, 4, 0.1868)
    """
    name = fit if isinstance(fit, str) else name_in_caller(fit)
    if isinstance(fit, str):
        if data is None:
            raise RglmError("With a formula, bptest needs data= too. Or give it a fit from lm.")
        fit = lm(fit, data)
    elif not isinstance(check_fit(fit, "bptest"), LmFit):
        raise RglmError(f"bptest tests the residuals of a linear model, not those of {fit._name}. Fit it with lm.")
    elif data is not None:
        own, fit = fit, fit.update(data=data)
        if fit.nobs() != own.nobs() or not np.isclose(fit.deviance(), own.deviance(), rtol=1e-6, atol=1e-12):
            raise DataError("These are not the data that the model was fitted to. Fit it to them first: update(data=).")
    if not fit.df_residual() or is_perfect(fit):
        raise RglmError("The model fits every row exactly, which leaves no variance for bptest to test. Simplify it.")
    n, design = fit.nobs(), None if varformula is None else _variance_design(fit, varformula)
    rows = fit._sample.rows.derive(_excess_squares, fit._fitted, fit.deviance() / n, design)
    auxiliary = least_squares(rows)
    if (df := auxiliary.rank - 1) < 1:
        raise RglmError('bptest needs a term on which the variance may depend. Give one, as in varformula="~ x".')
    explained, total = np.sum((auxiliary.factor.root @ auxiliary.coefficients) ** 2), rows.total(_sum_of_squares)
    if studentize and total < 1e-20 * n:
        raise RglmError("All residuals have one size, which leaves nothing to studentize by. Use studentize=False.")
    if fit._is_weighted:
        warn("bptest tests whether the weighted residuals have one variance. lmtest's weighted statistic differs.")
    statistic = n * explained / total if studentize else explained / 2
    method = "studentized " * bool(studentize) + "Breusch-Pagan test"
    p_value = float(chi_square_p(statistic, df))
    return TestResult(statistic, df, p_value, method=method, data_name=name or fit.call, statistic_name="BP")
