"""Newey and West's covariance, for rows in the order of time."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.errors import RglmError
from rglm.inference.checks import check_in_memory, check_positive, read_count
from rglm.inference.covariance.cluster_option import variables_in
from rglm.inference.covariance.robust import Scores, labelled, small_sample_factor
from rglm.inference.diagnostics.influence import is_used
from rglm.inference.protocol import Fit
from rglm.memory import fits


def _time_order(fit: Fit, order_by: Any) -> Array:
    """The positions of the rows from first to last. Ties keep the order of the data."""
    frame = fit._sample.frame
    if order_by is None:
        return np.arange(frame.n_rows)
    if isinstance(order_by, str):
        name = order_by.strip().removeprefix("~").strip()
        is_column = name.strip("`") in frame.table.positions
        # As an expression, "~ year + month" would order the rows by a sum.
        terms = variables_in(name) if order_by.strip().startswith("~") and not is_column else []
        if len(terms) > 1 and all(term.strip("`") in frame.table.positions for term in terms):
            raise RglmError('order_by takes one variable. Make one time of several, as in "12 * year + month".')
        order_by = frame.table.array(name.strip("`")) if is_column else name
    times = frame.resolve(order_by, "order_by") if isinstance(order_by, str) or np.ndim(order_by) == 1 else None
    if times is None or times.ndim != 1:
        raise RglmError('order_by takes one variable: a column name, "~ time", or one value a row.')
    if isinstance(getattr(order_by, "dtype", None), pd.CategoricalDtype):
        times = pd.Categorical(times, dtype=order_by.dtype).codes
    try:
        return np.argsort(times, kind="stable")
    except TypeError:
        raise RglmError("order_by mixes values that cannot be compared. Give numbers or dates.") from None


def _score_series(fit: Fit, scores: Scores, order_by: Any) -> Array:
    """The score of each observation in the order of time. The repeats of a row follow one another."""
    chunk, order = fit._sample.chunk, _time_order(fit, order_by)
    if not fits(48 * fit.nobs() * fit.rank):
        raise RglmError(f"NeweyWest needs the scores of all {fit.nobs():,} observations at once, and they do not fit.")
    repeats = (is_used(chunk) * chunk.filled(chunk.freq)).astype(np.intp)
    return scores.dense(chunk, 1.0)[np.repeat(order, repeats[order])]


def _orthonormal(series: Array) -> tuple[Array, Array]:
    """Q with orthonormal columns, and C with QC the series. In Q's terms no scale or collinearity costs digits."""
    lengths = np.linalg.norm(series, axis=0)
    basis, sizes, axes = np.linalg.svd(series / np.where(lengths > 0, lengths, 1.0), full_matrices=False)
    real = sizes > 1e-14 * sizes.max(initial=0.0)
    return basis[:, real], (sizes[:, None] * axes * lengths)[real]


def _prewhitened(series: Array, order: int) -> tuple[Array, Array]:
    """The residuals of a vector autoregression, and the matrix (I - ΣA)⁻¹ that restores its long-run effect."""
    n, width = series.shape
    if not order:
        return series, np.eye(width)
    if n - order <= order * width:
        raise RglmError(f"{n} observations are too few to prewhiten {width} scores. Use prewhite=False.")
    past = np.hstack([series[order - lag : n - lag] for lag in range(1, order + 1)])
    slopes = np.linalg.lstsq(past, series[order:], rcond=None)[0]
    remainder = np.eye(width) - slopes.reshape(order, width, width).sum(axis=0)
    if width and np.linalg.svd(remainder, compute_uv=False)[-1] < 1e-12:
        raise RglmError("The scores have a unit root, so they cannot be prewhitened. Use prewhite=False.")
    return series[order:] - past @ slopes, np.linalg.inv(remainder)


def _summed_columns(fit: Fit) -> Array:
    """The scores whose sum chooses the lag: all but the intercept's, unless that is the only one."""
    is_slope = np.array([name != fit._sample.blueprint.intercept_name for name in fit._names])
    if not fit._sample.has_formula:
        is_slope = fit._sample.terms[1] > 0
    is_slope = is_slope[fit._fitted.kept]
    return 1.0 * (is_slope | ~is_slope.any())


