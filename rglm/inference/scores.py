"""Score tests, which need only the smaller model's fit."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.fitted import FittedGlm
from rglm.engine.irls import first_step
from rglm.engine.passes import matvec, rmatvec
from rglm.engine.rows import Chunk
from rglm.errors import DataError, RglmError, warn
from rglm.families import Gaussian
from rglm.inference.checks import check_fit, check_positive
from rglm.inference.comparable import used_rows
from rglm.inference.protocol import kept_names


def check_has_score(fit: Any, function: str) -> None:
    if fit._kind in ("firth", "logistf"):
        raise RglmError(
            f"{function} needs maximum-likelihood estimates, and Firth's are not. Use a likelihood-ratio or Wald test."
        )
    if fit._kind not in ("glm", "negbin"):
        raise RglmError(f"{function} needs the working weights of a GLM, and {fit._kind} has none. Use lrtest.")


def _working(chunk: Chunk, fitted: FittedGlm) -> Chunk:
    """The rows with the working residuals as their response, under the working weights."""
    weights = fitted.working_weights(chunk)
    residuals = np.where(weights > 0, fitted.residuals(chunk, "working"), 0.0)
    return Chunk(chunk.matrices, (None,), residuals, weights, chunk.freq)


def _explained(rows: Any, centred: bool) -> float:
    step = first_step(rows, Gaussian())
    total, weight = rows.total(Chunk.response_sums)
    return max(float(np.sum((step.factor.root @ step.coefficients) ** 2)) - centred * total**2 / weight, 0.0)


def rao_statistic(small: Any, big: Any) -> float:
    """What the sample ``big`` explains of the working residuals of the fit ``small``. Not yet over the dispersion."""
    if small is None:
        return math.nan
    centred, names = small._sample.has_intercept, big.names[0]
    if small._sample.in_memory and big.in_memory:
        working = _working(used_rows(small._sample.chunk), small._fitted)
        return _explained(replace(working, matrices=used_rows(big.chunk).matrices), centred)
    own = kept_names(small)
    kept = np.isin(names, own)
    if [name for name in names if name in own] != own:
        raise RglmError('For data in partitions, test="Rao" needs the same columns in the same order. Use "LRT".')
    return _explained(big.rows.derive(_working, replace(small._fitted, kept=kept)), centred)


def glm_scoretest(fit: Any, X2: Any, dispersion: float | None = None) -> pd.Series:
    """A z statistic for adding each column of ``X2``, by itself, to a GLM, as ``statmod::glm.scoretest`` gives.

    z = e'Wr / √(φ e'We), where r are the working residuals and e is what the design leaves of the column.

    Parameters
    ----------
    X2 : array, Series, DataFrame or expression
        One row for each row of the data, or for each row that the fit used.
    dispersion : float, optional
        By default the family's own, or else Pearson's estimate. As in statmod, it is estimated for `glm_nb` too.

    Examples
    --------
    >>> cars = rglm.datasets.load("mtcars")
    >>> glm_scoretest(rglm.glm("mpg ~ wt + hp", cars, "Gamma"), cars[["qsec", "drat"]]).round(4).to_dict()
    {'qsec': -1.265, 'drat': 0.0515}
    """
    check_fit(fit, "glm_scoretest")
    check_has_score(fit, "glm_scoretest")
    if dispersion is None:
        dispersion = fit._with_fixed_theta().dispersion if fit._kind == "negbin" else fit.dispersion
    else:
        check_positive(dispersion, "dispersion")
    given = fit._sample.frame.resolve(X2, "X2")
    if given.dtype.kind not in "fiubO" or given.ndim > 2:
        raise DataError("X2 must be a vector or a matrix of numbers. For a factor, use add1(test='Rao').")
    try:
        columns = given.astype(float).reshape(len(given), -1).T
    except (TypeError, ValueError):
        raise DataError("X2 must hold numbers only. For a factor, use add1(test='Rao').") from None
    if not np.isfinite(columns).all():
        raise DataError("X2 holds infinite values. Leave those rows out of the fit.")
    working = _working(fit._sample.chunk, fit._fitted).select(fit._fitted.kept)
    statistics = pd.Series([_z(working, fit, column) for column in columns], getattr(X2, "columns", None), dtype=float)
    if statistics.isna().any():
        names = ", ".join(map(str, statistics.index[statistics.isna()]))
        warn(f"The model already explains column {names} of X2, so its statistic is NaN.")
    return statistics / math.sqrt(dispersion)


def _z(working: Chunk, fit: Any, column: Array) -> float:
    matrix, weights, left = working.matrices[0], working.filled(working.weights), column
    # The second round removes what rounding left in the first.
    for _ in range(2 * bool(matrix.width)):
        left = left - matvec(matrix, fit._factor.solve(rmatvec(matrix, weights * left)))
    size = weights @ left**2
    return float((weights * left) @ working.y / math.sqrt(size)) if size > 1e-20 * (weights @ column**2) else math.nan
