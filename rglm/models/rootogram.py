"""`rootogram`: the observed frequencies of counts against those that a model expects."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.counts import count_density
from rglm.engine.fitted import FittedGlm
from rglm.engine.rows import Chunk
from rglm.errors import DataError, RglmError, one_of
from rglm.families import NegativeBinomial, Poisson
from rglm.families.densities import log_factorial, log_rising
from rglm.inference.checks import read_count
from rglm.inference.comparable import used_rows
from rglm.models.base import Model

_ALWAYS_SHOWN = 100
_MOST_BARS = 2000


def _theta(fit: Any) -> float:
    family = fit.family if isinstance(fit, Model) else None  # type: ignore[attr-defined]
    if type(family) not in (Poisson, NegativeBinomial):
        found = type(fit).__name__ if family is None else f"{family.family} model"
        raise RglmError(
            f"A rootogram needs the probabilities of counts, which a {found} does not give. "
            "It suits Poisson and negative binomial GLMs, hurdle and zeroinfl."
        )
    return getattr(family, "theta", math.inf)


def _response(chunk: Chunk) -> Array:
    return chunk.y


def _extent(chunk: Chunk) -> tuple[float, bool]:
    y = used_rows(chunk).y
    return y.max(initial=0), bool((np.abs(y - np.rint(y)) < 1e-7).all())


def _frequencies(chunk: Chunk, fitted: Any, theta: float, largest: int) -> tuple[Array, Array, float]:
    """The observed and the expected frequencies of 0 to ``largest``, and the observed one of all larger counts."""
    chunk, counts = used_rows(chunk), np.arange(largest + 1.0)
    constants = (log_rising(counts, theta) if math.isfinite(theta) else 0) - log_factorial(counts)
    expected = np.zeros(largest + 1)
    # Above zero, each of these models is a multiple of its count distribution, so log P(k) follows from log P(1).
    for piece in chunk.pieces():
        weights, etas = piece.filled(piece.weights), fitted.etas(piece.matrices, piece.offsets)
        with np.errstate(all="ignore"):
            if isinstance(fitted, FittedGlm):
                zero, step = (part.value for part in count_density(np.log(fitted.mean(piece).clip(1e-300)), theta))
                one = zero + step + constants[1]
            else:
                zero, one = (fitted.log_probability(etas, np.array(count)).value for count in (0.0, 1.0))
                step = count_density(etas[0], theta)[1].value
            expected[0] += weights @ np.exp(zero)
            for count in range(1, largest + 1):
                logs = one + (count - 1) * step + (constants[count] - constants[1])
                expected[count] += (weights * np.exp(logs)).sum()
    observed = np.bincount(np.rint(chunk.y).clip(0, largest + 1).astype(int), chunk.weights, largest + 2)
    return observed[:-1], expected, float(observed[-1])


def rootogram(fit: Any, *, style: str = "hanging", max: int | None = None, ax: Any = None) -> Any:
    """Draw the observed frequency of each count as a bar and the expected one as a curve, on a square-root scale.

    The expected frequency of k is Σ w P(Y = k), over the rows with their weights w.

    Parameters
    ----------
    fit
        A Poisson or negative binomial GLM, or a `hurdle` or `zeroinfl` fit.
    style : {"hanging", "standing", "suspended"}
        Hanging bars start at the curve, so one that ends below the axis is a count that the model expects too seldom.
        Standing bars start at the axis. Suspended ones are √expected - √observed.
    max : int, optional
        The largest count shown. The default is the largest observed; past 100, the 99th percentile if that is more.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> fit = rglm.hurdle("art ~ ment", rglm.datasets.load("bioChemists"))
    >>> bar = rootogram(fit).axes[0].patches[0]
    >>> round(bar.get_height() ** 2)
    275
    """
    from rglm.report.plots import plot_rootogram

    theta, style = _theta(fit), one_of(style, ("hanging", "standing", "suspended"), "style")
    sample = fit._sample
    largest, whole = np.array(sample.rows.collect(_extent)).T
    if not whole.all():
        raise DataError("A rootogram is of counts, and the response is not whole. Put an exposure in offset().")
    if max is None:
        top = largest.max()
        max = (
            math.ceil(top if top <= _ALWAYS_SHOWN else sample.quantiles(_response, [0.99])[0].clip(_ALWAYS_SHOWN)) or 1
        )
        if max > _MOST_BARS:
            raise RglmError(f"The counts go up to {top:,.0f}, too many for a bar each. Choose the last with max=.")
    max = read_count(max, "max", 1, _MOST_BARS)
    observed, expected, beyond = sample.rows.total(_frequencies, fit._fitted, theta, max)
    x_name = sample.blueprint.layout.response + (
        f" (not shown: {beyond:,.10g} with a count above {max})" if beyond else ""
    )
    return plot_rootogram(observed, expected, style, x_name, ax=ax)
