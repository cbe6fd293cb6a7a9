"""`linearHypothesis`, and the columns of a Wald test."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.errors import FormulaError, RglmError, one_of
from rglm.formula.labels import listing
from rglm.inference.checks import check_fit, check_not_aliased
from rglm.inference.comparison.comparable import formula_text, model_lines
from rglm.inference.covariance.combinations import Covariance
from rglm.inference.p_values import chi_square_p, divided, f_p
from rglm.inference.protocol import Fit
from rglm.report import Table, format_number

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


def wald_columns(statistics: Array, df: Array, df_error: Any, test: str) -> dict[str, Array]:
    if test == "Chisq":
        return {"Chisq": statistics, "Pr(>Chisq)": chi_square_p(statistics, df)}
    ratios = divided(statistics, np.abs(df))
    return {"F": ratios, "Pr(>F)": f_p(ratios, df, df_error)}


def _parsed(text: str, names: Sequence[str]) -> Array:
    """An equation as its row of the hypothesis matrix, followed by its right-hand side."""
    # Names may hold any character, so they are matched first, and the longest of them.
    options = "|".join(re.escape(name) + r"(?![\w.])" for name in sorted(names, key=len, reverse=True))
    piece = re.compile(
        rf"\s*(?P<signs>[-+\s]*)(?:(?:(?P<before>{_NUMBER})\s*\*?\s*)??`?(?P<name>{options})`?"
        rf"(?:\s*\*\s*(?P<after>{_NUMBER}))?|(?P<constant>{_NUMBER}))\s*(?=[-+=]|$)"
    )
    row, at, side, opens_side = np.zeros(len(names) + 1), 0, 1, True
    while opens_side or at < len(text):
        if not opens_side and text[at] == "=" and side == 1:
            at, side, opens_side = at + 1 + text.startswith("==", at), -1, True
        found = piece.match(text, at)
        if found is None:
            raise FormulaError(
                f"The hypothesis {text!r} cannot be read at {text[at:].strip()!r}. Write a linear equation, such as "
                f"'a - 2 * b = 1', in the coefficients {listing(names)}."
            )
        sign = side * (-1) ** found["signs"].count("-")
        if found["name"] is None:
            row[-1] -= sign * float(found["constant"])
        else:
            row[list(names).index(found["name"])] += sign * float(found["before"] or 1) * float(found["after"] or 1)
        at, opens_side = found.end(), False
    return row


def _read(hypothesis: Any, rhs: Any, fit: Fit) -> tuple[Array, Array]:
    names = fit._names
    texts = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    if isinstance(texts, (list, tuple)) and texts and all(isinstance(text, str) for text in texts):
        rows = np.array([_parsed(text, names) for text in texts])
        if rhs is not None and any("=" in re.sub("|".join(map(re.escape, names)), "", text) for text in texts):
            raise RglmError("The hypothesis has its own right-hand side. Leave out rhs=.")
        matrix, rhs = rows[:, :-1], rows[:, -1] if rhs is None else rhs + rows[:, -1]
    else:
        labels = hypothesis.columns if isinstance(hypothesis, pd.DataFrame) else getattr(hypothesis, "index", None)
        if isinstance(labels, pd.Index) and not isinstance(labels, pd.RangeIndex):
            if unknown := [label for label in labels if label not in names]:
                raise RglmError(f"The model has no coefficient {unknown[0]!r}.")
            hypothesis = hypothesis.reindex(names, axis=hypothesis.ndim - 1, fill_value=0)
        matrix = _numbers(hypothesis, "hypothesis", 2)
        if matrix.shape[1] == fit.rank < len(names):
            matrix = np.array([fit._fitted.spread(row) for row in matrix])
        if matrix.ndim > 2 or matrix.shape[1] != len(names) or not len(matrix):
            raise RglmError(f"The hypothesis matrix needs {len(names)} columns, but has the shape {matrix.shape}.")
    values = _numbers(0 if rhs is None else rhs, "rhs", 1)
    if values.shape not in ((1,), (len(matrix),)):
        raise RglmError(f"rhs needs {len(matrix)} number(s), one for each row of the hypothesis.")
    return matrix, np.broadcast_to(values, len(matrix))


def _numbers(given: Any, name: str, ndim: int) -> Array:
    try:
        values = np.array(given, dtype=float, ndmin=ndim)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if not np.isfinite(values).all():
        raise RglmError(f"{name} must hold finite numbers{', or equations as text' * (ndim == 2)}.")
    return values


def _equation(row: Array, value: float, names: Sequence[str]) -> str:
    pieces = [
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else format_number(abs(weight), 15) + ' '}{name}"
        for weight, name in zip(row, names, strict=True)
        if weight
    ]
    return f"{' '.join(pieces).removeprefix('+ ')} = {format_number(value + 0.0, 15)}"


def linearHypothesis(
    fit: Fit, hypothesis: Any, rhs: Any = None, *, test: str | None = None, vcov: Any = None, singular_ok: bool = False
) -> Table:
    """The Wald test of Lβ = r, as ``car::linearHypothesis`` gives it: (Lb - r)'(LVL')⁻¹(Lb - r).

    Parameters
    ----------
    hypothesis : str, list of str, or matrix
        Equations in the names of the coefficients, such as ``"a = 2 * b + 1"``; a side left out is 0. Or L itself.
    rhs : array, optional
        r, by default 0.
    test : {"Chisq", "F"}, optional
        As in R, the default is "F" for `lm`, and otherwise "Chisq".
    vcov : matrix or function of the fit, optional
    singular_ok : bool
        Allow a model with aliased columns, and test it as if it did not have them.

    Examples
    --------
    >>> fit = rglm.glm("breaks ~ wool + tension", rglm.datasets.load("warpbreaks"), "poisson")
    >>> round(float(linearHypothesis(fit, "tensionM = tensionH")["Chisq"][2]), 3)
    8.326
    """
    check_fit(fit, "linearHypothesis")
    test, kept = one_of(test or fit._conventions.hypothesis_test, ("Chisq", "F"), "test"), fit._fitted.kept
    fit._comparison.check_wald_test(test)
    if not singular_ok:
        check_not_aliased(fit, "A hypothesis about single coefficients", "Drop it, or give singular_ok=True.")
    matrix, values = _read(hypothesis, rhs, fit)
    if matrix[:, ~kept].any():
        name = fit._names[int((matrix.any(axis=0) & ~kept).argmax())]
        raise RglmError(f"{name} is aliased and has no estimate to test. Leave it out of the hypothesis.")
    contrasts = matrix[:, kept]
    statistic = Covariance.of(fit, vcov).wald(contrasts @ fit._fitted.coefficients - values, contrasts)
    df, df_error = np.array([np.nan, len(matrix)]), fit.df_residual()
    columns = {"Res.Df": np.array([df_error + len(matrix), df_error]), "Df": df}
    if vcov is None:
        columns = fit._comparison.restriction_columns(columns, statistic)
    columns |= wald_columns(np.array([np.nan, statistic]), df, df_error, test)
    if not fit._conventions.lists_residual_df:
        del columns["Res.Df"]
    heading = ["Linear hypothesis test", "", "Hypothesis:"]
    heading += [_equation(row, value, fit._names) for row, value in zip(matrix, values, strict=True)]
    heading += ["", *model_lines(["restricted model", formula_text(fit)]), ""]
    heading += [] if vcov is None else ["Note: The test uses the covariance matrix that was given.", ""]
    return Table(columns, [1, 2], heading=heading)
