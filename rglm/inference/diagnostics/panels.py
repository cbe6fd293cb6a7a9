"""The numbers behind ``plot(fit)``."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from rglm.engine.blocks import Array
from rglm.errors import RglmError, warn
from rglm.formula.labels import listing
from rglm.inference.checks import read_count
from rglm.inference.diagnostics.influence import Influence, is_used
from rglm.inference.diagnostics.simulation import qresiduals
from rglm.inference.protocol import Fit
from rglm.report.plots import Panels, canvas


class _Diagnostics:
    """The rows of nonzero weight, and the panels that every model has."""

    def __init__(self, fit: Fit, id_n: int) -> None:
        self.fit, whole = fit, fit._sample.chunk
        self.used = slice(None) if whole.weights is None else np.flatnonzero(is_used(whole))
        self.chunk = whole.take(self.used)
        self.panels = Panels(fit._sample.frame.index[self.used], self.chunk.filled(self.chunk.freq), id_n)

    @cached_property
    def pearson(self) -> Array:
        return self.fit._fitted.residuals(self.chunk, "pearson")


class _ResidualDiagnostics(_Diagnostics):
    def draw(self, number: int, ax: Any) -> None:
        if number == 2:
            padded = qresiduals(self.fit, seed=0).to_numpy()
            complete = self.fit._sample.frame.rows.complete
            residuals = padded[complete] if len(padded) > self.fit._sample.chunk.n_rows else padded
            self.panels.quantiles(ax, residuals[self.used], "Randomised quantile resid.", half=False)
        elif number == 1:
            self.panels.residuals(ax, self.fit._fitted.mean(self.chunk), self.pearson, "Fitted values")
        else:
            means = self.fit._fitted.mean(self.chunk)
            self.panels.scale_location(ax, means, self.pearson, "Fitted values", "Pearson resid.")


class LeverageDiagnostics(_Diagnostics):
    @cached_property
    def influence(self) -> Influence:
        return Influence.of(self.fit, "plot")

    @cached_property
    def leverages(self) -> Array:
        """NaN for a leverage of 1, which leaves no residual to standardise."""
        values = self.influence.hat(self.chunk)
        if (full := values >= 1).any():
            warn(f"Rows with a leverage of 1 are not plotted: {listing(map(str, self.panels.names[full]))}.")
        return np.where(full, np.nan, values)

    def standardised(self, type: str) -> Array:
        return np.where(np.isnan(self.leverages), np.nan, self.influence.rstandard(self.chunk, type))

    @cached_property
    def distances(self) -> Array:
        return np.where(np.isnan(self.leverages), np.nan, self.influence.cooks_distance(self.chunk))

    def draw(self, number: int, ax: Any) -> None:
        panels, fit = self.panels, self.fit
        if number == 1:
            panels.residuals(ax, self.influence.fitted.eta(self.chunk), self.pearson, "Predicted values")
        elif number == 2:
            panels.quantiles(ax, self.standardised("deviance"), "Std. Deviance resid.", half=True)
        elif number == 3:
            eta = self.influence.fitted.eta(self.chunk)
            panels.scale_location(ax, eta, self.standardised("pearson"), "Predicted values", "Std. Pearson resid.")
        elif number == 4:
            panels.cooks_distances(ax, self.distances)
        elif number == 6:
            panels.cooks_leverages(ax, self.leverages, self.distances, max(fit.rank, 1))
        elif np.ptp(self.leverages) <= 1e-10 * self.leverages.mean() and (levels := fit._sample.blueprint.levels):
            panels.factor_levels(ax, self._cells(levels), self.standardised("pearson"), *next(iter(levels.items())))
        else:
            panels.leverages(ax, self.leverages, self.standardised("pearson"), self.distances, max(fit.rank, 1))

    def _cells(self, levels: dict[str, list[str]]) -> Array:
        """A place for each combination of levels. Each factor divides the room of a level of the one before."""
        frame = self.fit._sample.frame
        cells, *others = (frame.blueprint.codings[text].conform(frame.values[text], text)[self.used] for text in levels)
        cells, room = cells + 0.5, 0.8
        for codes, own in zip(others, list(levels.values())[1:], strict=True):
            room /= len(own)
            cells += room * (codes - (len(own) - 1) / 2)
        return cells


def _read_which(which: Any, fit: Fit) -> list[int]:
    is_glm = fit._hat is not None
    if which is None:
        return [1, 2, 3, 5] if is_glm else [1, 2, 3]
    chosen = list(which) if np.ndim(which) else [which]
    if not chosen or any(isinstance(number, bool) or number not in range(1, 7) for number in chosen):
        raise RglmError(f"which takes numbers from 1 to 6, not {which!r}.")
    if not is_glm and max(chosen) > 3:
        raise RglmError(
            f"Panels 4 to 6 rest on the hat matrix of a GLM, and {fit._name} has none. "
            "Use which=[1, 2, 3], rootogram() or loo_coef()."
        )
    return chosen


def plot_diagnostics(
    fit: Fit, which: Any, id_n: int, ax: Any, with_leverages: type[LeverageDiagnostics] = LeverageDiagnostics
) -> Any:
    chosen = _read_which(which, fit)
    id_n = read_count(id_n, "id_n", 0, 1000)
    diagnostics = (with_leverages if fit._hat is not None else _ResidualDiagnostics)(fit, id_n)
    size = (6.0, 4.2) if len(chosen) == 1 else (4.4, 3.4)
    figure, axes = canvas(ax, len(chosen), size, across=3 if len(chosen) % 3 == 0 else 2)
    for number, panel in zip(chosen, axes, strict=True):
        diagnostics.draw(number, panel)
    return figure
