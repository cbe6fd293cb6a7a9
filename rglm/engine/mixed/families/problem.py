"""The optimum of a glmmTMB model with random effects."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.control import Control
from rglm.engine.mixed.families.fitting import FixedEffectsSearch
from rglm.engine.mixed.families.likelihood import TmbLikelihood
from rglm.engine.mixed.families.sensitivity import SensitiveLaplace, Sensitivity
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

    def _starting_at(self, point: Array, control: Control) -> SensitiveLaplace:
        start = self._search.space.coefficients(point)
        return SensitiveLaplace(self._chunk, self._terms, control, self._likelihood, expected=False, start=start)

    def _on_kept_columns(self, estimate: MixedEstimate) -> MixedEstimate:
        return replace(estimate, kept=estimate.kept[self._kept])

    def _on_all_columns(self, estimate: MixedEstimate) -> MixedEstimate:
        kept = self._kept.copy()
        kept[kept] = estimate.kept
        return replace(estimate, kept=kept)

    def fit(self, near: MixedEstimate | None = None) -> MixedEstimate:
        is_usable = near is not None and np.array_equal(near.kept, self._kept) and not near.undetermined.any()
        best = self._laplace.fit(self._on_kept_columns(near) if near is not None and is_usable else None)
        for start in self._rival_starts(best):
            with suppress(FitError):
                rival = self._starting_at(start, self._control.quiet()).fit()
                # A search that does not end has met a pole of the approximation, where a mode's curvature vanishes.
                if rival.converged and (not best.converged or rival.log_likelihood > best.log_likelihood + 1e-6):
                    best = rival
        return self._on_all_columns(best)

    def _rival_starts(self, best: MixedEstimate) -> Iterable[Array]:
        search, space = self._search, self._search.space
        if not best.kept.all():
            return
        point, covariance = space.point(best.parameters), space.point(space.point(best.covariance).T)
        yield from search.dispersion_starts(point, covariance)
        if not search.is_mixture or (best.converged and not search.may_be_multimodal(covariance)):
            return
        effects = np.zeros(self._chunk.n_rows)
        for term, modes in zip(self._terms, best.modes, strict=True):
            effects += 0.0 if term.predictor else np.einsum("ij,ij->i", term.values, modes[term.codes])
        varies = any(term.predictor for term in self._terms)
        yield from search.rival_points(point, effects, zero_part_varies=varies)

    def holding(self, parameter: Parameter, value: float, near: MixedEstimate) -> MixedEstimate:
        laplace = self._laplace.from_modes(near.modes)
        return self._on_all_columns(laplace.holding(parameter, value, self._on_kept_columns(near)))

    def conditional_covariances(self, estimate: MixedEstimate) -> list[Array]:
        return self._laplace.from_modes(estimate.modes).conditional_covariances(self._on_kept_columns(estimate))

    def sensitivity(self, estimate: MixedEstimate) -> Sensitivity:
        return self._laplace.from_modes(estimate.modes).sensitivity(self._on_kept_columns(estimate))
