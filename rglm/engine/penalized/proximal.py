"""Proximal Newton steps at one penalty."""

from __future__ import annotations

import math

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.control import Control
from rglm.engine.penalized.curvature import Penalty
from rglm.engine.penalized.quadratic import minimise
from rglm.engine.penalized.surfaces import Point, Surface
from rglm.engine.progress import heartbeat
from rglm.families import Family

_MAX_HALVINGS = 50
# The curvature is measured again once a step's squared length is more than this share of the one before.
_SLOW = 0.02
# The same for a working set, whose curvature costs less beside its steps.
_SLOW_IF_SCREENED = 0.005
# No step is trusted to be followed by one shorter than this share of it.
_FASTEST = 1e-3


class Solver:
    """Minimises the loss plus one penalty after another, each from the last solution.

    Attributes
    ----------
    quadratic : bool
        Whether the loss is a quadratic, so that one step is exact.
    """

    def __init__(self, surface: Surface, family: Family, control: Control, start: Point, quadratic: bool) -> None:
        self.surface, self.family, self.control, self.quadratic = surface, family, control, quadratic
        self._start, self._least_loss = start.coefficients, 1e-6 * start.loss
        # The end and squared length of this λ's first step; how far the last λ's fell short, and its squared length.
        self._aim: tuple[Array, float] | None = None
        self._miss: tuple[Array, float] | None = None
        ends = np.array(family.mean_range, dtype=float)
        # The ends of the mean's range that responses lie on and a finite predictor reaches, as 1 under the log link.
        ends = ends[np.isfinite(ends) & (np.abs(family.linkfun(ends)) < 1e15)]
        self._edges = ends[np.isin(ends, surface.chunk.y)] if len(ends) else ends

    @property
    def _slots(self) -> Array:
        return np.append(0, self.surface.working + 1)

    def on_edge(self, coefficients: Array) -> bool:
        """Whether a mean has come to the end of its range."""
        if not len(self._edges):
            return False
        chunk = self.surface.chunk
        gaps = np.abs(self.family.linkinv(self.surface.predictor(coefficients))[:, None] - self._edges)
        return bool(((gaps < 1e-6 * np.abs(chunk.y).mean()) & (chunk.y[:, None] == self._edges)).any())

    def solve(self, point: Point, penalty: Penalty) -> tuple[Point, bool]:
        """The minimum over the working columns, as a point of all columns, and whether it was reached."""
        if self.on_edge(point.coefficients):
            return self._solve_from_inside(point, penalty)
        self._aim = None
        reached, converged = self._iterate(point, penalty)
        self._miss = self._aim and (np.zeros(len(self._start)), self._aim[1])
        if self._aim and self._miss:
            self._miss[0][self._slots] = reached.coefficients - self._aim[0]
        if len(self._edges) and (not converged or self.on_edge(reached.coefficients)):
            return self._solve_from_inside(reached, penalty)
        return self.surface.widen(reached), converged

    def _solve_from_inside(self, point: Point, penalty: Penalty) -> tuple[Point, bool]:
        """An interior-point method. Moving the responses off an edge adds a barrier there to the deviance."""
        surface, y = self.surface, self.surface.chunk.y
        inward = np.isin(y, self._edges) * (y.mean() - y)
        # Steps are slow to leave an edge, so begin a little way back towards the start.
        inside = surface.at(0.95 * point.coefficients + 0.05 * self._start[self._slots])
        point, converged = inside if math.isfinite(inside.loss) else point, True
        for share in (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8):
            surface.respond(y + share * inward)
            point, settled = self._iterate(point, penalty, barrier=share * np.abs(inward).max() / len(y))
            converged &= settled
        # The barrier's push stands for the constraints, so the scores of the other columns must include it.
        whole = surface.widen(point)
        surface.respond(y)
        self._miss = None
        return whole._replace(loss=surface.at(point.coefficients).loss, measured=False), converged

    def _iterate(self, point: Point, penalty: Penalty, barrier: float = 0.0) -> tuple[Point, bool]:
        """``barrier`` is about the squared length of the step that frees one row from an edge."""
        surface, last_size, stale = self.surface, math.inf, False
        for iteration in range(self.control.maxit):
            fresh = stale or barrier > 0 or surface.curvature is None
            if fresh:
                point = surface.refresh(point.coefficients)
            tolerance = max(self.control.epsilon / 100, 1e-22) * max(point.loss, self._least_loss)
            tolerance = barrier / 1e4 if barrier else tolerance
            target, size, solved = self._newton_step(point, penalty, tolerance)
            if not math.isfinite(size):
                break
            stale = not self.quadratic and size > (_SLOW_IF_SCREENED if surface.screens else _SLOW) * last_size
            # Where passes are dear, it is enough that the step after this one is predicted to be short.
            shrinkage = min(max(size / last_size, _FASTEST), 1) if surface.costly and last_size < math.inf else 1
            if surface.screens and not fresh:
                # Old weights leave more of each step undone, so the last step must be that much shorter.
                shrinkage = max(size / last_size / _FASTEST, 1)
            if solved and size * shrinkage <= tolerance and point.measured and (fresh or not stale):
                if len(self._edges):
                    target = surface.at(target.coefficients)
                return (target if math.isfinite(target.loss) else point), True
            # Without a penalty, or near a perfect fit, further steps repair what rounding did to the first.
            if solved and self.quadratic and target.loss > self._least_loss and penalty.of(target.coefficients[1:]):
                return target, True
            goal = self._corrected(target.coefficients, size) if not iteration and not fresh else target.coefficients
            reached, length, impossible = self._backtrack(point, goal, penalty, size)
            if impossible and len(self._edges) and not barrier:
                break
            if reached is None and fresh:
                return point, solved and size <= 1e4 * tolerance
            stale |= length < 1
            if reached is not None:
                if not stale and not self.quadratic:
                    surface.update_curvature(point, reached)
                point, last_size = reached, size if size > tolerance else math.inf
            heartbeat()
        return point, False

    def _corrected(self, aim: Array, size: float) -> Array:
        """Along an even path, each λ's first step misses by about as much as the last one's did."""
        if not (self.surface.costly or self.surface.screens):
            return aim
        self._aim = (aim, size)
        if self._miss is None or not self._miss[1] / 2 < size < 2 * self._miss[1]:
            return aim
        moved = aim + self._miss[0][self._slots] * size / self._miss[1]
        return np.where(moved * aim > 0, moved, aim)

    def _newton_step(self, point: Point, penalty: Penalty, tolerance: float) -> tuple[Point, float, bool]:
        """The minimum of the quadratic model, the squared length of the step in it, and whether it was found."""
        curvature = self.surface.curvature
        assert curvature is not None
        level = point.score[0] * curvature.reach
        start = point.score[1:] - level * curvature.centre
        slopes, score = point.coefficients[1:].copy(), start.copy()
        solved = minimise(curvature, slopes, score, penalty, tolerance / 1000)
        step = slopes - point.coefficients[1:]
        intercept = point.coefficients[0] + (level - curvature.centre @ step) * curvature.reach
        loss = point.loss - (level**2 + (start + score) @ step) / 2
        size = level**2 + (start - score + penalty.ridge * step) @ step
        return Point(np.append(intercept, slopes), max(loss, 0.0), np.append(0.0, score), False), float(size), solved

    def _backtrack(self, point: Point, goal: Array, penalty: Penalty, size: float) -> tuple[Point | None, float, bool]:
        """Halve a step until the objective falls: where it ends, its length, and whether it met impossible means."""
        length, impossible, whole = 1.0, False, goal - point.coefficients
        for _ in range(_MAX_HALVINGS):
            step = length * whole
            trial = self.surface.at(point.coefficients + step)
            rise = trial.loss - point.loss
            if not math.isfinite(rise + trial.score.sum()):
                impossible = True
            else:
                if max(size, abs(rise)) < 1e-6 * max(point.loss, self._least_loss):
                    # Rounding hides so small a change of the loss, but not its trapezoid sum from the scores.
                    rise = -float((point.score + trial.score) @ step) / 2
                if rise + penalty.change(point.coefficients[1:], step[1:]) <= -0.1 * length * size:
                    return trial, length, impossible
            length /= 2
        return None, 0.0, impossible
