"""The optimum of a glmmTMB model with random effects."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.control import Control
from rglm.engine.mixed.families.fitting import FixedEffectsSearch
from rglm.engine.mixed.families.likelihood import TmbLikelihood
from rglm.engine.mixed.laplace import LaplaceProblem
from rglm.engine.mixed.terms import MixedEstimate, Parameter, RandomTerm
from rglm.engine.rows import Chunk
from rglm.errors import FitError


class TmbProblem:
    """The Laplace approximation, from the optimum without random effects and, if in doubt, from other starts."""

    def __init__(self, chunk: Chunk, terms: Sequence[RandomTerm], control: Control, likelihood: TmbLikelihood) -> None:
        self._terms, self._control, self._likelihood = list(terms), control, likelihood
        self._search = search = FixedEffectsSearch(chunk, likelihood, control.quiet())
        # Behind a hurdle, columns may be aliased that are not so on all the rows.
        self._kept, self._chunk = search.space.kept, chunk.select(search.space.kept)
        self._laplace = self._starting_at(search.moderated(search.optimum(guarded=False).point), control)

    def _starting_at(self, point: Array, control: Control) -> LaplaceProblem:
        start = self._search.space.coefficients(point)
        return LaplaceProblem(self._chunk, self._terms, control, self._likelihood, expected=False, start=start)

    def _on_kept_columns(self, estimate: MixedEstimate) -> MixedEstimate:
        return replace(estimate, kept=estimate.kept[self._kept])

    def _on_all_columns(self, estimate: MixedEstimate) -> MixedEstimate:
        kept = self._kept.copy()
        kept[kept] = estimate.kept
        return replace(estimate, kept=kept)

    def fit(self, near: MixedEstimate | None = None) -> MixedEstimate:
        is_usable = near is not None and np.array_equal(near.kept, self._kept) and not near.undetermined.any()
        best = self._laplace.fit(self._on_kept_columns(near) if near is not None and is_usable else None)
        search, space = self._search, self._search.space
        if not best.kept.all():
            return self._on_all_columns(best)
        covariance = space.point(space.point(best.covariance[: len(space.start), : len(space.start)]).T)
        for point in search.rival_points(space.point(best.parameters), covariance):
            try:
                rival = self._starting_at(point, self._control.quiet()).fit()
            except FitError:
                continue
            if search.is_higher(rival.log_likelihood, rival.converged, best.log_likelihood, best.converged):
                best = rival
        return self._on_all_columns(best)

    def holding(self, parameter: Parameter, value: float, near: MixedEstimate) -> MixedEstimate:
        return self._on_all_columns(self._laplace.holding(parameter, value, self._on_kept_columns(near)))

    def conditional_covariances(self, estimate: MixedEstimate) -> list[Array]:
        return self._laplace.conditional_covariances(self._on_kept_columns(estimate))
