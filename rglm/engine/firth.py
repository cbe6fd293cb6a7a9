"""Firth's bias reduction: the root of the adjusted score, which for a canonical link is a penalised maximum."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from rglm.engine.blas import one_blas_thread
from rglm.engine.blocks import Array
from rglm.engine.cholesky import Cholesky, cholesky
from rglm.engine.control import IRLS_CONTROL, Control
from rglm.engine.irls.estimate import GlmEstimate, estimate_at, first_step
from rglm.engine.irls.loop import irls
from rglm.engine.irls.starts import feasible_start
from rglm.engine.leverage_slopes import LeverageSlopes
from rglm.engine.likelihoods import GlmLikelihood
from rglm.engine.newton import Optimum, Search, repaired_factor
from rglm.engine.passes import predictors, run_pass
from rglm.engine.progress import Progress
from rglm.engine.rows import Chunk, Rows
from rglm.engine.small_fits import Adjusted, adjusted_steps, adjusted_sums, damped_step
from rglm.engine.space import working_space
from rglm.engine.sums import Sums
from rglm.errors import FitError
from rglm.families import Family


def _shrunken(chunk: Chunk, leverage: float) -> Chunk:
    """Add half the mean leverage to each row's successes and to its failures."""
    trials = chunk.filled(chunk.prior)
    y = (trials * chunk.y + leverage / 2) / (trials + leverage)
    return replace(chunk, y=y, prior=(trials + leverage) * (trials > 0), trials=None)


def _trimmed(chunk: Chunk, family: Family, point: Array, factor: Cholesky) -> Chunk:
    """Give no weight to a row whose leverage, under a canonical link, is over a half."""
    weights = chunk.filled(chunk.weights) * family.mu_eta(predictors(chunk, point)[0])
    return replace(chunk, prior=chunk.filled(chunk.prior) * (weights * factor.quadratic_form(chunk.matrices[0]) < 0.5))


