"""The Laplace approximation on the modes that a fit found.

Under zero inflation a level's effects can have two modes, one for each part that could explain its zeros. A search
from 0 may reach the other one, so whatever follows a fit must start from the fit's own.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.mixed.laplace import LaplaceProblem
from rglm.engine.mixed.laplace_effects import Effects, Loadings
from rglm.engine.mixed.laplace_likelihoods import ObservedRows
from rglm.engine.mixed.laplace_search import Surface
from rglm.engine.mixed.laplace_surface import LaplaceSurface, Modes

P = TypeVar("P", bound="ResumableLaplace")


class _ResumedSurface(LaplaceSurface):
    def __init__(self, rows: ObservedRows, effects: Effects, modes: Sequence[Array]) -> None:
        super().__init__(rows, effects)
        self._known = modes

    def _first_guess(self, fixed: list[Array], loadings: Loadings) -> Modes:
        usual = super()._first_guess(fixed, loadings)
        if self._anchor is not None:
            return usual
        spherical = [own @ np.linalg.pinv(root).T for own, root in zip(self._known, loadings.roots, strict=True)]
        known = self._at(fixed, loadings, spherical)
        # A profile may hold a parameter far from the fit, where its modes are no guide.
        return usual if usual.value > known.value or np.isnan(known.value) else known


class ResumableLaplace(LaplaceProblem):
    _modes: Sequence[Array] | None = None

    def from_modes(self: P, modes: Sequence[Array]) -> P:
        resumed = copy.copy(self)
        resumed._modes = modes
        return resumed

    def _surface(self, rows: ObservedRows) -> Surface:
        return super()._surface(rows) if self._modes is None else _ResumedSurface(rows, self._effects, self._modes)
