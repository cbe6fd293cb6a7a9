"""Maximum likelihood for a count model, wherever the optimum lies: inside, at θ = ∞, on an edge or at infinity."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.control import Control
from rglm.engine.count_table import CountTable
from rglm.engine.counts import CountLikelihood
from rglm.engine.newton import Objective, Optimum, Search, repaired_factor
from rglm.engine.passes import run_pass
from rglm.engine.space import Space
from rglm.engine.sums import Sums

# In units of the mean positive count: past the first θ the Poisson limit is tried, and the second stands for it.
_LARGE_THETA, _LIMIT_THETA = 1e3, 1e9
_BARRIERS = (1e-2, 1e-4, 1e-6, 1e-8, 1e-10)


@dataclass(slots=True, eq=False)
class CountEstimate:
    """Vectors and matrices cover the kept columns of every predictor, and then log θ if it is estimated."""

    coefficients: Array
    kept: Array
    covariance: Array
    log_likelihood: float
    iterations: int
    converged: bool
    undetermined: Array  # a mask of the coefficients that are infinite, or that the data leave free
    poisson_limit: bool
    on_edge: bool  # some mean or probability is on the edge of what the link allows
    theta_information: float


@dataclass(slots=True, eq=False)
class Climb:
    optimum: Optimum
    poisson_limit: bool = False
    on_edge: bool = False

    @property
    def value(self) -> float:
        value = self.optimum.sums.value
        return value if math.isfinite(value) else -math.inf


class CountSearch:
    """Climbs one likelihood from any number of starting points."""

    def __init__(
        self, space: Space, likelihood: CountLikelihood, table: CountTable, observations: float, control: Control
    ) -> None:
        self.space, self.likelihood, self.table, self.observations = space, likelihood, table, observations
        log_factorials = table.log_factorials() if likelihood.has_counts else 0.0
        self.constant = -log_factorials
        if likelihood.has_counts and likelihood.theta is not None:
            self.constant += table.rising(likelihood.theta)
        # Terms as large as the log-factorials cancel in the sum.
        self.search = Search(space.metric, control, table.total / observations, noise=1e-14 * log_factorials)
        self.iterations = 0

    def objective(self, likelihood: CountLikelihood) -> Objective:
        rows, table, constant = self.space.rows, self.table, self.constant
        estimates_theta = likelihood.theta is None

        def evaluate(point: Array) -> Sums:
            if estimates_theta and abs(point[-1]) > 100:
                return Sums(math.nan)
            sums = rows.total(run_pass, likelihood, point)
            sums.value += constant
            if estimates_theta and likelihood.has_counts:
                theta = math.exp(point[-1])
                first, second = table.rising_slopes(theta)
                sums.value += table.rising(theta)
                sums.score[-1] += first
                sums.information[-1, -1] -= second
            return sums

        return evaluate

    def em(self, point: Array) -> Array:
        """EM steps, each with one Newton step on the expected complete-data likelihood, until they gain little."""
        control = replace(self.search.control, epsilon=1e-2, maxit=min(self.search.control.maxit, 200))
        barrier = _BARRIERS[0] if self.likelihood.has_edge else 0.0
        objective = self.objective(replace(self.likelihood, observed=False, barrier=barrier))
        optimum = replace(self.search, control=control).maximise(objective, point)
        self.iterations += optimum.iterations
        return optimum.point

    def climb(self, point: Array) -> Climb:
        if not self.likelihood.has_edge:
            return self._climb_to_limit(self.likelihood, point)
        # Newton's method stalls against an edge, so a fading barrier leads it along.
        for barrier in _BARRIERS:
            guided = self._climb_to_limit(replace(self.likelihood, barrier=barrier), point)
            point = guided.optimum.point
        sums = self.objective(self.likelihood)(point)
        if math.isfinite(sums.value):
            step = repaired_factor(sums.information, self.space.metric).solve(sums.score)
            if guided.poisson_limit:
                step[-1] = 0
            if math.isfinite(self.objective(self.likelihood)(point + 3 * step).value):
                return self._climb_to_limit(self.likelihood, point)
            guided.optimum.sums.value = sums.value
        guided.on_edge = True
        return guided

    def _maximise(self, likelihood: CountLikelihood, point: Array, **options: object) -> Optimum:
        fallback = self.objective(replace(likelihood, observed=False)) if likelihood.rule == "inflated" else None
        optimum = self.search.maximise(self.objective(likelihood), point, fallback=fallback, **options)  # type: ignore[arg-type]
        self.iterations += optimum.iterations
        return optimum

    def _climb_to_limit(self, likelihood: CountLikelihood, point: Array) -> Climb:
        if likelihood.theta is not None:
            return Climb(self._maximise(likelihood, point))
        scale = math.log(max(self.table.positive_mean, 1.0))
        large, limit = scale + math.log(_LARGE_THETA), scale + math.log(_LIMIT_THETA)
        inside = self._maximise(likelihood, point, abandon=lambda at: at[-1] > large)
        if inside.point[-1] <= large:
            return Climb(inside)
        others = np.eye(len(point))[:, :-1]
        poisson = self._maximise(likelihood, np.append(inside.point[:-1], limit), directions=others)
        if poisson.sums.score is None or poisson.sums.score[-1] < 0:
            # The likelihood falls towards the limit, so there is a better finite θ.
            restart = np.append(inside.point[:-1], min(inside.point[-1], large))
            inside = self._maximise(likelihood, restart, abandon=lambda at: at[-1] > limit)
        if inside.point[-1] < limit and inside.converged and inside.sums.value > poisson.sums.value + self.search.noise:
            return Climb(inside)
        return Climb(poisson, poisson_limit=True)

    def estimate(self, climb: Climb) -> CountEstimate:
        space, optimum = self.space, climb.optimum
        information = optimum.sums.information
        if climb.poisson_limit:
            # At the limit the curvature in log θ vanishes, and what is computed for it is rounding error.
            information = information.copy()
            information[-1, :-1] = information[:-1, -1] = 0.0
            information[-1, -1] = max(information[-1, -1], 1e-12)
        covariance = space.covariance(repaired_factor(information, space.metric).inverse())
        # The variances that the design would give if each row carried one unit of information.
        plain = space.covariance(repaired_factor(space.metric, space.metric).inverse()).diagonal() / self.table.total
        inflated = covariance.diagonal() > plain * min(max(100 * self.observations, 1e4), 1e6)
        drifting = space.coefficients(optimum.last_step) ** 2 > 1e-4 * self.search.unit * plain
        undetermined = inflated | drifting
        if climb.poisson_limit:
            undetermined[-1] = False
        return CountEstimate(
            space.coefficients(optimum.point),
            space.kept,
            covariance,
            optimum.sums.value,
            max(self.iterations, 1),
            optimum.converged,
            undetermined,
            climb.poisson_limit,
            climb.on_edge,
            float(information[-1, -1]) if len(information) else math.nan,
        )
