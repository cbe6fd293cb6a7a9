"""The path over λ, with glmnet's conventions for the penalty, the default sequence and its early end."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from rglm.engine.blas import quiet_blas
from rglm.engine.blocks import Array
from rglm.engine.control import Control
from rglm.engine.irls.loop import deviance_is_objective
from rglm.engine.irls.starts import feasible_start
from rglm.engine.matrix import Matrix, row_slices
from rglm.engine.penalized.curvature import Penalty
from rglm.engine.penalized.proximal import Solver
from rglm.engine.penalized.surfaces import NARROW_COLUMNS, Narrow, Point, is_narrow
from rglm.engine.penalized.wide import Wide, stored_by_column
from rglm.engine.progress import Progress
from rglm.engine.rows import Chunk
from rglm.errors import DataError, FitError
from rglm.families import Family, Gaussian

PATH_CONTROL = Control(maxit=200)
# A threshold that no score passes. Infinity would make NaN of a zero slope's penalty.
_EXCLUDED = 1e300
_HUGE_LAMBDA = 9.9e35
# A column is taken into the working set if its predicted score is within this share of a stride of the threshold.
_SAFETY = 0.3


@dataclass(frozen=True, eq=False)
class Settings:
    """What defines a path, apart from the rows. ``lambdas`` decrease; None asks for the default sequence."""

    family: Family
    alpha: float = 1.0
    lambdas: Array | None = None
    nlambda: int = 100
    min_ratio: float | None = None
    standardize: bool = True
    intercept: bool = True
    factors: Array | None = None
    control: Control = PATH_CONTROL

    @property
    def least_squares(self) -> bool:
        return type(self.family) is Gaussian and self.family.canonical

    @property
    def begins_at_intercept(self) -> bool:
        """Whether the default λ follow from the scores before any unpenalised column is fitted.

        They do in glmnet's logistic and Poisson ridge.
        """
        return not self.alpha and self.family.family in ("binomial", "poisson") and self.family.canonical


@dataclass(eq=False)
class Path:
    """The estimates at each λ. ``slopes`` has a column for each, and a row for each position in ``used``."""

    lambdas: Array
    intercepts: Array
    slopes: Array
    used: Array
    width: int
    deviances: Array
    null_deviance: float
    converged: Array
    on_edge: Array

    @property
    def df(self) -> Array:
        return np.count_nonzero(self.slopes, axis=0)

    def at(self, lambdas: Array) -> tuple[Array, Array]:
        """The intercepts and `slopes` at any λ: linear between the path's values, and constant beyond its ends."""
        rising = self.lambdas[::-1]
        position = np.interp(lambdas, rising, np.arange(len(rising), dtype=float)[::-1])
        left = position.astype(int)
        right, share = np.minimum(left + 1, len(rising) - 1), position - left
        intercepts, slopes = (
            v[..., left] * (1 - share) + v[..., right] * share for v in (self.intercepts, self.slopes)
        )
        return intercepts, slopes

    def predict(self, matrix: Matrix, offset: Array | None, lambdas: Array) -> Array:
        """The linear predictor of each row at each λ."""
        intercepts, slopes = self.at(lambdas)
        eta = np.tile(intercepts, (matrix.n_rows, 1))
        needed = slopes.any(axis=1)
        if needed.any() and matrix.n_rows:
            keep = np.zeros(self.width, dtype=bool)
            keep[self.used[needed]] = True
            matrix, slopes = matrix.select(keep), slopes[needed]
            for rows in row_slices(matrix.n_rows, min(len(matrix.blocks), 256)):
                eta[rows] += stored_by_column(matrix.take(rows)) @ slopes
        return eta if offset is None else eta + offset[:, None]


def fit_path(chunk: Chunk, settings: Settings) -> Path:
    """Fit every λ. The chunk's matrix has no column for the intercept."""
    rows, width = chunk.n_rows, chunk.widths[0]
    if chunk.weights is not None and not chunk.weights.all():
        chunk = chunk.take(np.flatnonzero(chunk.weights))
    with np.errstate(all="ignore"):
        follower = _PathFollower(chunk, settings)
        lambdas = settings.lambdas
        if lambdas is None:
            ratio = settings.min_ratio or (1e-2 if rows < width else 1e-4)
            lambdas = follower.first_lambda() * ratio ** np.linspace(0, 1, settings.nlambda)
        return follower.run(lambdas)


def _has_levelled(explained: list[float], family: Family) -> bool:
    """Whether the default path ends here, given the share of the deviance explained at each λ so far."""
    if len(explained) < 5:
        return False
    last = explained[-1]
    lag, least_gain = {"gaussian": (1, 1e-5 * last), "poisson": (4, 1e-4 * last)}.get(family.family, (1, 1e-5))
    return last > 0.999 or last - explained[-1 - lag] < least_gain


