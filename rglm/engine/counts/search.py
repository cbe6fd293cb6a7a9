"""Maximum likelihood for a count model, wherever the optimum lies: inside, at θ = ∞, on an edge or at infinity."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.control import Control
from rglm.engine.counts.likelihoods import CountLikelihood, UnboundedCensored
from rglm.engine.counts.table import CountTable
from rglm.engine.newton import Objective, Optimum, Search, repaired_factor
from rglm.engine.passes import run_pass
from rglm.engine.space import Space
from rglm.engine.sums import Sums
from rglm.engine.undetermined import undetermined
from rglm.errors import FitError

# In units of the mean positive count: past the first θ the Poisson limit is tried, and the second stands for it.
_LARGE_THETA, _LIMIT_THETA = 1e3, 1e9
_BARRIERS = (1e-2, 1e-4, 1e-6, 1e-8)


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
class Run:
    optimum: Optimum
    poisson_limit: bool = False
    on_edge: bool = False
    iterations: int = 0

    @property
    def value(self) -> float:
        value = self.optimum.sums.value
        return value if math.isfinite(value) else -math.inf


class CountSearch:
    """Maximises one likelihood from any number of starting points."""

    run_pass = staticmethod(run_pass)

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
        # A barrier that outweighs θ would drive the means to infinity, and θ is seldom below a hundredth of the
        # share of positive counts.
        strongest = 1e-3 * (1 - table.zeros / table.total) if likelihood.rule == "count" else _BARRIERS[0]
        self.barriers = [strongest, *(barrier for barrier in _BARRIERS if barrier < strongest)]

    def objective(self, likelihood: CountLikelihood) -> Objective:
        rows, table, constant = self.space.rows, self.table, self.constant
        estimates_theta = likelihood.theta is None

        def evaluate(point: Array) -> Sums:
            if estimates_theta and abs(point[-1]) > 100:
                return Sums(math.nan)
            sums = rows.total(self.run_pass, likelihood, point)
            sums.value += constant
            if estimates_theta and likelihood.has_counts:
                theta = math.exp(point[-1])
                first, second = table.rising_slopes(theta)
                sums.value += table.rising(theta)
                sums.score[-1] += first
                self._last_block(sums.information)[-1, -1] -= second
            return sums

        return evaluate

    def _last_block(self, information: Array) -> Array:
        """An array that ends as the information does, and shares its memory."""
        return information

    def em(self, point: Array) -> Array:
        """EM steps, each with one Newton step on the expected complete-data likelihood, until they gain little."""
        control = replace(self.search.control, epsilon=1e-2, maxit=min(self.search.control.maxit, 200))
        barrier = _BARRIERS[0] if self.likelihood.has_edge else 0.0
        objective = self.objective(replace(self.likelihood, observed=False, barrier=barrier))
        optimum = replace(self.search, control=control).maximise(objective, point)
        self.iterations += optimum.iterations
        return optimum.point

    def run(self, point: Array, *, em: bool = False, weak_barrier: bool = False) -> Run:
        """Run the optimiser from a point. ``weak_barrier`` skips the strongest, which hides local maxima."""
        self.iterations = 0
        point = self.em(point) if em else point
        if self.likelihood.has_edge:
            run = self._run_along_edge(point, self.barriers[weak_barrier:] or self.barriers)
        else:
            run = self._run_to_limit(self.likelihood, point)
        if self.likelihood.rule == "censored" and self.likelihood.theta is None and not run.optimum.converged:
            run = self._descend_in_theta(run)
        run.iterations = self.iterations
        return run

    def higher(self, incumbent: Run, rival: Run) -> Run:
        """Of equals, the first that converged."""
        margin = 1e-6 * self.search.unit + self.search.noise  # maxima that differ by less are equally high
        settles = rival.optimum.converged and not incumbent.optimum.converged
        return rival if rival.value > incumbent.value + (-margin if settles else margin) else incumbent

    def best(self, incumbent: Run, starts: Iterable[Array], *, em: bool = False) -> Run:
        """The highest of a run and those from other starts, which leave no trace."""
        traced, self.search = self.search, replace(self.search, control=self.search.control.quiet())
        for start in starts:
            incumbent = self.higher(incumbent, self.run(start, em=em, weak_barrier=not em))
        self.search = traced
        return incumbent

    def holding(self, point: Array, part: int) -> Optimum:
        """A rough maximum with the coefficients of one predictor held."""
        others = np.delete(np.eye(len(point)), self._columns(part), axis=1)
        search = replace(self.search, control=replace(self.search.control.quiet(), epsilon=1e-2))
        return search.maximise(self.objective(self.likelihood), point, directions=others)

    def _columns(self, part: int) -> slice:
        widths = self.space.rows.widths
        return slice(sum(widths[:part]), sum(widths[: part + 1]))

    def uncertainty(self, run: Run, part: int) -> float:
        """About the mean variance of a linear predictor, for weights of 1. Infinite unless the maximum is regular."""
        if run.on_edge or not run.optimum.converged:
            return math.inf
        own, metric = self._columns(part), self.space.metric
        covariance = repaired_factor(self._information(run), metric).inverse(overwrite=True)
        return float(np.vdot(covariance[own, own], metric[own, own])) * self.search.unit

    def _descend_in_theta(self, run: Run) -> Run:
        """Follow a censored part towards θ = 0, where θ times the coefficients stays put, a factor of e at a time."""
        point = run.optimum.point
        if run.value == -math.inf or point[-1] > math.log(0.1):
            return run
        objective = self.objective(UnboundedCensored("censored", "log", None))
        others, best = np.eye(len(point))[:, :-1], None
        while True:
            metric = self.search.metric.copy()
            metric[:-1, :-1] *= math.exp(2 * point[-1])
            search = replace(self.search, metric=metric)
            optimum = search.maximise(objective, point, directions=others)
            self.iterations += optimum.iterations
            gain = math.inf if best is None else optimum.sums.value - best.sums.value
            if best is not None and not gain > -1e-7 * search.unit:
                return Run(search.maximise(objective, best.point))
            if not gain > 1e-6 * search.unit or not optimum.converged:
                # The estimates are still on their way, by a factor of e a step.
                return Run(replace(optimum, last_step=optimum.point.copy()))
            best, point = optimum, np.append(optimum.point[:-1] * math.e, optimum.point[-1] - 1)

    def _run_along_edge(self, point: Array, barriers: list[float]) -> Run:
        # Newton's method stalls against an edge, so a fading barrier leads it along.
        for barrier in barriers:
            guided = self._run_to_limit(replace(self.likelihood, barrier=barrier), point)
            point = guided.optimum.point
        sums = self.objective(self.likelihood)(point)
        if math.isfinite(sums.value):
            step = repaired_factor(sums.information, self.space.metric).solve(sums.score)
            if guided.poisson_limit:
                step[-1] = 0
            if math.isfinite(self.objective(self.likelihood)(point + 3 * step).value):
                return self._run_to_limit(self.likelihood, point)
            guided.optimum.sums.value = sums.value
        guided.on_edge = True
        return guided

    def _maximise(self, likelihood: CountLikelihood, point: Array, **options: object) -> Optimum:
        fallback = self.objective(replace(likelihood, observed=False)) if likelihood.rule == "inflated" else None
        optimum = self.search.maximise(self.objective(likelihood), point, fallback=fallback, **options)  # type: ignore[arg-type]
        self.iterations += optimum.iterations
        return optimum

    def _maximise_holding_theta(self, likelihood: CountLikelihood, point: Array) -> Optimum:
        return self._maximise(likelihood, point, directions=np.eye(len(point))[:, :-1])

    def _run_to_limit(self, likelihood: CountLikelihood, point: Array) -> Run:
        if likelihood.theta is not None:
            return Run(self._maximise(likelihood, point))
        scale = math.log(max(self.table.positive_mean, 1.0)) if likelihood.has_counts else 0.0
        large, limit = scale + math.log(_LARGE_THETA), scale + math.log(_LIMIT_THETA)
        inside = self._maximise(likelihood, point, abandon=lambda at: at[-1] > large)
        if inside.point[-1] <= large:
            return Run(inside)
        poisson = self._maximise_holding_theta(likelihood, np.append(inside.point[:-1], limit))
        if poisson.sums.score is None or poisson.sums.score[-1] < 0:
            # The likelihood falls towards the limit, so there is a better finite θ.
            restart = np.append(inside.point[:-1], min(inside.point[-1], large))
            inside = self._maximise(likelihood, restart, abandon=lambda at: at[-1] > limit)
        if inside.point[-1] < limit and inside.converged and inside.sums.value > poisson.sums.value + self.search.noise:
            return Run(inside)
        return Run(poisson, poisson_limit=True)

    def _information(self, run: Run) -> Array:
        information = run.optimum.sums.information
        if run.poisson_limit:
            # At the limit the curvature in log θ vanishes, and what is computed for it is rounding error.
            information = information.copy()
            information[-1, :-1] = information[:-1, -1] = 0.0
            information[-1, -1] = 1e-12 * self.search.unit
        return information

    def _uncertainties(self, optimum: Optimum, information: Array) -> tuple[Array, Array]:
        """The covariance, and the mask of the `undetermined` estimates."""
        space = self.space
        covariance = space.covariance(repaired_factor(information, space.metric).inverse(overwrite=True))
        free = undetermined(space, self.likelihood, optimum, covariance.diagonal(), self.observations, self.table.total)
        return covariance, free

    def estimate(self, run: Run) -> CountEstimate:
        if run.value == -math.inf:
            raise FitError("the likelihood is not finite at the starting values. Check the offsets and the link")
        space, optimum, information = self.space, run.optimum, self._information(run)
        covariance, free = self._uncertainties(optimum, information)
        if run.poisson_limit:
            free[-1] = False
        return CountEstimate(
            space.coefficients(optimum.point),
            space.kept,
            covariance,
            optimum.sums.value,
            max(run.iterations, 1),
            optimum.converged,
            free,
            run.poisson_limit,
            run.on_edge,
            float(self._last_block(information)[-1, -1]) if len(information) else math.nan,
        )
