"""Score tests, which need only the smaller model's fit."""

from __future__ import annotations

import math
import numbers
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.cholesky import Cholesky
from rglm.engine.fitted import FittedGlm
from rglm.engine.irls.estimate import first_step
from rglm.engine.passes import matvec, rmatvec
from rglm.engine.rows import Chunk, Rows
from rglm.errors import DataError, RglmError, name_in_caller, one_of, warn
from rglm.families import Gaussian
from rglm.inference.checks import check_fit, check_positive
from rglm.inference.comparison.comparable import used_rows
from rglm.inference.comparison.vuong import warn_of_weights
from rglm.inference.protocol import kept_names
from rglm.report import TestResult

if TYPE_CHECKING:
    from rglm.models.glm.result import GlmFit


def _working(chunk: Chunk, fitted: FittedGlm) -> Chunk:
    """The rows with the working residuals as their response, under the working weights."""
    weights = fitted.working_weights(chunk)
    residuals = np.where(weights > 0, fitted.residuals(chunk, "working"), 0.0)
    return Chunk(chunk.matrices, (None,), residuals, weights, chunk.freq)


def _explained(rows: Rows, centred: bool) -> float:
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


def glm_scoretest(fit: GlmFit, X2: Any, dispersion: float | None = None) -> pd.Series:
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
    check_fit(fit, "glm_scoretest")._comparison.check_has_score("glm_scoretest")
    if dispersion is None:
        dispersion = fit._comparison.base.dispersion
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
    statistics = pd.Series(
        [_z(working, fit._factor, column) for column in columns], getattr(X2, "columns", None), dtype=float
    )
    if statistics.isna().any():
        names = ", ".join(map(str, statistics.index[statistics.isna()]))
        warn(f"The model already explains column {names} of X2, so its statistic is NaN.")
    return statistics / math.sqrt(dispersion)


def _z(working: Chunk, factor: Cholesky, column: Array) -> float:
    matrix, weights, left = working.matrices[0], working.filled(working.weights), column
    # The second round removes what rounding left in the first.
    for _ in range(2 * bool(matrix.width)):
        left = left - matvec(matrix, factor.solve(rmatvec(matrix, weights * left)))
    size = weights @ left**2
    return float((weights * left) @ working.y / math.sqrt(size)) if size > 1e-20 * (weights @ column**2) else math.nan


def _excess_products(chunk: Chunk, fitted: FittedGlm, trafo: Any) -> Array:
    """The cross products of the excess variance over the mean with its regressor."""
    chunk = used_rows(chunk)
    mu = fitted.mean(chunk)
    both = np.array([((chunk.y - mu) ** 2 - chunk.y) / mu, (trafo(mu) if callable(trafo) else mu**trafo) / mu])
    return (both * chunk.filled(chunk.freq)) @ both.T


def dispersiontest(fit: GlmFit, trafo: Any = None, alternative: str = "greater") -> TestResult:
    """Cameron and Trivedi's test of a Poisson GLM against Var y = μ + α trafo(μ), as ``AER::dispersiontest`` gives it.

    The statistic is the t ratio of α in the regression of ((y - μ)² - y) / μ on trafo(μ) / μ.

    Parameters
    ----------
    trafo : float or function, optional
        A number k means μᵏ; 2 is the negative binomial. The default is 1, reported as the dispersion 1 + α.
    alternative : {"greater", "two.sided", "less"}

    Examples
    --------
    >>> fit = rglm.glm("breaks ~ wool + tension", rglm.datasets.load("warpbreaks"), "poisson")
    >>> round(dispersiontest(fit).statistic, 4)
    4.5797
    """
    from scipy.special import ndtr

    if check_fit(fit, "dispersiontest")._comparison.distribution[:2] != ("glm", "poisson"):
        raise RglmError("dispersiontest needs a Poisson GLM. For glm_nb use odTest, and for two-part models lrtest.")
    alternative = one_of(alternative, ("greater", "two.sided", "less"), "alternative")
    if not (trafo is None or callable(trafo) or (isinstance(trafo, numbers.Real) and math.isfinite(trafo))):
        raise RglmError(f"trafo must be a number or a function of the means, not {trafo!r}.")
    warn_of_weights(fit, "dispersiontest")
    (yy, xy), (_, xx) = fit._sample.rows.total(_excess_products, fit._fitted, 1 if trafo is None else trafo)
    with np.errstate(all="ignore"):
        slope = xy / xx
        z = slope / np.sqrt((yy - slope * xy) / (fit.nobs() - 1) / xx)
    if not math.isfinite(z):
        raise DataError("The excess variance is constant or not finite, so it has no test. Check the fit and trafo.")
    p_value = {"greater": ndtr(-z), "two.sided": 2 * ndtr(-abs(z)), "less": ndtr(z)}[alternative]
    method = {"greater": "Overdispersion", "two.sided": "Dispersion", "less": "Underdispersion"}[alternative]
    name, null = ("dispersion", 1.0) if trafo is None else ("alpha", 0.0)
    return TestResult(
        z,
        None,
        p_value,
        method=f"{method} test",
        data_name=name_in_caller(fit) or fit.formula,
        statistic_name="z",
        alternative=alternative,
        null_value={name: null},
        estimate={name: null + float(slope)},
    )
