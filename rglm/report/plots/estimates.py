"""Estimates and predictions with their intervals, and observed counts beside expected ones."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from rglm.report.plots.canvas import (
    BLUE,
    GREY,
    GUIDE,
    LITERAL,
    MARKERS,
    RED,
    canvas,
    colour,
    dodges,
    label,
    legend,
    name_ticks,
    shown,
)
from rglm.report.plots.clouds import Array

_MOST_NAMED_LEVELS = 50


def plot_coefficients(
    tables: Sequence[pd.DataFrame], names: Sequence[str], x_name: str, *, ratios: bool = False, ax: Any = None
) -> Any:
    """A row for each term. Each table has ``estimate``, ``lower`` and ``upper``, on the same index of terms."""
    terms, handles = tables[0].index, []
    height = min(1.2 + len(terms) * (0.2 + 0.1 * len(tables)), 40)
    figure, (ax,) = canvas(ax, size=(6.0 + 1.2 * (len(tables) > 1), height))
    places = np.arange(len(terms)) + dodges(len(tables), 0.7)[:, None]
    for number, (table, rows) in enumerate(zip(tables, places, strict=True)):
        ends = table[["lower", "upper"]].to_numpy().ravel()
        is_near = np.abs(np.log10(np.maximum(ends, 1e-300)) if ratios else ends) < (50 if ratios else np.inf)
        ax.update_datalim(np.column_stack([ends, rows.repeat(2)])[is_near])
        handles += ax.plot(table["estimate"], rows, MARKERS[number % len(MARKERS)], color=colour(number), markersize=5)
    ax.axvline(int(ratios), **GUIDE)
    if ratios:
        _ratio_scale(ax)
    # An interval without an end runs to the edge. Left out, it would make the estimate look exact.
    edges = ax.set_xlim(ax.get_xlim())
    for number, (table, rows) in enumerate(zip(tables, places, strict=True)):
        ax.hlines(rows, table["lower"].clip(*edges), table["upper"].clip(*edges), color=colour(number), linewidth=1.5)
    step = len(terms) // 200 + 1
    name_ticks(ax.yaxis, np.arange(len(terms))[::step], terms[::step])
    ax.set_ylim(len(terms) - 0.5, -0.5)
    label(ax, x_name, "")
    if len(tables) > 1:
        legend(ax, handles, names)
    return figure


def plot_caterpillar(panels: Sequence[tuple[str, str, pd.DataFrame]], x_name: str, *, ax: Any = None) -> Any:
    """A panel is a title, its factor's name, and a table of ``level``, ``estimate`` and the two ``conf_`` limits."""
    named = min(max(len(table) for _, _, table in panels), _MOST_NAMED_LEVELS)
    figure, axes = canvas(ax, len(panels), (4.2, max(1.2 + 0.15 * named, 2.6)), across=2 if len(panels) == 4 else 3)
    for panel, (title, factor, table) in zip(axes, panels, strict=True):
        rows, is_named = np.arange(len(table)), len(table) <= _MOST_NAMED_LEVELS
        style = {"color": BLUE, "rasterized": len(table) > 2000}
        panel.hlines(rows, table["conf_low"], table["conf_high"], linewidth=1, alpha=1 if is_named else 0.3, **style)
        panel.plot(table["estimate"].to_numpy(), rows, "o", markersize=4 if is_named else 1.5, **style)
        panel.axvline(0, **GUIDE)
        if is_named:
            name_ticks(panel.yaxis, rows, list(table["level"]), fontsize="small")
        label(panel, x_name, factor if is_named else f"{factor}, by rank", title)
    return figure


def _ratio_scale(ax: Any) -> None:
    """A log scale, with plain numbers at about five ticks however narrow it is."""
    from matplotlib import ticker

    ax.set_xscale("log")
    decades = np.ptp(np.log10(ax.get_xlim()))
    wide = ticker.LogLocator(subs=(1, 2, 5) if decades < 3 else (1,))
    locator = ticker.MaxNLocator(6, steps=[1, 2, 5, 10]) if decades < 0.7 else wide
    ax.xaxis.set(major_locator=locator, major_formatter="{x:g}", minor_locator=ticker.NullLocator())


def plot_effect(
    x: Any,
    curves: Sequence[tuple[Any, pd.DataFrame]],
    names: tuple[str, str, str],
    note: str,
    *,
    discrete: bool,
    ax: Any = None,
) -> Any:
    """Each curve is a name and a table of ``fit``, ``lwr`` and ``upr`` along x. ``names`` are of x, y and the key."""
    figure, (ax,) = canvas(ax)
    handles = []
    for number, ((_, table), shift) in enumerate(zip(curves, dodges(len(curves), 0.5), strict=True)):
        fit, lower, upper = (table[column].to_numpy() for column in ("fit", "lwr", "upr"))
        if discrete:
            places = np.arange(len(x)) + shift
            ax.vlines(places, lower, upper, color=colour(number), linewidth=1.5)
            handles += ax.plot(places, fit, MARKERS[number % len(MARKERS)], color=colour(number))
        else:
            ax.fill_between(x, lower, upper, color=colour(number), alpha=0.18, linewidth=0)
            handles += ax.plot(x, fit, color=colour(number), linewidth=1.8)
    if discrete:
        is_crowded, step = sum(len(shown(level)) + 2 for level in x) > 60, len(x) // 40 + 1
        name_ticks(ax.xaxis, np.arange(len(x))[::step], x[::step], rotation=90 * is_crowded)
        ax.set_xlim(-0.5, len(x) - 0.5)
    label(ax, *names[:2])
    ax.set_title(shown(note, 80), loc="left", fontsize="small", color=GREY, **LITERAL)
    if names[2]:
        legend(ax, handles, [name for name, _ in curves], names[2])
    return figure


def plot_rootogram(observed: Array, expected: Array, style: str, x_name: str, *, ax: Any = None) -> Any:
    """The frequencies of the counts 0, 1, 2 and so on, on the scale of their square roots."""
    figure, (ax,) = canvas(ax)
    counts, observed, expected = np.arange(len(observed)), np.sqrt(observed), np.sqrt(expected)
    bottom = expected - observed if style == "hanging" else np.zeros(len(counts))
    height = expected - observed if style == "suspended" else observed
    ax.use_sticky_edges = style == "standing"
    ax.bar(counts, height, 0.85, bottom, color=BLUE, alpha=0.45, linewidth=0)
    ax.plot(counts, expected, "o-", color=RED, linewidth=1.4, markersize=4 if len(counts) <= 50 else 0)
    ax.axhline(0, color=GREY, linewidth=1)
    ax.xaxis.get_major_locator().set_params(integer=True)
    label(ax, x_name, "√Frequency")
    return figure
