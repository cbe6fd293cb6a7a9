"""The linear mixed model, by maximum likelihood or REML."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rglm.engine.blas import one_blas_thread
from rglm.engine.blocks import Array
from rglm.engine.cholesky import cholesky
from rglm.engine.control import Control
from rglm.engine.mixed.linear_likelihood import degrees_of_freedom, evaluate
from rglm.engine.mixed.linear_starts import doubtful_terms, first_start, other_starts
from rglm.engine.mixed.linear_sums import LinearSums
from rglm.engine.mixed.optimiser import Axes, Evaluation, Objective, Optimum, minimise, triangular
from rglm.engine.mixed.optimiser_holding import minimise_holding
from rglm.engine.mixed.terms import MixedEstimate, Parameter, RandomTerm
from rglm.engine.progress import Progress
from rglm.engine.rows import Chunk
from rglm.errors import FitError

_NO_FREE = np.zeros(0)
_LEAST_RESIDUAL = 1e-13  # as a share of the response's variance; below it, rounding decides the estimates
_DIFFERENCE = 1e-4  # as a share of a standard deviation


class LinearMixedProblem:
    """A `MixedProblem` for a Gaussian response. The chunk has one predictor, and there is at least one term."""

    def __init__(self, chunk: Chunk, terms: Sequence[RandomTerm], control: Control, *, reml: bool) -> None:
        self._sums, self._control, self._reml = LinearSums(chunk, terms), control, reml
        self._units = [np.eye(len(basis)) for basis in self._sums.bases]
        self._inverse_bases = [np.linalg.inv(basis) for basis in self._sums.bases]
        self._sensitivity: tuple[MixedEstimate, Array, Array] | None = None

    def fit(self, near: MixedEstimate | None = None) -> MixedEstimate:
        usable = near is not None and [len(root) for root in near.roots] == [len(unit) for unit in self._units]
        start = self._working(near.roots) if near is not None and usable else first_start(self._sums)
        estimate, sums = (
            self._estimate(self._search(self._objective(reml=self._reml), start, self._control)),
            self._sums,
        )
        # With fewer rows than effects the likelihood stays finite as σ vanishes, and that limit is an estimate.
        spare_rows = sums.n_observations > sums.layout.width
        if spare_rows and estimate.sigma**2 * sums.n_observations < _LEAST_RESIDUAL * sums.fixed[-1, -1]:
            raise FitError(
                "the random effects fit the response exactly, or so nearly that the residual variance cannot be "
                "estimated. If the response is constant within each group, fit lm to one row a group"
            )
        return estimate

    def confounded_terms(self) -> list[int]:
        """The terms with an effect that the fixed effects absorb in every level. REML is flat in its variance."""
        sums, factor = self._sums, cholesky(self._sums.fixed[:-1, :-1])
        if not self._reml or factor is None:
            return []
        explained = sums.layout.by_term(sums.mixed[:, :-1] @ factor.inverse_root())
        shares = [np.einsum("iac,ibc->ab", own, own) / sums.n_observations for own in explained]
        return [term for term, share in enumerate(shares) if np.linalg.eigvalsh(share)[-1] > 1 - 1e-9]

    def holding(self, parameter: Parameter, value: float, near: MixedEstimate) -> MixedEstimate:
        if parameter.kind in ("fixed", "sigma"):
            held = {"sigma": value} if parameter.kind == "sigma" else {"held": (parameter.at[0], value)}
            objective = self._objective(reml=False, **held)
            return self._estimate(self._search(objective, self._working(near.roots), self._control.quiet()))
        with one_blas_thread(self._sums.layout.crossed_width), np.errstate(all="ignore"):
            best = self._holding_covariance(parameter, value, near.roots, near.sigma)
            if doubtful_terms(self._sums, best):
                second = self._holding_covariance(
                    parameter, value, [2 * basis for basis in self._sums.bases], near.sigma
                )
                best = _better(best, second)
        return self._estimate(best)

    def _holding_covariance(self, parameter: Parameter, value: float, start: list[Array], sigma: float) -> Optimum:
        control, bases = self._control.quiet(), self._sums.bases

        # A standard deviation is held in the response's units, so σ is searched for beside the roots.
        def with_sigma(free: Array, roots: list[Array]) -> Evaluation:
            ratio = math.exp(min(max(free[0], -100), 100))
            relative = [root / ratio for root in self._working(roots)]
            found = evaluate(self._sums, relative, reml=False, sigma=sigma * ratio)
            if not math.isfinite(found.value):
                return found
            slope = found.state.log_sigma_slope - sum(map(np.vdot, found.root_gradients, relative))
            gradients = [b.T @ g / ratio for b, g in zip(self._inverse_bases, found.root_gradients, strict=True)]
            return Evaluation(found.value, np.array([slope]), gradients, None, found.state)

        target = value / sigma if parameter.kind == "sd" else value
        best = minimise_holding(with_sigma, np.zeros(1), start, bases, control, parameter, target)
        return best._replace(roots=[root / math.exp(best.free[0]) for root in self._working(best.roots)])

    def conditional_covariances(self, estimate: MixedEstimate) -> list[Array]:
        moments = self._sums.layout.moments(self._sums.information.factor(self._working(estimate.roots)))
        return [
            estimate.sigma**2 * (basis @ own.covariances @ basis.T)
            for basis, own in zip(self._sums.bases, moments, strict=True)
        ]

    def satterthwaite(self, estimate: MixedEstimate, contrasts: Array) -> Array:
        """The degrees of freedom of each row of contrasts among the kept coefficients.

        They are 2 over the variance of the logarithm of its estimated variance, by the delta method.
        """
        if self._sensitivity is None or self._sensitivity[0] is not estimate:
            self._sensitivity = (estimate, *self._covariance_and_changes(estimate))
        _, covariance, changes = self._sensitivity
        rows = np.atleast_2d(contrasts) @ self._sums.transform
        with np.errstate(invalid="ignore"):
            relative = ((rows @ changes) * rows).sum(axis=-1) / ((rows @ covariance) * rows).sum(axis=-1)
        return 2 / ((relative**2).sum(axis=0) + 2 / degrees_of_freedom(self._sums, self._reml))

    def _covariance_and_changes(self, estimate: MixedEstimate) -> tuple[Array, Array]:
        """The working coefficients' covariance, and its change with each of some uncorrelated errors in the roots."""
        axes = Axes(self._objective(reml=self._reml), _NO_FREE, self._working(estimate.roots), self._units)

        def at(position: Array) -> tuple[Array, Array]:
            point = axes.at(position)
            state = point.state[-1].state
            return point.gradient, state.sigma**2 * state.covariance

        covariance, count = at(axes.start)[1], len(axes.start)
        hessian, slopes = np.empty((count, count)), np.empty((count, *covariance.shape))
        # Rounding in the gradient grows with the largest variance, and a longer step outruns it.
        share = _DIFFERENCE * max(1.0, axes.scales.max(initial=0) / 10) ** 0.5
        steps = share * np.maximum(axes.scales, 0.01)
        for index, shift in enumerate(np.diag(steps)):
            above, below = at(axes.start + shift), at(axes.start - shift)
            hessian[index], slopes[index] = (above[0] - below[0]) * steps / 2, (above[1] - below[1]) / 2
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        informed = values > 1e-8 * share**2
        return covariance, np.tensordot((vectors[:, informed] / np.sqrt(values[informed])).T, slopes, axes=1)

    def _objective(self, **options: Any) -> Objective:
        return lambda _, roots: evaluate(self._sums, roots, **options)

    def _working(self, roots: Sequence[Array]) -> list[Array]:
        return [inverse @ root for inverse, root in zip(self._inverse_bases, roots, strict=True)]

    def _search(self, objective: Objective, start: list[Array], control: Control) -> Optimum:
        with Progress("mixed model"), one_blas_thread(self._sums.layout.crossed_width), np.errstate(all="ignore"):
            best = minimise(objective, _NO_FREE, start, self._units, control)
            for other in other_starts(self._sums, best):
                best = _better(best, minimise(objective, _NO_FREE, other, self._units, control.quiet()))
        return best

    def _estimate(self, optimum: Optimum) -> MixedEstimate:
        sums, state = self._sums, optimum.evaluation.state
        if not math.isfinite(optimum.evaluation.value):
            raise FitError("the likelihood is not finite. Rescale the response, and check the weights and the offsets")
        return MixedEstimate(
            parameters=sums.origin + sums.transform @ state.coefficients,
            kept=sums.kept,
            covariance=state.sigma**2 * (sums.transform @ state.covariance @ sums.transform.T),
            undetermined=np.zeros(len(sums.origin), dtype=bool),
            log_likelihood=-optimum.evaluation.value,
            iterations=optimum.iterations,
            converged=optimum.converged,
            roots=[triangular(basis @ root) for basis, root in zip(sums.bases, optimum.roots, strict=True)],
            sigma=state.sigma,
            modes=[own @ basis.T for own, basis in zip(sums.layout.by_term(state.effects), sums.bases, strict=True)],
        )


def _better(first: Optimum, second: Optimum) -> Optimum:
    """The first, unless the second is another optimum and a higher one."""
    return second if second.evaluation.value < first.evaluation.value - 1e-7 else first