class FirthProblem:
    """The adjusted score of a GLM. Points are in the coordinates of `space`.

    Without ``penalised`` it is the plain score, which lets the same profiles serve a maximum-likelihood fit.
    """

    def __init__(self, rows: Rows, family: Family, control: Control, *, penalised: bool = True) -> None:
        self._rows, self.family, self.control, self.penalised = rows, family, control, penalised
        observations, weight = rows.total(Chunk.counts)
        self.space = working_space(rows, [first_step(rows, family)], [weight / 4])
        unit = min(weight / observations, 1.0)
        self.search = Search(self.space.metric, control, unit, finite_optimum=True, step_rule=damped_step)
        self._likelihood = GlmLikelihood(family)
        width = len(self.space.start)
        self._can_be_exact = width <= 120 and rows.n_rows * width**3 <= 2e9
        self._exact = False
        self._last_size = math.inf
        self._squared_leverages = 0.0  # their sum at the last point, under the logit link

    def evaluate(self, point: Array, *, exact: bool | None = None) -> Sums:
        """The penalised log-likelihood (see `true_value`), the adjusted score, and minus its Jacobian.

        Holding the leverages fixed gives a Jacobian that is cheap, and nearly exact in a large sample. The rest is
        added once the steps show that it is missed.
        """
        if not self.penalised:
            return self.space.rows.total(run_pass, self._likelihood, point)
        choose = exact is None
        exact = self._exact if exact is None else exact
        adjusted = self._with_fixed_leverages(point, exact=exact)
        if adjusted is None:
            return Sums(math.nan)
        sums, inverse_root, trace, size = adjusted
        self._squared_leverages = trace - len(point)
        if exact:
            sums.information += self._leverage_slopes.at(point, inverse_root)
        elif choose and self._can_be_exact:
            slow = 0.02 if size < 0.01 else 0.2
            self._exact, self._last_size = slow * self._last_size < size < 10, size
        return sums

    @cached_property
    def _leverage_slopes(self) -> LeverageSlopes:
        return LeverageSlopes(self.space.rows, self.family)

    def _with_fixed_leverages(self, point: Array, *, exact: bool) -> Adjusted | None:
        """None where a mean is impossible or the information singular. Only ``exact`` sums need their root."""
        rows, likelihood = self.space.rows, self._likelihood
        if exact and not self.family.canonical:
            likelihood = GlmLikelihood(self.family, observed=True)
        elif adjusted := adjusted_sums(rows, likelihood, point):
            return adjusted
        plain = rows.total(run_pass, self._likelihood, point)
        factor = cholesky(plain.information, overwrite=True)
        if factor is None or not math.isfinite(plain.value):
            return None
        penalty, covariance = 0.5 * factor.log_determinant(), factor.inverse(overwrite=not exact)
        sums = rows.total(run_pass, likelihood, point, 2, False, None, covariance)
        sums.value += penalty
        with np.errstate(all="ignore"):
            trace, size = np.vdot(covariance, sums.information), sums.score.dot(covariance.dot(sums.score))
        return Adjusted(sums, factor.inverse_root() if exact else np.zeros(0), float(trace), float(size))

    def solve(self, start: Array | None = None) -> Optimum:
        """The estimate, from given coefficients of all columns or from a first least-squares step."""
        space = self.space
        point = space.start if start is None else space.point(start[space.kept])
        choose = start is None and self.penalised and self.family.mean_range == (0, 1)
        if choose and not self.family.canonical:
            # Newton's steps can circle a place where the score comes near 0 but has no root. Scoring moves on.
            shrunken = self._shrunken_start()
            for newton in (True, False):
                if (root := self._find_root(shrunken, newton=newton)).converged:
                    return root
        optimum = self._solve_from(point)
        # A far-out row makes a false maximum, at which its leverage is nearly 1 and the slope nearly 0.
        usual = 2 * len(point) ** 2 / space.rows.n_rows
        if choose and self.family.canonical and (self._exact or self._squared_leverages > usual + 0.5):
            for rival in map(self._solve_from, [self._shrunken_start(), *self._trimmed_start(optimum.point)]):
                if rival.sums.value > optimum.sums.value + 1e-6 + 1e-12 * abs(rival.sums.value):
                    optimum = rival
        if start is None and not math.isfinite(optimum.sums.value):
            optimum = self._solve_from(feasible_start(space.rows, self.family))
        if not math.isfinite(optimum.sums.value):
            raise FitError(
                "the information is singular, or a mean impossible, at the starting values. Give another start="
            )
        return optimum

    def _shrunken_start(self) -> Array:
        """Maximum likelihood for proportions pulled off 0 and 1. Among several roots, brglm2's lies near it."""
        space = self.space
        rows = space.rows.derive(_shrunken, len(space.start) / space.rows.total(Chunk.counts)[0])
        try:
            estimate = irls(rows, self.family, IRLS_CONTROL)
        except FitError:
            return space.start
        return estimate.coefficients if estimate.kept.all() and not estimate.truncated else space.start

    def _trimmed_start(self, point: Array) -> list[Array]:
        """A first step without the rows of high leverage at a point, if the others determine every coefficient."""
        rows = self.space.rows
        factor = cholesky(rows.total(run_pass, self._likelihood, point).information, overwrite=True)
        if factor is None:
            return []
        step = first_step(rows.derive(_trimmed, self.family, point, factor), self.family)
        return [step.coefficients] if step.kept is None else []

    def _solve_from(self, point: Array) -> Optimum:
        if not self.family.canonical:
            return self._find_root(point)
        is_plain = self.penalised and not self._exact
        if is_plain and (
            quick := adjusted_steps(self.space.rows, self._likelihood, self.search, point, self._last_size)
        ):
            optimum, trace, self._last_size = quick
            self._squared_leverages = trace - len(point)
            return optimum
        return self.search.maximise(self.evaluate, point)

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
        if space.transform is not None:
            # These rows are nearly dependent, which the search would square. Orthonormal ones hold the same values.
            axes, triangle = np.linalg.qr(held.T)
            held, values = axes.T, np.linalg.solve(triangle.T, values)
        search = replace(self.search, control=self.control.quiet())
        directions = space.directions_holding(fixed)
        self._exact = self._can_be_exact and (self._exact or self.may_have_local_maxima)

        def maximise_from(origin: Optimum, target: Array, curvature: Array) -> Optimum:
            """Start at the point nearest the origin, as ``curvature`` measures it, that has the target values."""
            response = repaired_factor(curvature, space.metric).solve(held.T)
            start = origin.point + response @ np.linalg.solve(held @ response, target - held @ origin.point)
            return search.maximise(self.evaluate, start, directions=directions)

        with one_blas_thread(len(near.point)):
            optima = [maximise_from(near, values, near.sums.information)]
            if optima[0].converged and not (thorough and self.may_have_local_maxima):
                return optima[0]
            optima.append(maximise_from(near, values, space.metric))
            followed = near
            for target in np.linspace(held @ near.point, values, 5)[1:]:
                if followed.converged:
                    followed = maximise_from(followed, target, followed.sums.information)
        optima += [followed] * followed.converged
        return max(optima, key=lambda optimum: (optimum.converged, np.nan_to_num(optimum.sums.value, nan=-np.inf)))

    def _find_root(self, point: Array, *, newton: bool = True) -> Optimum:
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
                    full = np.linalg.lstsq(self.evaluate(point, exact=True).information, sums.score, rcond=None)[0]
                    trial = self.evaluate(point + full, exact=False)
                if math.isfinite(trial.value) and trial.score @ scale.solve(trial.score) < 0.5 * size:
                    step = full
                else:
                    step, trial = self._damped_step(point, step, sums)
                if newton and math.isfinite(trial.value):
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
