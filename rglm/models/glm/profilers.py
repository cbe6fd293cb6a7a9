"""The profiles of a GLM, with and without Firth's penalty."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.control import Control
from rglm.engine.firth import FirthProblem
from rglm.engine.irls.estimate import first_step
from rglm.engine.likelihoods import GlmLikelihood
from rglm.engine.newton import Optimum, Search, repaired_factor
from rglm.engine.passes import run_pass
from rglm.engine.rows import Chunk
from rglm.engine.separation import SUSPICIOUS_DRIFT, can_separate, infinite_signs
from rglm.engine.space import working_space
from rglm.engine.sums import Sums
from rglm.errors import FitError
from rglm.inference.intervals.profilers import Point, Profiler, by_whole_refit
from rglm.models.glm.problems import reachable_edges

if TYPE_CHECKING:
    from rglm.models.glm.result import GlmFit

_CONTROL = Control(epsilon=1e-6, maxit=200)

# A variance this many times what the design alone gives may be that of an infinite estimate.
_SUSPICIOUS_INFLATION = 1e3

# A mean this near an edge, as a share of the largest mean, may have stopped Newton's steps short of the optimum.
_NEAR_EDGE = 1e-3


class GlmProfiler(Profiler):
    """Newton steps on the whole design, within the directions that hold the coefficient. θ stays fixed, as in MASS."""

    interpolates = True

    def __init__(self, fit: GlmFit) -> None:
        super().__init__(fit)
        if not 0 < fit.dispersion < math.inf:
            raise FitError("The model fits perfectly, which leaves no dispersion to scale a profile by. Simplify it.")
        rows, family = fit._sample.rows.derive(Chunk.select, fit._fitted.kept), fit.family
        # In these coordinates a unit step changes the means by about one standard deviation of the response.
        self._space = space = working_space(rows, [first_step(rows, family)], [fit.nobs() * fit.dispersion])
        if not space.kept.all():
            raise FitError('The columns are too nearly dependent to profile. Drop one, or use method="wald".')
        self._search = Search(space.metric, _CONTROL, fit.dispersion, noise=1e-9 * fit.dispersion)
        self._likelihood = GlmLikelihood(family)
        self._edges = reachable_edges(family)
        if self._edges:
            self._most_leaps = 1  # the last resort is a fresh fit, which a nearer start would not help
        point = space.point(fit._fitted.coefficients)
        self.best = Point(fit._fitted.coefficients, 0.0, (point, self._evaluate(point).information))
        plain = space.covariance(repaired_factor(space.metric, space.metric).inverse()).diagonal() / fit.nobs()
        suspicious = fit._estimate.review.drift > SUSPICIOUS_DRIFT or np.any(
            self.errors**2 > _SUSPICIOUS_INFLATION * plain
        )
        if suspicious and can_separate(family):
            self.runaway = np.nan_to_num(infinite_signs(rows, family))
            self.undetermined = self.runaway != 0

    def _evaluate(self, point: Array) -> Sums:
        return self._space.rows.total(run_pass, self._likelihood, point)

    def _held(self, column: int, value: float, near: Point) -> Point | None:
        found = None if near.on_boundary else self._by_newton(column, value, near)
        if not self._edges or (found is not None and not self._is_near_edge(found.state[0])):
            return found
        # Newton's steps stop where they meet an edge, but the fitter goes on along it.
        found = by_whole_refit(self.fit._comparison.base, column, value, self.fit.dispersion)
        if found is None or np.isnan(found.coefficients).any():
            return None
        return found._replace(state=(self._space.point(found.coefficients), near.state[1]))

    def _is_near_edge(self, point: Array) -> bool:
        review = self._space.rows.total(run_pass, self._likelihood, point, 0, True, point).review
        assert review is not None
        gaps = np.subtract.outer([review.lowest_mean, review.highest_mean], self._edges)
        return bool(np.abs(gaps).min() < _NEAR_EDGE * review.highest_mean)

    def _by_newton(self, column: int, value: float, near: Point) -> Point | None:
        space, (point, information) = self._space, near.state
        row = np.eye(1, len(point), column)[0] if space.transform is None else space.transform[column]
        directions = space.directions_holding([column])
        # First start where the quadratic approximation puts the optimum, then by the least change of the predictors.
        optima = []
        for curvature in (information, space.metric):
            response = repaired_factor(curvature, space.metric).solve(row)
            move = response * (value - row @ point) / (row @ response)
            optimum = self._search.maximise(self._evaluate, point + move, directions=directions)
            if optimum.converged:
                optima.append(optimum)
                if move @ space.metric @ move < 1:
                    break
        if not optima:
            return None
        optimum = max(optima, key=lambda found: found.sums.value)
        fall = (-2 * optimum.sums.value - self.fit.deviance()) / self.fit.dispersion
        return Point(space.coefficients(optimum.point).copy(), fall, (optimum.point, optimum.sums.information))


class PenalisedProfiler(Profiler):
    """The likelihood with Firth's penalty, which is that of the whole model throughout."""

    def __init__(self, fit: GlmFit, problem: FirthProblem, optimum: Optimum) -> None:
        super().__init__(fit)
        self._problem = problem
        self.best = Point(self._problem.space.coefficients(optimum.point)[: fit.rank], 0.0, optimum)

    def _held(self, column: int, value: float, near: Point) -> Point | None:
        held = self._problem.restricted(near.state, [column], np.array([value]))
        if not held.converged:
            return None
        coefficients = self._problem.space.coefficients(held.point)[: self.fit.rank].copy()
        return Point(coefficients, 2 * (self.best.state.sums.value - held.sums.value), held)
