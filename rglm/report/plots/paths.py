"""An elastic-net path and its cross-validation curve."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from rglm.report.plots.canvas import GREY, GUIDE, LITERAL, RED, canvas, colour, label, shown
from rglm.report.plots.clouds import Array

_MOST_NAMES = 20


def _count_above(ax: Any, x: Array, nonzero: Array) -> None:
    """The number of nonzero slopes along the top, as glmnet shows it."""
    at = np.unique([np.abs(x - place).argmin() for place in np.linspace(x.min(), x.max(), 9)])
    top = ax.secondary_xaxis("top")
    top.set_xticks(x[at], [str(count) for count in nonzero[at]])
    top.set_xlabel("Nonzero coefficients", fontsize="small")


def plot_path(x: Array, slopes: Array, names: Sequence[str] | None, x_name: str, *, ax: Any = None) -> Any:
    """``slopes`` has a row for each coefficient, and a column for each x. The largest at the end get their names."""
    figure, (ax,) = canvas(ax)
    from matplotlib.collections import LineCollection

    colours = [colour(number) for number in range(len(slopes))]
    lines: Any = np.stack(np.broadcast_arrays(x, slopes), axis=-1)
    ax.add_collection(LineCollection(lines, colors=colours, linewidths=1.3))
    if len(x) == 1:
        ax.scatter(*lines[:, 0].T, color=colours or None)
    ax.axhline(0, **GUIDE)
    ax.autoscale_view()
    _count_above(ax, x, np.count_nonzero(slopes, axis=0))
    label(ax, x_name, "Coefficients")
    if names is not None and len(slopes):
        largest = np.argsort(-np.abs(slopes[:, -1]))[:_MOST_NAMES]
        rows = largest[np.argsort(slopes[largest, -1])]
        side, (bottom, top) = -1 if x[-1] < x[0] else 1, ax.get_ylim()
        for row, height in zip(rows, _apart(slopes[rows, -1], (top - bottom) / 23, top), strict=True):
            style = {"ha": "left" if side > 0 else "right", "va": "center", "fontsize": "x-small", **LITERAL}
            text = shown(names[row], 16)
            ax.annotate(text, (x[-1], height), (3 * side, 0), textcoords="offset points", color=colours[row], **style)
        room = 0.02 + 0.017 * max(len(shown(names[row], 16)) for row in rows)
        ax.update_datalim([(x[-1] + side * room * np.ptp(x), 0)])
        ax.autoscale_view()
    return figure


def _apart(heights: Array, gap: float, top: float) -> Array:
    """The nearest rising heights that are at least ``gap`` apart, and below ``top``."""
    from scipy.optimize import isotonic_regression

    steps = gap * np.arange(len(heights))
    return np.minimum(isotonic_regression(heights - steps).x, top - gap / 2 - steps[-1]) + steps


def plot_cross_validation(
    x: Array, mean: Array, error: Array, nonzero: Array, chosen: Sequence[float], name: str, *, ax: Any = None
) -> Any:
    """The measure and its standard error at each log λ, with a line at each chosen one."""
    figure, (ax,) = canvas(ax)
    ax.vlines(x, mean - error, mean + error, color=GREY, linewidth=0.8, alpha=0.7)
    ax.plot(x, mean, "o", color=RED, markersize=3.5)
    for place in chosen:
        ax.axvline(place, **GUIDE)
    _count_above(ax, x, nonzero)
    label(ax, "Log(λ)", name)
    return figure
