"""The least-squares solves of one IRLS run: the columns that they drop, and the factorisations that they spare."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.cholesky import Cholesky
from rglm.engine.irls.estimate import solve_step
from rglm.engine.irls.least_squares import WIDE_CONDITIONED, Solution, too_wide_for_qr
from rglm.engine.irls.starts import same_predictor
from rglm.engine.likelihoods import GlmLikelihood
from rglm.engine.rows import Chunk, Rows
from rglm.engine.sums import Sums

# Past this many columns, holding a second factor takes too much memory.
_WIDE = 1000


class Step(NamedTuple):
    origin: Array | None  # None: the starting means
    target: Array
    gain: float  # the fall of the deviance that the quadratic approximation predicts; NaN if it is unknown


class StepSolver:
    """``rows`` loses its aliased columns, and ``kept`` marks those that stay.

    Where extreme weights make some columns look aliased after the first step, R sets their coefficients to 0.
    ``hold_lost`` holds them instead, which gives a direction in which the deviance falls.
    """

    def __init__(self, rows: Rows, likelihood: GlmLikelihood, *, hold_lost: bool) -> None:
        self.rows, self.likelihood, self.hold_lost = rows, likelihood, hold_lost
        self.kept = np.ones(rows.widths[0], dtype=bool)
        self._first = self._check_conditioning = True
        self._solution: Solution | None = None  # of the latest step
        self._full_rank: tuple[Cholesky, Array | None] | None = None  # the last such factor, and where it was taken

    def solve(self, at: Array | None, sums: Sums) -> Step:
        """The step from a point."""
        self._solution = None
        solution = solve_step(self.rows, self.likelihood, at, sums, check=self._check_conditioning)
        if self._first:
            self._first = False
            self._check_conditioning = too_wide_for_qr(self.rows) and not solution.factor.conditioned(WIDE_CONDITIONED)
            if solution.kept is not None:
                origin = self._drop_aliased(solution.kept, at)
                self._remember(solution._replace(kept=None), origin)
                return Step(origin, solution.coefficients, math.nan)
        self._remember(solution, at)
        if solution.kept is not None:
            return Step(at, self._without_lost_columns(solution, at, sums.score), math.nan)
        gain = math.nan if at is None else float(sums.score.dot(solution.coefficients - at))
        return Step(at, solution.coefficients, gain)

    def conclude(self, current: Array, previous: Array | None) -> tuple[Array, Array | None, Cholesky]:
        """The last two iterates in the columns that finally stay, and the factor of the information at the earlier."""
        solution = self._solution
        assert solution is not None
        if solution.kept is None:
            return current, previous, solution.factor
        if self._full_rank is not None and current[~solution.kept].any():
            return current, self._full_rank[1], self._full_rank[0]
        return self._in_columns(solution.kept, current), self._drop_aliased(solution.kept, previous), solution.factor

    def _remember(self, solution: Solution, at: Array | None) -> None:
        self._solution = solution
        if solution.kept is None and len(solution.coefficients) <= _WIDE:
            self._full_rank = solution.factor, at

    def _without_lost_columns(self, solution: Solution, at: Array | None, score: Array) -> Array:
        assert at is not None
        if self.hold_lost:
            target = at.copy()
            target[solution.kept] += solution.factor.solve(score[solution.kept])
        else:
            target = np.zeros_like(at)
            target[solution.kept] = solution.coefficients
        return target

    def _in_columns(self, kept: Array, coefficients: Array) -> Array:
        return same_predictor(self.rows, coefficients, kept) if coefficients[~kept].any() else coefficients[kept]

    def _drop_aliased(self, kept: Array, previous: Array | None) -> Array | None:
        """Drop columns, and express the previous iterate in those that stay."""
        if previous is not None:
            previous = self._in_columns(kept, previous)
        self.rows = self.rows.derive(Chunk.select, kept)
        self.kept[self.kept] = kept
        return previous
