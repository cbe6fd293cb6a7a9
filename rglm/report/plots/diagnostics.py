"""The panels of R's ``plot(fit)``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rglm.report.plots import clouds
from rglm.report.plots.canvas import BLUE, GREY, GUIDE, LITERAL, RED, label, name_ticks, shown
from rglm.report.plots.clouds import Array

_COOK_LEVELS = (0.5, 1.0)


@dataclass(eq=False)
class Panels:
    """Draws numbers that have one value for each of these rows. A row whose value is not finite is left out.

    ``repeats`` says how many observations each row stands for, and ``id_n`` how many extreme rows get their name.
    """

    names: Any
    repeats: Array
    id_n: int

    def _name_extremes(self, ax: Any, x: Array, y: Array, size: Array, rows: Array | None = None) -> None:
        size = np.where(np.isfinite(x) & np.isfinite(y) & np.isfinite(size), np.abs(size), -1)
        count = min(self.id_n, int(np.count_nonzero(size >= 0)))
        (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
        chosen = np.argpartition(-size, count - 1)[:count] if count else np.zeros(0, int)
        placed: list[tuple[float, float]] = []
        for at in chosen[np.argsort(-y[chosen])]:
            side, across, height = -1 if 2 * x[at] > left + right else 1, x[at] / (right - left), y[at]
            # A name steps down from under those that are already there.
            for other_across, other_height in placed:
                if abs(across - other_across) < 0.25 and count <= 10:
                    height = min(height, other_height - 0.04 * (top - bottom))
            placed.append((across, height))
            style = {"ha": "right" if side < 0 else "left", "va": "center", "fontsize": "x-small", **LITERAL}
            name = shown(self.names[at if rows is None else rows[at]], 20)
            ax.annotate(name, (x[at], max(height, bottom)), (4 * side, 0), textcoords="offset points", **style)

    def _cloud(self, ax: Any, x: Array, y: Array, extremity: Array) -> None:
        usable = np.isfinite(x) & np.isfinite(y)
        own_x, own_y = x[usable], y[usable]
        drawn = clouds.distinguishable(own_x, own_y)
        _points(ax, own_x[drawn], own_y[drawn], len(own_x))
        if len(own_x):
            ax.plot(*clouds.lowess(own_x, own_y, self.repeats[usable]), color=RED, linewidth=1.4)
        self._name_extremes(ax, x, y, extremity)

    def residuals(self, ax: Any, x: Array, residuals: Array, x_name: str) -> None:
        self._cloud(ax, x, residuals, residuals)
        ax.axhline(0, **GUIDE)
        label(ax, x_name, "Pearson Residuals", "Residuals vs Fitted")

    def ranked(self, ax: Any, predictions: Array, residuals: Array) -> None:
        """Quantile residuals against the ranks of the predictions, with the quartiles of a standard normal."""
        _, places, counts = np.unique(predictions, return_inverse=True, return_counts=True)
        self._cloud(ax, (np.cumsum(counts) - counts / 2)[places] / len(places), residuals, residuals)
        for quartile in (-0.6745, 0, 0.6745):
            ax.axhline(quartile, **GUIDE)
        label(ax, "Rank of the population-level prediction", "Simulated quantile resid.", "Residuals vs Predicted")

    def quantiles(self, ax: Any, residuals: Array, name: str, *, half: bool) -> None:
        """A normal Q-Q plot, or a half-normal one of the sizes, with the line through the quartiles."""
        from scipy.special import ndtri

        def theoretical(probabilities: Array) -> Array:
            return ndtri((1 + probabilities) / 2 if half else probabilities)

        label(ax, "Theoretical Quantiles", f"|{name}|" if half else name, "Q-Q Residuals")
        values, usable = np.abs(residuals) if half else residuals, np.flatnonzero(np.isfinite(residuals))
        if not len(usable):
            return
        order = usable[np.argsort(values[usable])]
        ends = np.cumsum(self.repeats[order])
        count = int(ends[-1])

        def ranked(ranks: Array) -> Array:
            return order[np.searchsorted(ends, ranks, side="right")]

        ranks, quartiles = clouds.plotted_ranks(count), np.array([0.25, 0.75])
        x, rows = theoretical(clouds.rank_probabilities(ranks, count)), ranked(ranks)
        _points(ax, x, values[rows], count)
        between = quartiles * (count - 1)
        low, high = values[ranked(np.floor(between))], values[ranked(np.ceil(between))]
        ax.axline(*zip(theoretical(quartiles), low + between % 1 * (high - low), strict=True), **GUIDE)
        once = np.unique(rows, return_index=True)[1]
        self._name_extremes(ax, x[once], values[rows[once]], values[rows[once]], rows[once])

    def scale_location(self, ax: Any, x: Array, residuals: Array, x_name: str, name: str) -> None:
        self._cloud(ax, x, np.sqrt(np.abs(residuals)), residuals)
        ax.set_ylim(bottom=0)
        label(ax, x_name, f"√|{name}|", "Scale-Location")

    def cooks_distances(self, ax: Any, distances: Array) -> None:
        numbers = np.arange(1, len(distances) + 1)
        # Of lines closer together than a pixel, only the tallest can be seen.
        starts = np.arange(0, len(distances), len(distances) // clouds.MANY + 1)
        tallest = np.maximum.reduceat(np.where(np.isfinite(distances), distances, 0), starts)
        ax.vlines(numbers[starts], 0, tallest, color=BLUE, linewidth=1)
        ax.set_ylim(bottom=0)
        self._name_extremes(ax, numbers, distances, distances)
        label(ax, "Obs. number", "Cook's distance", "Cook's distance")

    def leverages(self, ax: Any, leverages: Array, residuals: Array, distances: Array, rank: int) -> None:
        self._cloud(ax, leverages, residuals, distances)
        ax.axhline(0, **GUIDE)
        (bottom, top), right = ax.get_ylim(), ax.get_xlim()[1]
        grid = np.linspace(0, min(right, 1), 201)[1:]
        if np.sqrt(_COOK_LEVELS[0] * rank * (1 - grid[-1]) / grid[-1]) < max(-bottom, top):
            bottom -= 0.08 * (top - bottom)  # An empty strip for the legend.
            ax.text(0.02, 0.02, "- - Cook's distance", color=GREY, fontsize="x-small", transform=ax.transAxes)
        ax.set(xlim=(0, right), ylim=(bottom, top))
        ax.locator_params("x", nbins=5)
        for level in _COOK_LEVELS:
            for side in (1, -1):
                contour = side * np.sqrt(level * rank * (1 - grid) / grid)
                ax.plot(grid, contour, color=GREY, linestyle="--", linewidth=0.8)
                if bottom < contour[-1] < top:
                    _margin_note(ax, f"{level:g}", grid[-1], contour[-1])
        label(ax, "Leverage", "Std. Pearson resid.", "Residuals vs Leverage")

    def factor_levels(self, ax: Any, cells: Array, residuals: Array, factor: str, levels: Sequence[str]) -> None:
        """Stands for `leverages` when they are all equal. The whole part of a cell is its level of ``factor``."""
        self._cloud(ax, cells, residuals, residuals)
        ax.axhline(0, **GUIDE)
        name_ticks(ax.xaxis, np.arange(len(levels)) + 0.5, levels)
        ax.set_xlim(0, len(levels))
        title = "Constant Leverage: Residuals vs Factor Levels"
        label(ax, f"Factor Level Combinations, by {factor}", "Std. Pearson resid.", title)

    def cooks_leverages(self, ax: Any, leverages: Array, distances: Array, rank: int) -> None:
        """Against h / (1 - h), so that rows with standardised residuals of one size lie on a line through 0."""
        from matplotlib.ticker import MaxNLocator

        odds = leverages / (1 - leverages)
        self._cloud(ax, odds, distances, distances)
        right, top = ax.get_xlim()[1], ax.get_ylim()[1]
        ticks = np.array(MaxNLocator(5).tick_values(0, right / (1 + right)))
        ticks = ticks[ticks < 1]
        ax.set_xticks(ticks / (1 - ticks), [f"{tick:.3g}" for tick in ticks])
        ax.set(xlim=(0, right), ylim=(0, top))
        with np.errstate(all="ignore"):
            sizes = np.sqrt(rank * distances / odds)
        largest = sizes[np.isfinite(sizes)].max(initial=0)
        for size in MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(0, largest)[1:] if largest else ():
            end = min(right, top * rank / size**2)
            ax.plot([0, end], [0, end * size**2 / rank], color=GREY, linestyle="--", linewidth=0.8)
            _margin_note(ax, f"{size:g}", end, end * size**2 / rank)
        label(ax, "Leverage h", "Cook's distance", "Cook's dist vs Leverage h / (1 − h)")


def _points(ax: Any, x: Array, y: Array, count: int) -> None:
    size = 4.5 if count <= 300 else 3 if count <= clouds.MANY else 2
    style = {"markersize": size, "markeredgewidth": 0, "alpha": 0.55, "rasterized": len(x) > clouds.MANY}
    ax.plot(x, y, "o", color=BLUE, **style)


def _margin_note(ax: Any, text: str, x: float, y: float) -> None:
    style = {"color": GREY, "fontsize": "x-small", "va": "top", "annotation_clip": False}
    ax.annotate(text, (x, y), (2, 0), textcoords="offset points", **style)
