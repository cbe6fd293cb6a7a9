"""The best fit with one coefficient held at a value, for each kind of model."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.control import Control
from rglm.engine.firth import FirthProblem
from rglm.engine.irls import first_step
from rglm.engine.likelihoods import GlmLikelihood
from rglm.engine.newton import Search, repaired_factor
from rglm.engine.passes import predictors, run_pass
from rglm.engine.rows import Chunk
from rglm.engine.separation import SUSPICIOUS_DRIFT, can_separate, infinite_signs
from rglm.engine.space import working_space
from rglm.engine.sums import Sums
from rglm.errors import FitError, RglmError
from rglm.families import Family
from rglm.inference.protocol import TWO_PART_KINDS, kept_names
from rglm.inference.submodels import at_fixed_theta

_CONTROL = Control(epsilon=1e-6, maxit=200)
# A variance this many times what the design alone gives may be that of an infinite estimate.
_SUSPICIOUS_INFLATION = 1e3
# A mean this near an edge, as a share of the largest mean, may have stopped Newton's steps short of the optimum.
_NEAR_EDGE = 1e-3


class Point(NamedTuple):
    """A point of a profile. ``fall`` is the rise of the scaled deviance, and ``state`` helps the next refit."""

    coefficients: Array
    fall: float
    state: Any = None
    on_boundary: bool = False


class Profiler(ABC):
    """Columns are counted among the kept ones.

    Attributes
    ----------
    best
        The top of every profile.
    runaway
        For each coefficient, the sign of its estimate if that is known to be infinite, and else 0.
    undetermined
        A mask of the coefficients whose standard errors mean nothing.
    """

    best: Point
    _most_leaps = 12

    def __init__(self, fit: Any) -> None:
        self.fit = fit
        self.names = kept_names(fit)
        self.errors = np.sqrt(fit._covariance.diagonal())
        self.runaway = np.zeros(fit.rank)
        self.undetermined = np.zeros(fit.rank, dtype=bool)

    @abstractmethod
    def _held(self, column: int, value: float, near: Point) -> Point | None:
        """The refit, or None if it does not converge."""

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


def _by_whole_refit(fit: Any, column: int, value: float, dispersion: float = 1.0) -> Point | None:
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


def _reachable_edges(family: Family) -> list[float]:
    """The ends of the range of the means at which an optimum can lie, as 1 under the binomial's log link."""
    ends = np.array(family.mean_range)
    with np.errstate(all="ignore"):
        return ends[np.isfinite(ends) & (np.abs(family.linkfun(ends)) < 1e15) & family.valid_response(ends)].tolist()


class GlmProfiler(Profiler):
    """Newton steps on the whole design, within the directions that hold the coefficient. θ stays fixed, as in MASS."""

    def __init__(self, fit: Any) -> None:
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
        self._edges = _reachable_edges(family)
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
        found = _by_whole_refit(at_fixed_theta(self.fit), column, value, self.fit.dispersion)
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

    def __init__(self, fit: Any) -> None:
        super().__init__(fit)
        if fit._kind == "logistf":
            self._problem, optimum = fit._solved.problem, fit._solved.optimum
        elif fit.family.canonical:
            self._problem = FirthProblem(fit._sample.rows, fit.family, fit._settings.control.quiet())
            optimum = self._problem.solve(fit._fitted.spread(fit._fitted.coefficients))
        else:
            raise RglmError(
                f"With the {fit.family.link} link, bias reduction maximises no likelihood, so there is none to "
                'profile. Use confint(method="wald").'
            )
        self.best = Point(self._problem.space.coefficients(optimum.point)[: fit.rank], 0.0, optimum)

    def _held(self, column: int, value: float, near: Point) -> Point | None:
        held = self._problem.restricted(near.state, [column], np.array([value]))
        if not held.converged:
            return None
        coefficients = self._problem.space.coefficients(held.point)[: self.fit.rank].copy()
        return Point(coefficients, 2 * (self.best.state.sums.value - held.sums.value), held)


class TwoPartProfiler(Profiler):
    """Whole refits with the held column in the offset, so that θ is estimated again."""

    def __init__(self, fit: Any) -> None:
        super().__init__(fit)
        self.best = Point(fit._fitted.coefficients, 0.0)
        self.undetermined = fit._estimate.undetermined[: fit.rank]

    def _held(self, column: int, value: float, near: Point) -> Point | None:
        return _by_whole_refit(self.fit, column, value)


def profiler_of(fit: Any) -> Profiler:
    if fit._kind in TWO_PART_KINDS:
        return TwoPartProfiler(fit)
    return PenalisedProfiler(fit) if fit._kind in ("firth", "logistf") else GlmProfiler(fit)
