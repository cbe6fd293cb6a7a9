"""The Laplace approximation and its gradient, for any likelihood and any random terms.

A term's effects are Lu, with u standard normal. With M = I + L'Z'WZL, the approximation is the conditional
log-likelihood less ½ u'u and ½ log |M|, at the modes of u.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.likelihoods import RowTerms
from rglm.engine.mixed.laplace_curvature import rough_information
from rglm.engine.mixed.laplace_effects import Effects, Loadings, inner, times
from rglm.engine.mixed.laplace_likelihoods import ObservedRows, Pairs
from rglm.engine.mixed.optimiser import Evaluation
from rglm.engine.passes import predictors, rmatvec
from rglm.engine.progress import heartbeat

MAX_MODE_STEPS, MAX_HALVINGS = 60, 20
# A squared distance from the modes, in their own standard deviations. What is left is corrected to first order.
AT_MODES = 1e-16


class State(NamedTuple):
    """What a fit wants back from the optimum."""

    modes: list[Array]
    covariances: Callable[[], list[Array]]  # of each level's effects, for a scale of 1
    sigma: float
    information: Callable[[], Array]  # a rough one, over the coefficients and then each root's entries
    widest: float  # the largest conditional variance of a spherical effect
    hint: Any  # from which the surface finds the modes of nearby points


class Modes(NamedTuple):
    spherical: list[Array]
    etas: list[Array]
    terms: RowTerms
    value: float  # the rows' values less the penalty
    factor: Any = None  # of M, with the observed information
    step: Sequence[Array] = ()  # Newton's, too short to be worth taking


FAILED = Evaluation(math.inf, np.zeros(0), [])


class LaplaceSurface:
    """Minus the approximation, as a function of the fixed coefficients and the roots."""

    def __init__(self, rows: ObservedRows, effects: Effects) -> None:
        self.rows, self.effects = rows, effects
        self._anchor: tuple[Modes, list[Array]] | None = None
        self._best = math.inf

    def restart(self, near: Evaluation | None = None) -> None:
        """Forget the modes of all earlier points but ``near``."""
        self._anchor, self._best = (None, math.inf) if near is None else (near.state.hint, near.value)

    def __call__(self, coefficients: Array, roots: list[Array], *, settled: bool = False) -> Evaluation:
        """``settled`` promises a point so near the best one so far that the extrapolated modes need no step."""
        loadings = Loadings(self.effects, roots)
        modes = self._find_modes(predictors(self.rows.chunk, coefficients), loadings, settled)
        if modes is None:
            return FAILED
        found = self._evaluate(modes, loadings)
        if not math.isfinite(found.value + found.free_gradient.sum() + sum(map(np.sum, found.root_gradients))):
            return FAILED
        if found.value < self._best + 1e-6 and not settled:
            self.restart(found)
        return found

    def _at(self, fixed: list[Array], loadings: Loadings, spherical: list[Array]) -> Modes:
        shifts = loadings.spread(spherical)
        etas = [eta + shifts[k] if k in shifts else eta for k, eta in enumerate(fixed)]
        terms = self.rows.terms(etas)
        return Modes(spherical, etas, terms, float(terms.value.sum()) - inner(spherical, spherical) / 2)

    def _first_guess(self, fixed: list[Array], loadings: Loadings) -> Modes:
        """The modes of the rows' quadratic expansion at the best point so far, or else 0."""
        if self._anchor is not None and loadings.terms:
            anchor, roots = self._anchor
            _, scores, information = anchor.terms
            factor = anchor.factor if all(map(np.array_equal, roots, loadings.roots)) else loadings.factor(information)
            if factor is not None:
                pulls = times(information, {k: eta - fixed[k] for k, eta in enumerate(anchor.etas)})
                spherical = factor.solve(loadings.gather({k: scores[k] + pulls.get(k, 0) for k in loadings.predictors}))
                guess = self._at(fixed, loadings, spherical)
                if guess.value > -self._best - 10 and math.isfinite(guess.value):
                    return guess
                zero = self._at(fixed, loadings, loadings.zeros())
                return guess if guess.value > zero.value or math.isnan(zero.value) else zero
        return self._at(fixed, loadings, loadings.zeros())

    def _find_modes(self, fixed: list[Array], loadings: Loadings, settled: bool) -> Modes | None:
        modes = self._first_guess(fixed, loadings)
        if not math.isfinite(modes.value):
            return None
        if not loadings.terms:
            return modes
        before = math.inf
        for _ in range(MAX_MODE_STEPS):
            heartbeat()
            information = modes.terms.information
            exact = loadings.factor(information)
            factor = exact or loadings.factor({(k, k): np.abs(information[k, k]) for k in loadings.predictors})
            if factor is None:
                return None
            pulls = loadings.gather(modes.terms.score)
            gradient = [pull - u for pull, u in zip(pulls, modes.spherical, strict=True)]
            step = factor.solve(gradient)
            gain = inner(step, gradient)
            if gain < AT_MODES or (gain < 1e-9 and (settled or gain > before / 4)):
                return None if exact is None else modes._replace(factor=exact, step=step)
            moved = self._line_search(fixed, loadings, modes, step, lengthen=exact is None)
            if moved is None:
                return None
            modes, before = moved, gain
        return None

    def _line_search(
        self, fixed: list[Array], loadings: Loadings, modes: Modes, step: list[Array], *, lengthen: bool
    ) -> Modes | None:
        """A step by a stand-in for the information is usually too short, and ``lengthen`` then doubles it."""

        def along(share: float) -> Modes:
            return self._at(fixed, loadings, [u + share * d for u, d in zip(modes.spherical, step, strict=True)])

        floor = modes.value - 1e-9 - 1e-12 * abs(modes.value)
        for halvings in range(MAX_HALVINGS):
            trial = along(0.5**halvings)
            if floor <= trial.value < math.inf:
                break
        else:
            return None
        for doublings in range(1, 10) if lengthen and not halvings else ():
            longer = along(2.0**doublings)
            if not trial.value < longer.value < math.inf:
                break
            trial = longer
        return trial

    def _evaluate(self, modes: Modes, loadings: Loadings) -> Evaluation:
        rows, terms = self.rows, modes.terms
        value, slope = rows.total(float(terms.value.sum()))
        slopes = [slope * score for score in terms.score]
        if not loadings.terms:
            return self._finish(value, slopes, [], [], modes, loadings, terms.information, None)
        weights = rows.weights(modes.etas, terms)
        factor = modes.factor if weights is terms.information else loadings.factor(weights)
        if factor is None:
            return FAILED
        variances, shares = loadings.determinant_slopes(factor, weights)
        for k, change in enumerate(rows.weight_slopes(modes.etas, terms, weights, variances)):
            slopes[k] -= change / 2
        value -= (inner(modes.spherical, modes.spherical) + factor.log_determinant) / 2
        pulls = [pull - u for pull, u in zip(loadings.gather(slopes), modes.spherical, strict=True)]
        direct = [-share.sum(axis=0) for share in shares]
        return self._finish(value, slopes, pulls, direct, modes, loadings, weights, factor, shares)

    def _finish(
        self,
        value: float,
        slopes: list[Array],
        pulls: list[Array],
        direct: list[Array],
        modes: Modes,
        loadings: Loadings,
        weights: Pairs,
        factor: Any,
        shares: Sequence[Array] = (),
    ) -> Evaluation:
        """Add the effect of the modes' own movement.

        With u held, ``slopes`` are the derivatives in the linear predictors, ``pulls`` those in u, and ``direct``
        those in the roots other than through the predictors. One solve then serves every parameter.
        """
        chunk, gradients = self.rows.chunk, []
        if loadings.terms:
            value += inner(pulls, modes.step)
            adjoint = modes.factor.solve(pulls)
            for k, change in times(modes.terms.information, loadings.spread(adjoint)).items():
                slopes[k] = slopes[k] - change
            by_slope, by_score = self.effects.gather(slopes), self.effects.gather(modes.terms.score)
            parts = zip(direct, by_slope, modes.spherical, by_score, adjoint, strict=True)
            gradients = [-(own + a.T @ u + b.T @ v) for own, a, u, b, v in parts]
        pairs = zip(chunk.matrices, slopes, strict=True)
        score = np.concatenate([rmatvec(matrix, part) if matrix.width else np.zeros(0) for matrix, part in pairs])

        # Of the rows' information, the weights replace only the part that they cover.
        information = {**modes.terms.information, **weights}
        scale = self.rows.total(float(modes.terms.value.sum()))[1]

        def curvature() -> Array:
            return rough_information(
                chunk, loadings.terms, loadings.roots, information, factor and factor.solve, shares, scale
            )

        def covariances() -> list[Array]:
            return (
                [root @ own @ root.T for root, own in zip(loadings.roots, factor.level_covariances(), strict=True)]
                if factor
                else []
            )

        effects = [u @ root.T for u, root in zip(modes.spherical, loadings.roots, strict=True)]
        sigma = self.rows.sigma(modes.etas, inner(modes.spherical, modes.spherical))
        state = State(
            effects,
            covariances,
            sigma,
            curvature,
            factor.widest() if factor else 1.0,
            (modes, loadings.roots),
        )
        return Evaluation(-value, -score, gradients, curvature, state)