class _PathFollower:
    """The state on the way down. It begins at λ = ∞, where only what is not penalised is fitted."""

    def __init__(self, chunk: Chunk, settings: Settings) -> None:
        self.settings = settings
        _check_response(chunk, settings)
        self.surface = (Narrow if is_narrow(chunk) else Wide)(chunk, settings.family, settings.intercept)
        self._weigh_columns(chunk)
        self.point, self.has_null = self._start(chunk)
        self.solver = Solver(self.surface, settings.family, settings.control, self.point, settings.least_squares)
        self.converged, self.on_edge = True, False
        self.null_loss, self.largest = math.nan, 0.0
        if self.has_null:
            nothing = np.zeros(len(self.usable), dtype=bool)
            self._solve(Penalty(np.full(len(nothing), _EXCLUDED), 0.0 * nothing), nothing)
            self.null_loss = self.point.loss
            scaled_gradients = self._scaled_gradients()
            if (free := self.usable & (self.lasso_unit == 0)).any():
                self._solve(Penalty(np.where(free, 0.0, _EXCLUDED), 0.0 * nothing), free)
                if not settings.begins_at_intercept:
                    scaled_gradients = self._scaled_gradients()
            self.largest = float(scaled_gradients[self.usable & ~free].max(initial=0.0))
        # The last λ times alpha.
        self.threshold = self.largest
        # The one before it, with each score there over its `lasso_unit`.
        self._last_scores = (math.nan, np.zeros(0))

    def _weigh_columns(self, chunk: Chunk) -> None:
        settings, sd = self.settings, self.surface.sd
        if not np.isfinite(sd).all():
            raise DataError("The squares of a predictor overflow. Give it in larger units.")
        factors = np.ones(len(sd)) if settings.factors is None else settings.factors
        self.usable = (sd > 0) & np.isfinite(factors)
        if not self.usable.any():
            raise DataError("Every predictor is constant or has an infinite penalty_factor. Add one that varies.")
        # An excluded column counts as 1 when the factors are scaled to a mean of 1.
        factors = np.where(np.isfinite(factors), factors, 1.0)
        factors = factors / factors.mean()
        scale = sd if settings.standardize else 1.0
        self.lasso_unit, self.ridge_unit = factors * scale, factors * scale**2
        if settings.least_squares:
            # glmnet fits y / sd(y) at λ / sd(y), which leaves the lasso part as it is and divides the ridge part.
            y = chunk.y if chunk.offsets[0] is None else chunk.y - chunk.offsets[0]
            shares = self.surface.shares
            self.ridge_unit /= math.sqrt(shares @ (y - settings.intercept * (shares @ y)) ** 2)

    def _start(self, chunk: Chunk) -> tuple[Point, bool]:
        """A point with possible means, and whether all its slopes are zero."""
        settings, surface, family = self.settings, self.surface, self.settings.family
        coefficients = np.zeros(len(surface.working) + 1)
        if settings.intercept:
            coefficients[0] = feasible_start(chunk.intercepts_only(), family)[0]
        point = surface.widen(surface.at(coefficients))
        if math.isfinite(point.loss):
            return point, True
        if settings.lambdas is None or len(self.usable) > NARROW_COLUMNS:
            raise FitError(
                f"With no intercept and zero slopes, the {family.family} family with the {family.link} link has no"
                " possible means, so the path has no beginning. Add an intercept, or give lambda_ and at most"
                f" {NARROW_COLUMNS} columns."
            )
        point.coefficients[1:][self.usable] = feasible_start(chunk.select(self.usable), family)
        return surface.widen(surface.at(surface.restrict(point, self.usable).coefficients)), False

    def first_lambda(self) -> float:
        """The least λ at which every penalised slope is zero. Ridge has none, and borrows that of alpha = 0.001."""
        if not self.largest > 0:
            raise DataError("No penalised predictor is related to the response, so there is no path. Give lambda_.")
        return self.largest / max(self.settings.alpha, 1e-3)

    def _scaled_gradients(self) -> Array:
        """For each column, the λ times alpha below which its present score would move it from zero."""
        return np.abs(self.point.score[1:]) / self.lasso_unit

    def _solve(self, penalty: Penalty, wanted: Array, thresholds: Array | None = None) -> None:
        surface = self.surface
        point = surface.restrict(self.point, wanted, thresholds)
        self.point, self.converged = self.solver.solve(point, Penalty(*(part[surface.working] for part in penalty)))
        self.on_edge = self.solver.on_edge(self.point.coefficients[np.append(0, surface.working + 1)])

    def _may_enter(self, threshold: float) -> Array:
        """A guess at the columns that the next λ needs; the optimality conditions have the say.

        Scores are nearly linear in λ, so the last two λ predict them. Without those, the strong rule of Tibshirani et
        al. (2012) serves, which admits several times as many.
        """
        now, stride = self.point.score[1:] / self.lasso_unit, max(self.threshold - threshold, 0.0)
        (earlier, before), self._last_scores = self._last_scores, (self.threshold, now)
        if not earlier > self.threshold:
            return np.abs(now) >= threshold - stride
        predicted = now + (now - before) * (stride / (earlier - self.threshold))
        return np.abs(predicted) >= threshold - _SAFETY * stride

    def _move_to(self, value: float) -> None:
        threshold = value * self.settings.alpha
        lasso = np.where(self.usable, threshold * self.lasso_unit, _EXCLUDED)
        penalty = Penalty(lasso, (value - threshold) * self.ridge_unit)
        wanted = (self.point.coefficients[1:] != 0) | (lasso == 0)
        entering = self.usable & ~wanted & self._may_enter(threshold)
        while True:
            candidates, room = np.flatnonzero(entering), max(int(np.count_nonzero(wanted)), 100)
            if len(candidates) > room:
                candidates = candidates[np.argsort(-self._scaled_gradients()[candidates], kind="stable")[:room]]
            wanted[candidates] = True
            self._solve(penalty, wanted, lasso)
            entering = penalty.violated(self.point.coefficients[1:], self.point.score[1:])
            entering[self.surface.working] = False
            if not entering.any():
                break
            wanted[self.surface.working] = True
        self.threshold = min(threshold, self.largest)

    def _approach(self, value: float) -> None:
        """Move to a λ. Screening needs short strides, so a long way is walked through values that are not kept."""
        alpha = self.settings.alpha
        while self.surface.screens and alpha and self.threshold / 2 > max(value * alpha, 1e-4 * self.largest):
            self._move_to(self.threshold / 2 / alpha)
        self._move_to(value)

    def run(self, lambdas: Array) -> Path:
        settings, default = self.settings, self.settings.lambdas is None
        to_deviance = 2 * self.surface.weight
        records, supports, values, explained = [], [], [], []
        with (
            Progress("fitting", len(lambdas), "lambda") as progress,
            quiet_blas(min(len(self.point.coefficients), 1000)),
        ):
            for index, value in enumerate(lambdas.tolist()):
                # A repeated λ keeps its estimates, as `Path.at` cannot tell one repeat from another.
                if (value != lambdas[index - 1]) if index else (not default):
                    self._approach(value)
                intercept, slopes = self.point.coefficients[0], self.point.coefficients[1:]
                if default and not index and not settings.alpha:
                    # The first fit is that of a λ all but infinite, at which ridge's slopes are tiny but count in Df.
                    shrunk = self.usable & (self.ridge_unit > 0)
                    slopes = np.where(shrunk, self.point.score[1:] / (_HUGE_LAMBDA * self.ridge_unit), slopes)
                supports.append(np.flatnonzero(slopes))
                values.append(slopes[supports[-1]])
                deviance = to_deviance * self.point.loss
                intercept -= values[-1] @ self.surface.shift[supports[-1]]
                records.append((intercept, deviance, self.converged, self.on_edge))
                explained.append(1 - self.point.loss / self.null_loss if self.null_loss else math.nan)
                if settings.control.trace:
                    print(f"Lambda = {value:.7g} Df = {len(values[-1])} Deviance = {deviance:.7g}")
                progress.advance()
                if default and _has_levelled(explained, settings.family):
                    break
        used = np.unique(np.concatenate(supports))
        table = np.zeros((len(used), len(records)))
        for column, support, nonzero in zip(table.T, supports, values, strict=True):
            column[np.searchsorted(used, support)] = nonzero
        intercepts, deviances, converged, on_edge = map(np.array, zip(*records, strict=True))
        return Path(
            lambdas[: len(records)].copy(),
            intercepts,
            table,
            used,
            len(self.usable),
            deviances,
            to_deviance * self.null_loss,
            converged,
            on_edge,
        )


def _check_response(chunk: Chunk, settings: Settings) -> None:
    y, offset = chunk.y, chunk.offsets[0]
    if not len(y):
        raise DataError("No row has a weight above 0.")
    if not deviance_is_objective(chunk, settings.family):
        raise DataError("With the variance mu^2, a zero has no deviance to penalise. Use Tweedie with a power below 2.")
    if settings.least_squares and offset is not None:
        y, offset = y - offset, None
    if (y != y[0]).any():
        return
    if y[0] in settings.family.mean_range or (offset is None and (settings.intercept or y[0] == 0)):
        raise DataError(f"The response is {y[0]:g} in every row, so there is nothing to explain. It must vary.")
