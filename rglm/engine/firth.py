"""Firth's bias reduction: the root of the adjusted score, which for a canonical link is a penalised maximum."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.control import Control
from rglm.engine.factor import cholesky
from rglm.engine.irls import GlmEstimate, estimate_at, first_step
from rglm.engine.likelihoods import GlmLikelihood
from rglm.engine.newton import Optimum, Search, repaired_factor
from rglm.engine.passes import predictors, run_pass
from rglm.engine.progress import Progress
from rglm.engine.rows import Chunk, Rows, add
from rglm.engine.space import working_space
from rglm.engine.starts import feasible_start
from rglm.engine.sums import Sums
from rglm.errors import FitError
from rglm.families import Family


def _leverage_terms(chunk: Chunk, family: Family, point: Array, inverse_root: Array) -> tuple[Array, Array, Array]:
    """(D, A, B): the information that comes from the change in the leverages is AB' - D.

    With z = R⁻ᵀx, A and B are weighted sums of x ⊗ z ⊗ z, so no n × n matrix is needed.
    """
    width, totals = len(point), None
    for piece in chunk.pieces(width * width):
        x, (eta,) = piece.matrices[0].to_dense(), predictors(piece, point)
        mu, slope, curvature = family.linkinv(eta), family.mu_eta(eta), family.link.curvature(eta)
        gain = slope / family.variance(mu)
        weight = gain * slope if piece.weights is None else gain * slope * piece.weights
        adjustment, growth = 0.5 * weight * curvature, 2 * curvature - gain * family.variance_slope(mu)
        z = inverse_root.T @ x.T
        squares = (z[:, None] * z).reshape(width * width, -1)
        quadratic = squares[:: width + 1].sum(axis=0)
        left = (x.T * adjustment) @ squares.T
        right = 2 * left if family.canonical else (x.T * (weight * growth)) @ squares.T
        own = ((x.T * (quadratic * adjustment * growth)) @ x, left, right)
        totals = own if totals is None else add(totals, own)
    assert totals is not None
    return totals


class FirthProblem:
    """The adjusted score of a GLM. Points are in the coordinates of `space`.

    Without ``penalised`` it is the plain score, which lets the same profiles serve a maximum-likelihood fit.
    """

    def __init__(self, rows: Rows, family: Family, control: Control, *, penalised: bool = True) -> None:
        self._rows, self.family, self.control, self.penalised = rows, family, control, penalised
        observations, weight = rows.total(Chunk.counts)
        self.space = working_space(rows, [first_step(rows, family)], [weight / 4])
        self.search = Search(self.space.metric, control, min(weight / observations, 1.0), finite_optimum=True)
        self._likelihood = GlmLikelihood(family)
        width = len(self.space.start)
        self._can_be_exact = width <= 120 and rows.n_rows * width**3 <= 2e9
        self._exact = False
        self._last_size = math.inf

    def evaluate(self, point: Array, *, exact: bool | None = None) -> Sums:
        """The penalised log-likelihood (see `true_value`), the adjusted score, and minus its Jacobian.

        Holding the leverages fixed gives a Jacobian that is cheap, and nearly exact in a large sample. The rest is
        added once the steps show that it is missed.
        """
        rows = self.space.rows
        plain = rows.total(run_pass, self._likelihood, point)
        if not self.penalised:
            return plain
        factor = cholesky(plain.information, overwrite=True)
        if factor is None or not math.isfinite(plain.value):
            return Sums(math.nan)
        covariance, choose = factor.inverse(), exact is None
        exact = self._exact if choose else exact
        likelihood = (
            GlmLikelihood(self.family, observed=True) if exact and not self.family.canonical else self._likelihood
        )
        sums = rows.total(run_pass, likelihood, point, 2, False, None, covariance)
        sums.value += 0.5 * factor.log_determinant()
        if exact:
            diagonal, left, right = rows.total(_leverage_terms, self.family, point, factor.inverse_root())
            sums.information += left @ right.T - diagonal
        elif choose and self._can_be_exact:
            size = float(sums.score.dot(covariance.dot(sums.score)))
            slow = 0.02 if size < 0.01 else 0.2
            self._exact, self._last_size = slow * self._last_size < size < 10, size
        return sums

    def solve(self, start: Array | None = None) -> Optimum:
        """The estimate, from given coefficients of all columns or from a first least-squares step."""
        space = self.space
        point = space.start if start is None else space.point(start[space.kept])
        optimum = self._solve_from(point)
        if start is None and not math.isfinite(optimum.sums.value):
            optimum = self._solve_from(feasible_start(space.rows, self.family))
        if not math.isfinite(optimum.sums.value):
            raise FitError(
                "the information is singular, or a mean impossible, at the starting values. Give another start="
            )
        return optimum

    def _solve_from(self, point: Array) -> Optimum:
        return self.search.maximise(self.evaluate, point) if self.family.canonical else self._find_root(point)

    def estimate(self, optimum: Optimum) -> GlmEstimate:
        coefficients, kept = self.space.coefficients(optimum.point), self.space.kept
        rows = self.space.rows if self.space.transform is None else self._rows.derive(Chunk.select, kept)
        return estimate_at(rows, self.family, coefficients, kept, optimum.iterations + 1, optimum.converged)

    def true_value(self, sums: Sums) -> float:
        """The objective with the penalty taken on the model's own columns."""
        transform = self.space.transform
        return sums.value - (float(np.linalg.slogdet(transform)[1]) if self.penalised and transform is not None else 0)

    @property
    def may_have_local_maxima(self) -> bool:
        """The penalty is not concave, and with few rows for each column that shows."""
        return self.penalised and self.space.rows.n_rows < 20 * len(self.space.start)

    def restricted(self, near: Optimum, fixed: Sequence[int], values: Array, *, thorough: bool = True) -> Optimum:
        """The penalised maximum with some coefficients held, searched from another optimum. For a canonical link."""
        space = self.space
        held = space.coefficients(np.eye(len(near.point)))[list(fixed)]
        search = Search(space.metric, self.control.quiet(), self.search.unit, finite_optimum=True)
        directions = space.directions_holding(fixed)
        self._exact = self._can_be_exact and (self._exact or self.may_have_local_maxima)

        def climb(origin: Optimum, target: Array, curvature: Array) -> Optimum:
            """Start at the point nearest the origin, as ``curvature`` measures it, that has the target values."""
            response = repaired_factor(curvature, space.metric).solve(held.T)
            start = origin.point + response @ np.linalg.solve(held @ response, target - held @ origin.point)
            return search.maximise(self.evaluate, start, directions=directions)

        optima = [climb(near, values, near.sums.information)]
        if not optima[0].converged or (thorough and self.may_have_local_maxima):
            optima.append(climb(near, values, space.metric))
            followed = near
            for target in np.linspace(held @ near.point, values, 5)[1:]:
                followed = climb(followed, target, followed.sums.information) if followed.converged else followed
            optima += [followed] * followed.converged
        return max(optima, key=lambda optimum: (optimum.converged, np.nan_to_num(optimum.sums.value, nan=-np.inf)))

    def _find_root(self, point: Array) -> Optimum:
        """Newton's method on the adjusted score where no objective has it as its gradient."""
        metric, control = self.space.metric, self.control
        tolerance, exact, iteration = 1e-6 * control.epsilon * self.search.unit, False, 0
        sums = self.evaluate(point, exact=False)
        with Progress("fitting", unit="iteration") as progress:
            while math.isfinite(sums.value) and iteration < control.maxit:
                scale = repaired_factor(sums.information, metric)
                step = scale.solve(sums.score)
                size = float(sums.score @ step)
                if size < tolerance:
                    return Optimum(point + step, sums, step, iteration, True)
                trial = Sums(math.nan)
                if exact:
                    newton = np.linalg.lstsq(self.evaluate(point, exact=True).information, sums.score, rcond=None)[0]
                    trial = self.evaluate(point + newton, exact=False)
                if math.isfinite(trial.value) and trial.score @ scale.solve(trial.score) < 0.5 * size:
                    step = newton
                else:
                    step, trial = self._damped_step(point, step, sums)
                if math.isfinite(trial.value):
                    exact = self._can_be_exact and (exact or 1e-3 * size < trial.score @ scale.solve(trial.score) < 1)
                point, sums, iteration = point + step, trial, iteration + 1
                if control.trace:
                    print(f"Adjusted score = {math.sqrt(size):.7g} Iterations - {iteration}")
                progress.advance()
        return Optimum(point, sums, np.zeros_like(point), iteration, False)

    def _damped_step(self, point: Array, step: Array, sums: Sums) -> tuple[Array, Sums]:
        """Halve a scoring step while it leaves the domain, or overshoots the root by more than half its length."""
        step = step * min(1.0, 5 / math.sqrt(step @ self.space.metric @ step))
        for _ in range(40):
            trial = self.evaluate(point + step, exact=False)
            if math.isfinite(trial.value) and trial.score @ step > -0.5 * (sums.score @ step):
                return step, trial
            step = step / 2
        return 0 * step, sums
