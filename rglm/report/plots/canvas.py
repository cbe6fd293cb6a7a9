"""Figures, colours and text. pyplot is never imported, so nothing here touches its state."""

from __future__ import annotations

import io
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from rglm.errors import RglmError, import_extra
from rglm.report.grid import visible

# Okabe and Ito's colours, which stay distinct for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7F7F7F")
BLUE, RED, GREY = COLOURS[0], COLOURS[1], COLOURS[-1]
MARKERS = "osD^v"
GUIDE: dict[str, Any] = {"color": GREY, "linestyle": ":", "linewidth": 1}
# Names from the data are neither mathtext nor TeX.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def canvas(ax: Any, count: int = 1, size: tuple[float, float] = (6.0, 4.2), across: int = 2) -> tuple[Any, list[Any]]:
    """A figure and ``count`` axes: the caller's, or new ones of this size each."""
    figures = import_extra("matplotlib.figure", "plot", "Plotting")
    if ax is not None:
        axes = list(np.ravel(ax))
        if len(axes) != count or not all(isinstance(one, figures.Axes) for one in axes):
            raise RglmError(f"ax must be {count} matplotlib Axes, one for each panel, as plt.subplots() gives them.")
        figure = axes[0].figure
        return getattr(figure, "figure", figure), axes
    columns = min(count, across)
    rows = math.ceil(count / columns)
    figure = figures.Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    # A notebook shows a bare Figure as a picture only once pyplot has been used.
    figure._repr_png_ = partial(_png, figure)
    axes = [figure.add_subplot(rows, columns, number + 1) for number in range(count)]
    for one in axes:
        one.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _png(figure: Any) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()


def shown(name: Any, width: int = 45) -> str:
    """A name on one line, without its middle if it would crowd out the picture."""
    text = visible(str(name))
    return text if len(text) <= width else f"{text[: width // 2]}…{text[-(width // 2) :]}"


def label(ax: Any, x: str, y: str, title: str = "") -> None:
    ax.set_xlabel(shown(x, 70), **LITERAL)
    ax.set_ylabel(shown(y, 50), **LITERAL)
    if title:
        ax.set_title(shown(title, 70), fontsize="medium", **LITERAL)


def name_ticks(axis: Any, positions: Any, names: Sequence[Any], **style: Any) -> None:
    axis.set_ticks(positions, [shown(name) for name in names], **LITERAL, **style)


def legend(ax: Any, handles: Sequence[Any], names: Sequence[Any], title: str = "") -> None:
    """A key beside the axes. The names are set afterwards, as matplotlib skips one that begins with an underscore."""
    key = ax.legend(handles, ["name"] * len(handles), frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    key.set_title(shown(title, 25))
    key.get_title().set(**LITERAL)
    for text, name in zip(key.get_texts(), names, strict=True):
        text.set(text=shown(name, 25), **LITERAL)


def colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def dodges(count: int, room: float) -> Any:
    """Shifts that set ``count`` series side by side around each position."""
    return (np.arange(count) - (count - 1) / 2) * room / count
