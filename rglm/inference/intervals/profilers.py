"""The best fit with one coefficient held at a value."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.passes import predictors
from rglm.engine.rows import Chunk
from rglm.errors import FitError
from rglm.inference.protocol import Fit, kept_names


class Point(NamedTuple):
    """A point of a profile. ``fall`` is the rise of the scaled deviance, and ``state`` helps the next refit."""

    coefficients: Array
    fall: float
    state: Any = None
    on_boundary: bool = False


class Profiler:
    """Whole refits, in which every other parameter is estimated again. Columns are counted among the kept ones.

    Attributes
    ----------
    best
        The top of every profile.
    runaway
        For each coefficient, the sign of its estimate if that is known to be infinite, and else 0.
    undetermined
        A mask of the coefficients whose standard errors mean nothing.
    """

    # Whether R reads the limits off a spline, whose digits are then to be matched. A search is quicker and exact.
    interpolates = False
    _most_leaps = 12

    def __init__(self, fit: Fit, undetermined: Array | None = None) -> None:
        self.fit = fit
        self.names = kept_names(fit)
        self.errors = np.sqrt(fit._covariance.diagonal())
        self.best, self.runaway = Point(fit._fitted.coefficients, 0.0), np.zeros(fit.rank)
        self.undetermined = np.zeros(fit.rank, dtype=bool) if undetermined is None else undetermined

    def _held(self, column: int, value: float, near: Point) -> Point | None:
        """The refit, or None if it does not converge."""
        return by_whole_refit(self.fit, column, value)

    def scale(self, column: int) -> float:
        """The distance over which the signed root is expected to change by about 1."""
        if not self.undetermined[column]:
            return float(self.errors[column])
        return min(self.errors[column], max(abs(self.best.coefficients[column]), 1e-3) / 2.5)

    def at(self, column: int, value: float, near: Point) -> Point | None:
        """The profile at a value. Where one leap from ``near`` fails, it is approached in shorter ones."""
        targets = [value]
        for _ in range(self._most_leaps):
            point = self._held(column, targets[-1], near)
            if point is None:
                targets.append((targets[-1] + near.coefficients[column]) / 2)
                continue
            if point.fall < -1e-3:
                raise FitError(
                    f"Profiling {self.names[column]} found a better fit, so the model had not reached its optimum. "
                    'Fit it again with a smaller epsilon or a larger maxit in control=, or use method="wald".'
                )
            point.coefficients[column] = targets.pop()
            near = point._replace(fall=max(point.fall, 0.0))
            if not targets:
                return near
        return None


def _into_offset(chunk: Chunk, held: Array, free: Array) -> Chunk:
    return replace(chunk, offsets=tuple(predictors(chunk, held))).select(free)


def by_whole_refit(fit: Fit, column: int, value: float, dispersion: float = 1.0) -> Point | None:
    """The model's own fitter, with the held column in the offset."""
    is_held = np.arange(fit.rank) == column
    held, free = fit._fitted.spread(value * is_held), fit._fitted.spread(~is_held) > 0
    sample = fit._sample.with_columns(free)
    try:
        refit = fit._refit(sample.with_rows(fit._sample.rows.derive(_into_offset, held, free)))
    except FitError:
        return None
    if not refit.converged:
        return None
    coefficients = np.insert(refit._fitted.spread(refit._fitted.coefficients, np.nan), column, value)
    return Point(coefficients, (refit.deviance() - fit.deviance()) / dispersion, on_boundary=bool(refit._problems()))
