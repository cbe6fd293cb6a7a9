"""Finds the highest proper maximum of a Laplace approximation.

Where a row's log-likelihood is not concave, as under zero inflation, a level's mode can flatten out. The approximation
then rises without limit, though the likelihood does not. The search keeps its steps short so as not to jump to such a
spike, and gives up a start that leads to one.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.control import Control
from rglm.engine.mixed.laplace_native import NativeSurface
from rglm.engine.mixed.laplace_surface import FAILED, LaplaceSurface
from rglm.engine.mixed.optimiser import Evaluation, Optimum, minimise
from rglm.errors import FitError

Surface = LaplaceSurface | NativeSurface

# The standard deviations that a search starts from, in natural units. The others are tried if the first ends in doubt.
FIRST_SPREAD, LARGE_SPREAD, SMALL_SPREAD = 0.7, 3.0, 0.1
# With more levels than this in every term, the likelihood is taken to have one maximum in the variances.
MANY_LEVELS = 100
# A spike, by how many times the data have multiplied the variance of some effect. Elsewhere they reduce it.
SPIKE = 10.0
LONGEST_STEP = 3.0  # in the linear predictors


class Leash:
    """A surface that refuses points far from its best so far, and all points once that is on a spike."""

    def __init__(self, surface: Surface, metric: Array, near: Evaluation | None = None) -> None:
        self._surface, self._metric = surface, metric
        self._best, self._origin, self._centre = math.inf, np.zeros(0), np.zeros(0)
        self.on_spike = False
        surface.restart(near and near._replace(value=math.inf))

    def _length(self, step: Array) -> float:
        return math.sqrt(abs(step @ self._metric @ step))

    def __call__(self, coefficients: Array, roots: list[Array]) -> Evaluation:
        if self._best == math.inf:
            self._origin = self._centre = coefficients
        # Steps may grow with the way that they have come, since a limit or a badly scaled start can be far off.
        reach = LONGEST_STEP + self._length(self._centre - self._origin)
        if self.on_spike or self._length(coefficients - self._centre) > reach:
            return FAILED
        found = self._surface(coefficients, roots)
        if found.value < self._best:
            self._best, self._centre, self.on_spike = found.value, coefficients, found.state.widest > SPIKE
        return found


@dataclass
class LaplaceSearch:
    """``metric`` measures a change of the coefficients in the predictors' own units."""

    surface: Surface
    bases: Sequence[Array]
    metric: Array
    near: Evaluation | None = None  # whose modes to start from, since modes of 0 may lie beyond an edge

    def _descend(self, start: Array, roots: Sequence[Array], control: Control) -> Optimum:
        # Under a link with an edge, wide random effects can push the modes over it.
        for shrinking in (1, 0.1, 0.01, 0):
            leash = Leash(self.surface, self.metric, self.near)
            found = minimise(leash, start, [shrinking * root for root in roots], self.bases, control)
            if math.isfinite(found.evaluation.value):
                break
        return found._replace(converged=found.converged and not leash.on_spike)

    def run(self, start: Array, hints: Sequence[Array] | None, control: Control) -> Optimum:
        roots = [FIRST_SPREAD * basis for basis in self.bases]
        if hints is not None and [root.shape for root in hints] == [root.shape for root in roots]:
            roots = [old if old.diagonal().all() else new for old, new in zip(hints, roots, strict=True)]
        best = self._descend(start, roots, control)
        if not math.isfinite(best.evaluation.value):
            raise FitError("the likelihood is not finite at the starting values. Check the offsets and the link")
        for spread in (LARGE_SPREAD, SMALL_SPREAD, 0.0) if self.bases else ():
            if not best.converged or self._may_gain(best, start, spread):
                rival = self._descend(start, [spread * basis for basis in self.bases], control.quiet())
                best = rival if _is_better(rival, best) else best
        return best

    def _may_gain(self, best: Optimum, start: Array, spread: float) -> bool:
        """A singular fit may hide a maximum further in, and any fit one without random effects."""
        if all(term.levels > MANY_LEVELS for term in self.surface.effects.terms) or spread == SMALL_SPREAD:
            return False
        if spread == LARGE_SPREAD:
            return not all(root.any(axis=0).all() for root in best.roots)
        zeros = [0 * basis for basis in self.bases]
        return any(root.any() for root in best.roots) and self.surface(start, zeros).value < best.evaluation.value + 1


def _is_better(rival: Optimum, best: Optimum) -> bool:
    if not math.isfinite(rival.evaluation.value):
        return False
    if rival.converged == best.converged:
        return rival.evaluation.value < best.evaluation.value - 1e-7
    settled, unsettled = (rival, best) if rival.converged else (best, rival)
    outdone = unsettled.evaluation.value < settled.evaluation.value - 1e-7 and unsettled.evaluation.state.widest < 2
    return rival.converged != outdone
