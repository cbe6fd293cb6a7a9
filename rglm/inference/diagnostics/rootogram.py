"""`rootogram`: the observed frequencies of counts against those that a model expects."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.fitted import Fitted
from rglm.engine.rows import Chunk
from rglm.errors import DataError, RglmError, one_of
from rglm.families.distributions import CountDistribution
from rglm.inference.checks import is_fit, read_count
from rglm.inference.comparison.comparable import response_text, used_rows
from rglm.inference.protocol import Fit, response_values

_ALWAYS_SHOWN = 100
_MOST_BARS = 2000


def _extent(chunk: Chunk) -> tuple[float, bool]:
    y = used_rows(chunk).y
    return y.max(initial=0), bool((np.abs(y - np.rint(y)) < 1e-7).all())


def _frequencies(chunk: Chunk, fitted: Fitted, largest: int) -> tuple[Array, Array, float]:
    """The observed and the expected frequencies of 0 to ``largest``, and the observed one of all larger counts."""
    chunk, expected = used_rows(chunk), np.zeros(largest + 1)
    with np.errstate(all="ignore"):
        for piece in chunk.pieces():
            counts, weights = fitted.distribution(piece, 1.0), piece.filled(piece.weights)
            assert isinstance(counts, CountDistribution)
            expected += [(weights * np.exp(logs)).sum() for logs in counts.log_probabilities(largest)]
    observed = np.bincount(np.rint(chunk.y).clip(0, largest + 1).astype(int), chunk.weights, largest + 2)
    return observed[:-1], expected, float(observed[-1])


def rootogram(fit: Fit, *, style: str = "hanging", max: int | None = None, ax: Any = None) -> Any:
    """Draw the observed frequency of each count as a bar and the expected one as a curve, on a square-root scale.

    The expected frequency of k is Σ w P(Y = k), over the rows with their weights w. For a mixed model it is
    conditional on the modes of the random effects, as the fitted values are.

    Parameters
    ----------
    fit
        A Poisson or negative binomial GLM, or another model of counts.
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

    if not is_fit(fit) or fit._fitted.support != "counts":
        found = f"{fit._comparison.family_name} model" if is_fit(fit) else type(fit).__name__
        raise RglmError(
            f"A rootogram needs the probabilities of counts, which a {found} does not give. "
            "It suits Poisson and negative binomial GLMs, and the other count models."
        )
    sample, style = fit._sample, one_of(style, ("hanging", "standing", "suspended"), "style")
    largest, whole = np.array(sample.rows.collect(_extent)).T
    if not whole.all():
        raise DataError("A rootogram is of counts, and the response is not whole. Put an exposure in offset().")
    if max is None:
        top = largest.max()
        max = (
            math.ceil(top if top <= _ALWAYS_SHOWN else sample.quantiles(response_values, [0.99])[0].clip(_ALWAYS_SHOWN))
            or 1
        )
        if max > _MOST_BARS:
            raise RglmError(f"The counts go up to {top:,.0f}, too many for a bar each. Choose the last with max=.")
    max = read_count(max, "max", 1, _MOST_BARS)
    observed, expected, beyond = fit._conditional_rows().total(_frequencies, fit._fitted, max)
    x_name = response_text(fit) + (f" (not shown: {beyond:,.10g} with a count above {max})" if beyond else "")
    return plot_rootogram(observed, expected, style, x_name, ax=ax)
