"""The optimum of a likelihood whose random effects are integrated out by Laplace's method or by quadrature."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from rglm.engine.blas import quiet_blas
from rglm.engine.blocks import Array
from rglm.engine.control import Control
from rglm.engine.likelihoods import Likelihood
from rglm.engine.mixed.laplace_curvature import fixed_covariance
from rglm.engine.mixed.laplace_edges import (
    BARRIERS,
    CLEAR_GAIN,
    STANDING_BARRIER,
    is_near_edge,
    reachable_edges,
    with_barrier,
)
from rglm.engine.mixed.laplace_effects import Effects, Loadings
from rglm.engine.mixed.laplace_likelihoods import NegativeBinomialLikelihood, ObservedRows, ScaledGlmRows, laplace_rows
from rglm.engine.mixed.laplace_native import NativeSurface, is_compiled_for
from rglm.engine.mixed.laplace_search import LaplaceSearch, Leash, Surface
from rglm.engine.mixed.laplace_starts import natural_units, starting_space
from rglm.engine.mixed.laplace_surface import LaplaceSurface
from rglm.engine.mixed.optimiser import Evaluation, Objective, Optimum, minimise, triangular, whitening
from rglm.engine.mixed.optimiser_holding import minimise_holding
from rglm.engine.mixed.quadrature import QuadratureSurface
from rglm.engine.mixed.terms import MixedEstimate, Parameter, RandomTerm
from rglm.engine.newton import Optimum as NewtonOptimum
from rglm.engine.passes import predictors
from rglm.engine.rows import Chunk
from rglm.engine.space import block_diagonal
from rglm.engine.sums import Sums
from rglm.engine.undetermined import undetermined
from rglm.errors import FitError, RglmError


class LaplaceProblem:
    """A `MixedProblem` for any likelihood.

    Parameters
    ----------
    likelihood
        Over the predictors of ``chunk``. The estimate's log-likelihood lacks whatever constants it lacks.
    expected
        Put the expected information in the log-determinant, as ``glmer`` does. This takes one of:

        - a `GlmLikelihood` without a scale. The log-likelihood lacks that of the saturated model.
        - a `GlmLikelihood` whose family counts a dispersion, with one predictor. The log-likelihood is lme4's, whole,
          and ``sigma`` is its scale.
        - a `NegativeBinomialLikelihood`, on ``chunk.with_constant_predictor()``. The log-likelihood is whole, and the
          last parameter is log θ. As in ``glmer.nb``, the others' covariance and their profiles take θ as known.
    n_points
        The number of nodes of adaptive quadrature.
    start
        Coefficients over all columns.
    """

    def __init__(
        self,
        chunk: Chunk,
        terms: Sequence[RandomTerm],
        control: Control,
        likelihood: Likelihood,
        *,
        expected: bool,
        n_points: int = 1,
        start: Array | None = None,
    ) -> None:
        self.chunk, self.terms, self.control, self.n_points = chunk, list(terms), control, n_points
        if n_points > 1 and [term.values.shape[1] for term in terms] != [1]:
            raise RglmError("quadrature needs a single random term with one coefficient, such as (1 | g). Use nAGQ=1")
        with np.errstate(all="ignore"):
            self.space = starting_space(chunk, likelihood, start)
            assert isinstance(self.space.rows, Chunk)
            self.rows = laplace_rows(self.space.rows, likelihood, expected)
            self._units = natural_units(self.rows, self.space.start, expected)
        if n_points > 1 and isinstance(self.rows, ScaledGlmRows):
            raise RglmError("quadrature needs a family without a dispersion, such as binomial or Poisson. Use nAGQ=1")
        self._holds_theta = expected and isinstance(likelihood, NegativeBinomialLikelihood)
        self._effects = Effects(self.terms)
        # At most. Below some size, BLAS's threads only compete with the pass.
        self._dense_width = max(64, sum(sorted(term.levels * term.values.shape[1] for term in terms)[:-1]))
        self._bases = [whitening(term.values) * self._units[term.predictor] for term in terms]
        scales = np.repeat(np.maximum(self._units, 1.0), self.space.rows.widths)
        self._metric = self.space.metric / scales / scales[:, None]

    def fit(self, near: MixedEstimate | None = None) -> MixedEstimate:
        with np.errstate(all="ignore"), quiet_blas(self._dense_width):
            surface = self._surface(self.rows)
            search = LaplaceSearch(surface, self._bases, self._metric)
            has_edge = bool(reachable_edges(self.rows))
            # Against an edge the search only creeps, and the barriers take over.
            control = replace(self.control, maxit=min(self.control.maxit, 40)) if has_edge else self.control
            best = search.run(self.space.start, None if near is None else near.roots, control)
            on_edge = False
            if has_edge and (not best.converged or is_near_edge(self.rows, self._etas(best)[0])):
                surface, best, on_edge = self._along_barriers(surface, best)
            return replace(self._estimate(best, best.free, self._covariance(surface, best)), modes_on_edge=on_edge)

    def holding(self, parameter: Parameter, value: float, near: MixedEstimate) -> MixedEstimate:
        if parameter.kind == "sigma" or (parameter.kind == "sd" and isinstance(self.rows, ScaledGlmRows)):
            raise RglmError(
                "As in lme4, glmer has no profile of a standard deviation if the family has a dispersion. Profile the "
                'fixed effects alone, which are "beta_"; use method="Wald"; or fit the model with glmmTMB.'
            )
        if near.modes_on_edge:
            raise RglmError(
                "Some conditional modes lie on the edge of the link, where the log-likelihood is too rough for a "
                'profile. Use method="Wald", or the family\'s default link.'
            )
        coefficients, held = near.parameters.copy(), [len(near.parameters) - 1] * self._holds_theta
        if parameter.kind == "fixed":
            (column,) = parameter.at
            # The others move as the covariance says, where there is one.
            if near.covariance.size and not near.undetermined.any():
                slopes = near.covariance[column] / near.covariance[column, column]
                coefficients += np.nan_to_num(slopes) * (value - coefficients[column])
            coefficients[column], held = value, sorted({column, *held})
        origin = self.space.point(coefficients)
        directions = self.space.directions_holding(held) if held else np.eye(len(origin))
        # A held variance has its curvature by differences, so a unit step must not depend on a predictor's scale.
        directions = np.linalg.solve(np.linalg.cholesky(directions.T @ self._metric @ directions), directions.T).T
        free, control = np.zeros(directions.shape[1]), self.control.quiet()
        with np.errstate(all="ignore"), quiet_blas(self._dense_width):
            objective = _restricted(Leash(self._surface(self.rows), self._metric), origin, directions)
            if parameter.kind == "fixed":
                best = minimise(objective, free, near.roots, self._bases, control)
            else:
                best = minimise_holding(objective, free, near.roots, self._bases, control, parameter, value)
        if not math.isfinite(best.evaluation.value):
            return replace(near, parameters=coefficients, log_likelihood=-math.inf, converged=False)
        return self._estimate(best, origin + directions @ best.free, None)

    def conditional_covariances(self, estimate: MixedEstimate) -> list[Array]:
        if not self.terms:
            return []
        with np.errstate(all="ignore"):
            etas = self._conditional_etas(self.space.point(estimate.parameters), estimate.modes)
            factor = Loadings(self._effects, estimate.roots).factor(self.rows.weights(etas, self.rows.terms(etas)))
        if factor is None:
            raise FitError("the conditional modes have no covariance at these estimates")
        pairs = zip(estimate.roots, factor.level_covariances(), strict=True)
        return [estimate.sigma**2 * root @ own @ root.T for root, own in pairs]

    def _surface(self, rows: ObservedRows) -> Surface:
        """A surface remembers its modes, so each search has its own."""
        if self.n_points > 1:
            return QuadratureSurface(rows, self._effects, self.n_points)
        return (NativeSurface if is_compiled_for(rows, self._effects) else LaplaceSurface)(rows, self._effects)

    def _conditional_etas(self, point: Array, modes: Sequence[Array]) -> list[Array]:
        etas = predictors(self.rows.chunk, point)
        for term, own in zip(self.terms, modes, strict=True):
            etas[term.predictor] = etas[term.predictor] + (term.values * own[term.codes]).sum(axis=1)
        return etas

    def _etas(self, found: Optimum) -> list[Array]:
        return self._conditional_etas(found.free, found.evaluation.state.modes)

    def _along_barriers(self, surface: Surface, best: Optimum) -> tuple[Surface, Optimum, bool]:
        """The highest of ``best`` and the optima under the weakest and the standing barrier, and if it is the last."""
        path: dict[float, tuple[Surface, Optimum]] = {}
        point, roots, near = self.space.start, None, None
        for barrier in BARRIERS:
            own = self._surface(with_barrier(self.rows, barrier))
            try:
                found = LaplaceSearch(own, self._bases, self._metric, near).run(point, roots, self.control.quiet())
            except FitError:
                break
            path[barrier], point, roots, near = (own, found), found.free, found.roots, found.evaluation
        else:
            # The barrier has done its work, and has no place in the log-likelihood.
            surface.restart(found.evaluation)
            exact = surface(point, found.roots)
            if exact.value < best.evaluation.value + 1e-5:
                surface, best = own, found._replace(evaluation=exact)
        if STANDING_BARRIER in path:
            own, found = path[STANDING_BARRIER]
            etas = self._etas(found)
            value = found.evaluation.value + float((own.rows.terms(etas).value - self.rows.terms(etas).value).sum())
            if value < best.evaluation.value - CLEAR_GAIN:
                return own, found._replace(evaluation=found.evaluation._replace(value=value)), True
        return surface, best, False

    def _covariance(self, surface: Surface, best: Optimum) -> Array:
        surface.restart(best.evaluation)
        settled = partial(surface, settled=True)
        centre = settled(best.free, best.roots)
        centre = centre if math.isfinite(centre.value) else best.evaluation
        covariance = fixed_covariance(settled, centre, best.free, best.roots, self._bases, self.space.metric)
        if self._holds_theta:
            own = covariance[-1, -1]
            covariance = covariance - np.outer(covariance[-1], covariance[-1] / own)
            covariance[-1], covariance[:, -1], covariance[-1, -1] = 0.0, 0.0, own
        return self.space.covariance(covariance)

    def _estimate(self, best: Optimum, point: Array, covariance: Array | None) -> MixedEstimate:
        state = best.evaluation.state
        return MixedEstimate(
            self.space.coefficients(point),
            self.space.kept,
            np.zeros((0, 0)) if covariance is None else covariance,
            np.zeros(len(point), dtype=bool) if covariance is None else self._undetermined(best, covariance),
            -best.evaluation.value,
            best.iterations,
            best.converged,
            [triangular(root) for root in best.roots],
            state.sigma,
            [np.array(modes) for modes in state.modes],
        )

    def _undetermined(self, best: Optimum, covariance: Array) -> Array:
        """The rule for independent rows, after allowing for the scale and for the design effect of the groups."""
        observations, weight = self.chunk.counts()
        units = self._units * best.evaluation.state.sigma
        inflation = np.maximum(units, 1.0) ** 2
        for term, root, basis in zip(self.terms, best.roots, self._bases, strict=True):
            variance = (np.linalg.solve(basis, root) ** 2).sum() * units[term.predictor] ** 2
            inflation[term.predictor] += variance * weight / term.levels
        variances = covariance.diagonal() / np.repeat(inflation, self.space.rows.widths)
        if not len(variances):
            return np.zeros(0, dtype=bool)
        optimum = NewtonOptimum(best.free, Sums(0.0, None, None), np.zeros_like(best.free), 0, True)
        return undetermined(self.space, self.rows.likelihood, optimum, variances, observations, weight)


def _restricted(surface: Objective, origin: Array, directions: Array) -> Objective:
    """The surface over the coefficients ``origin + directions @ free``."""

    def objective(free: Array, roots: list[Array]) -> Evaluation:
        found = surface(origin + directions @ free, roots)
        if not math.isfinite(found.value):
            return found

        def curvature() -> Array:
            whole, width = found.state.information(), len(origin)
            return block_diagonal([directions.T @ whole[:width, :width] @ directions, whole[width:, width:]])

        return found._replace(free_gradient=found.free_gradient @ directions, curvature=curvature)

    return objective