def _automatic_lag(series: Array, n: int, prewhitened: bool) -> int:
    """Newey and West's (1994) rule for Bartlett weights. ``n`` counts the observations before prewhitening."""
    lags = np.arange(1, min(int((3 if prewhitened else 4) * (n / 100) ** (2 / 9)), len(series) - 1) + 1)
    covariances = np.array([series[lag:] @ series[:-lag] for lag in lags])
    long_run = series @ series + 2 * covariances.sum()
    return int(1.1447 * (n * (2 * lags @ covariances / long_run) ** 2) ** (1 / 3)) if long_run else 0


def _window_squares(series: Array, length: int) -> Array:
    """Σ max(length - |s - t|, 0) u(s) u(t)', which is the sum of squares of the moving sums of that length."""
    n, span = len(series), min(length, len(series))
    totals = np.vstack([np.zeros(series.shape[1]), series.cumsum(axis=0)])
    ends = np.arange(1, n + span)
    sums = totals[np.minimum(ends, n)] - totals[np.maximum(ends - span, 0)]
    return sums.T @ sums + float(length - span) * np.outer(totals[-1], totals[-1])


def _bartlett_sum(series: Array, lag: float) -> Array:
    """Σ max(1 - |s - t| / (lag + 1), 0) u(s) u(t)', in a time that does not grow with the lag."""
    length = math.floor(lag) + 1
    total = _window_squares(series, length)
    if fraction := lag % 1:
        total += fraction * (_window_squares(series, length + 1) - total)
    return total / (lag + 1)


def NeweyWest(
    fit: Fit,
    lag: float | None = None,
    order_by: Any = None,
    prewhite: bool | int = True,
    adjust: bool = False,
    *,
    sandwich: bool = True,
    verbose: bool = False,
) -> pd.DataFrame:
    """A covariance that allows for unequal variances and for autocorrelation.

    It is `sandwich` with the products of scores j steps apart added to the meat, at the weight 1 - j / (lag + 1).

    Parameters
    ----------
    fit : fitted model
    lag : int, optional
        The last lag with any weight. By default Newey and West's (1994) rule chooses it.
    order_by : str, array or Series, optional
        The time of each row: a column of the fit's data, ``"~ time"``, or the values. By default the rows are in order.
    prewhite : bool or int
        The order of an autoregression that first filters the scores. False gives Newey and West's (1987) estimator.
    adjust : bool
        Multiply by n / (n - k).
    sandwich : bool
        False gives the meat alone.
    verbose : bool
        Print the lag that was chosen.

    Examples
    --------
    >>> fit = rglm.glm("Volume ~ Girth", rglm.datasets.load("trees"))
    >>> np.sqrt(np.diag(NeweyWest(fit, lag=2, prewhite=False))).round(4).tolist()
    [3.8514, 0.2958]
    """
    scores = Scores.of(fit, "NeweyWest")
    check_in_memory(fit, "NeweyWest", "vcovCL allows for dependence within periods, and works on partitions.")
    if lag is not None:
        check_positive(lag, "lag", or_zero=True)
    order = int(prewhite) if isinstance(prewhite, (bool, np.bool_)) else read_count(prewhite, "prewhite", 0)
    basis, loadings = _orthonormal(_score_series(fit, scores, order_by))
    residuals, recolouring = _prewhitened(basis, order)
    if lag is None:
        lag = _automatic_lag(residuals @ (loadings @ _summed_columns(fit)), len(basis), order > 0) if fit.rank else 0
        if verbose:
            print(f"\nLag truncation parameter chosen: {lag} ")
    if sandwich:
        outer = recolouring @ loadings @ fit._inverse_information()
    else:
        outer = recolouring @ loadings / (fit._sandwich_scales()[1] * math.sqrt(len(basis)))
    return labelled(fit, outer.T @ _bartlett_sum(residuals, lag) @ outer * small_sample_factor(fit, adjust))
