"""What a scatter of any size needs: the points worth drawing, a smooth curve, and ranks for a Q-Q plot."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

MANY = 5000
_CELLS = 350
_SPAN = 2 / 3


def distinguishable(x: Array, y: Array) -> Array:
    """The positions of one point in each cell of a grid about as fine as a marker. No outlier is lost."""
    if len(x) <= MANY:
        return np.arange(len(x))
    column, row = (((v - v.min()) * ((_CELLS - 1) / (np.ptp(v) or 1))).astype(np.intp) for v in (x, y))
    occupant = np.full(_CELLS * _CELLS, -1)
    occupant[column * _CELLS + row] = np.arange(len(x))
    return occupant[occupant >= 0]


def lowess(x: Array, y: Array, repeats: Array) -> tuple[Array, Array]:
    """Cleveland's local lines through the nearest two thirds of the points, with tricube weights.

    There are no robustness steps, as in R's panels for a GLM. Beyond `MANY` points, runs of neighbours are averaged.
    """
    order = np.argsort(x)
    x, y, repeats = x[order], y[order], repeats[order]
    places = np.unique(x)
    if len(places) > 200:
        places = np.union1d(places[np.linspace(0, len(places) - 1, 100).astype(int)], np.linspace(x[0], x[-1], 100))
    if len(x) > MANY:
        by_rank, by_value = np.linspace(0, len(x), 1000, False).astype(int), np.searchsorted(x, places)
        starts = np.union1d(by_rank, by_value)
        totals = np.add.reduceat(repeats, starts)
        x, y = (np.add.reduceat(values * repeats, starts) / totals for values in (x, y))
        repeats = totals
    wanted = min(max(int(_SPAN * repeats.sum() + 1e-7), 2), repeats.sum())
    return places, np.array([_local_line(x - place, y, repeats, wanted) for place in places])


def _local_line(gaps: Array, y: Array, repeats: Array, wanted: float) -> float:
    distances = np.abs(gaps)
    order = np.argsort(distances, kind="stable")
    reach = distances[order[np.searchsorted(np.cumsum(repeats[order]), wanted)]]
    weights = repeats * (1 - np.minimum(distances / reach, 1) ** 3) ** 3 if reach else np.zeros(len(y))
    if not weights.any():
        weights = repeats * (distances <= reach)
    weights = weights / weights.sum()
    centre, level = weights @ gaps, weights @ y
    spread = weights @ (gaps - centre) ** 2
    if np.sqrt(spread) <= 0.001 * np.ptp(gaps):
        return level
    return level - centre * (weights @ ((gaps - centre) * y)) / spread


def plotted_ranks(count: int) -> Array:
    """The ranks, from 0, that a Q-Q plot shows: all of both tails, and enough of the middle to look continuous."""
    if count <= MANY:
        return np.arange(count)
    tail = np.union1d(np.arange(500), np.geomspace(500, count / 2, 1000).astype(int))
    return np.union1d(tail, count - 1 - tail)


def rank_probabilities(ranks: Array, count: int) -> Array:
    """R's ``ppoints``."""
    shift = 3 / 8 if count <= 10 else 0.5
    return (ranks + 1 - shift) / (count + 1 - 2 * shift)
