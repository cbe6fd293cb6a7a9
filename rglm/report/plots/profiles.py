"""Profiles of the likelihood."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from rglm.errors import RglmError
from rglm.report.plots.canvas import BLUE, GUIDE, canvas, label

_MOST_PANELS = 36


def plot_profile(profile: Any, *, which: str | Sequence[str] | None = None, ax: Any = None) -> Any:
    """A panel for each coefficient, or for those that ``which`` names, with the profile's tangent at the estimate.

    ``profile`` iterates over names, and its ``curve(name)`` is a Series of signed roots on the coefficient's values.
    """
    names = list(profile) if which is None else [which] if isinstance(which, str) else list(which)
    if unknown := [name for name in names if name not in profile]:
        raise RglmError(f"There is no profile of {unknown[0]!r}. Give names from {', '.join(list(profile)[:10])}.")
    if not 1 <= len(names) <= _MOST_PANELS:
        raise RglmError(f"There is room for 1 to {_MOST_PANELS} profiles, not {len(names)}. Name some with which=.")
    figure, axes = canvas(ax, len(names), (3.2, 2.7), across=2 if len(names) == 4 else 3 if len(names) <= 12 else 6)
    from scipy.interpolate import PchipInterpolator

    for name, panel in zip(names, axes, strict=True):
        curve = profile.curve(name).dropna()
        values, first = np.unique(curve.index.to_numpy(float), return_index=True)
        roots = curve.to_numpy(float)[first]
        panel.plot(values, roots, "o", color=BLUE, markersize=3.5)
        if len(values) > 1:
            smooth, grid = PchipInterpolator(values, roots), np.union1d(np.linspace(values[0], values[-1], 200), values)
            panel.plot(grid, smooth(grid), color=BLUE, linewidth=1.4)
            estimate = values[np.abs(roots).argmin()]
            panel.axline((estimate, 0), slope=float(smooth(estimate, 1)), **GUIDE)
        panel.axhline(0, **GUIDE)
        label(panel, name, str(curve.name))
    return figure
