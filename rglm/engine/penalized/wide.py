"""The loss for many columns, of which a working set is fitted and the rest are checked."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from rglm.engine import native
from rglm.engine.blocks import Array, Coded, Dense
from rglm.engine.likelihoods import GlmLikelihood, RowTerms
from rglm.engine.matrix import Matrix
from rglm.engine.passes import run_pass
from rglm.engine.penalized.curvature import Columns, Gram
from rglm.engine.penalized.sketch import Sketch
from rglm.engine.penalized.surfaces import Point, Surface, centre, centre_far_columns
from rglm.engine.rows import Chunk
from rglm.families import Family

# The largest working sets that get a matrix.
DENSE_GRAM_COLUMNS = 1000
SPARSE_GRAM_COLUMNS = 300
_SPARE_COLUMNS = 32
# Fewer cells than this stay in cache, and need no sketch.
SKETCHED_CELLS = 500_000


class Wide(Surface):
    """The columns are copied into one array, dense or CSC, from which working sets are cut."""

    screens = True

    def __init__(self, chunk: Chunk, family: Family, intercept: bool) -> None:
        super().__init__(chunk, family, intercept)
        self._all = stored_by_column(chunk.matrices[0])
        self.shift = np.zeros(self._all.shape[1])
        if not isinstance(self._all, np.ndarray):
            self.shift, self.sd = centre_far_columns(self._all, self.shares, intercept)
        elif intercept:
            self.shift, self.sd = centre(self._all, self.shares)
        else:
            self.sd = centre(self._all.copy(order="F"), self.shares)[1]
        self.working = np.arange(0)
        self._columns = self._all[:, self.working]
        # The rows' weights in `curvature`, the expected ones beside them, and the rows' scores at the last `widen`.
        self._weights = self._expected = self._residuals = np.zeros(0)
        self._thresholds: Array | None = None
        self._sketch: Sketch | None = None
        # With a column for each row, the coefficients of a pass are the linear predictors, and its score is the rows'.
        own_levels = Coded(np.arange(chunk.n_rows, dtype=np.int32), chunk.n_rows)
        self._row_by_row = replace(chunk, matrices=(Matrix(chunk.n_rows, [own_levels]),))

    def predictor(self, coefficients: Array) -> Array:
        eta, offset = self._columns @ coefficients[1:] + coefficients[0], self.chunk.offsets[0]
        return eta if offset is None else eta + offset

    def _terms(self, likelihood: GlmLikelihood, coefficients: Array) -> RowTerms:
        return likelihood.terms([self.predictor(coefficients)], self.chunk)

    def _point(self, coefficients: Array, value: float, row_scores: Array) -> Point:
        residuals = row_scores / self.weight
        return Point(coefficients, -value / self.weight, np.append(residuals.sum(), self._columns.T @ residuals))

    def respond(self, y: Array) -> None:
        super().respond(y)
        self._row_by_row = replace(self._row_by_row, y=y)

    def at(self, coefficients: Array) -> Point:
        if native.enabled and self.expected.compiled is not None:
            sums = run_pass(self._row_by_row, self.expected, self._columns @ coefficients[1:] + coefficients[0], 1)
            return self._point(coefficients, sums.value, sums.score)
        terms = self._terms(self.expected, coefficients)
        return self._point(coefficients, float(terms.value.sum()), terms.score[0])

    def refresh(self, coefficients: Array) -> Point:
        terms, columns = self._terms(self.expected, coefficients), self._columns
        weights = self._expected = terms.information[0, 0]
        if self.observed.observed:
            weights = np.maximum(self._terms(self.observed, coefficients).information[0, 0], weights / 100)
        weights = self._weights = weights / self.weight
        dense = isinstance(columns, np.ndarray)
        if len(self.working) > self._gram_columns:
            self.curvature = Columns(columns, weights, self.intercept)
        else:
            rooted = columns * np.sqrt(weights)[:, None]
            products = rooted.T @ rooted if dense else (rooted.T @ rooted).toarray()
            self.curvature = Gram(products, columns.T @ weights, weights.sum(), self.intercept)
        self.curvature.order = np.argsort(self.working)
        return self._point(coefficients, float(terms.value.sum()), terms.score[0])

    @property
    def _gram_columns(self) -> int:
        dense = isinstance(self._all, np.ndarray)
        return min(DENSE_GRAM_COLUMNS, 4 * self.chunk.n_rows + 100) if dense else SPARSE_GRAM_COLUMNS

    def update_curvature(self, before: Point, after: Point) -> None:
        """An update would cost a new factorisation, which here is dearer than the evaluations that it saves."""

    def restrict(self, point: Point, wanted: Array, thresholds: Array | None = None) -> Point:
        self._thresholds = thresholds
        present, count = np.count_nonzero(wanted[self.working]), np.count_nonzero(wanted)
        exchanges = isinstance(self._all, np.ndarray) and isinstance(self.curvature, Gram)
        # With every column at work, `_columns` is `_all` itself, but then none is new.
        if exchanges and present > 0 and count <= self._gram_columns and len(self.working) <= 2 * count + 100:
            if present < count:
                point = self._exchange(point, wanted)
        elif present < count or present < 0.8 * len(self.working):
            self.working, self.curvature = np.flatnonzero(wanted), None
            self._columns = self._all if wanted.all() else self._all[:, self.working]
        slots = np.append(0, self.working + 1)
        return Point(point.coefficients[slots], point.loss, point.score[slots], point.measured)

    def _exchange(self, point: Point, wanted: Array) -> Point:
        """Let new columns take the slots of idle ones, so that only their rows of the curvature need computing."""
        assert isinstance(self.curvature, Gram)
        promise = np.where(self.sd > 0, np.abs(point.score[1:]) / self.sd, 0.0)
        absent = np.ones(len(wanted), dtype=bool)
        absent[self.working] = False
        new, idle = np.flatnonzero(wanted & absent), np.flatnonzero(~wanted[self.working])
        if len(new) <= len(idle):
            slots = idle[np.argsort(promise[self.working[idle]])[: len(new)]]
        else:
            # Growing copies the matrix, so it is done in strides.
            others, old = np.flatnonzero(absent & ~wanted), len(self.working)
            spare = min(_SPARE_COLUMNS, len(others) - 1, self._gram_columns - int(wanted.sum()))
            if spare > 0:
                new = np.append(new, others[np.argpartition(-promise[others], spare)[:spare]])
            width = old + len(new) - len(idle)
            slots, self.working = np.append(idle, np.arange(old, width)), np.resize(self.working, width)
            self._columns, kept = np.empty((self.chunk.n_rows, width), order="F"), self._columns
            self._columns[:, :old] = kept
        columns = self._all[:, new]
        self.working[slots], self._columns[:, slots] = new, columns
        self.curvature.place(slots, (columns.T * self._weights) @ self._columns, columns.T @ self._weights)
        self.curvature.order = np.argsort(self.working)
        score = point.score.copy()
        score[new + 1] = columns.T @ self._residuals
        return point._replace(score=score)

    def widen(self, point: Point) -> Point:
        coefficients = np.zeros(self._all.shape[1] + 1)
        coefficients[0], coefficients[self.working + 1] = point.coefficients[0], point.coefficients[1:]
        terms = self._terms(self.expected, point.coefficients)
        if isinstance(self.curvature, Gram):
            self._follow_weights(self.curvature, terms.information[0, 0])
        self._residuals = terms.score[0] / self.weight
        score = np.append(self._residuals.sum(), self._all_scores())
        return Point(coefficients, -float(terms.value.sum()) / self.weight, score)

    def _follow_weights(self, curvature: Gram, expected: Array) -> None:
        """Along a path the weights mostly rise or fall together, which needs no new matrix."""
        ratio = float(expected.sum() / self._expected.sum())
        if ratio != 1 and 0.5 < ratio < 2:
            curvature.scale(ratio)
            self._weights, self._expected = self._weights * ratio, self._expected * ratio

    def _all_scores(self) -> Array:
        rows, width = self._all.shape
        pays = isinstance(self._all, np.ndarray) and rows * width >= SKETCHED_CELLS and 3 * len(self.working) < width
        if self._thresholds is None or not (pays and native.enabled and np.isfinite(self._residuals).all()):
            return self._all.T @ self._residuals
        self._sketch = self._sketch or Sketch(self._all)
        limits = self._thresholds.copy()
        limits[self.working] = np.inf
        scores = self._sketch.scores(self._residuals, limits)
        scores[self.working] = self._columns.T @ self._residuals
        return scores


def stored_by_column(matrix: Matrix) -> Any:
    """A copy of the matrix: a Fortran-ordered array or, if most of it is zeros, a CSC array."""
    if 3 * sum([isinstance(block, Dense) for block in matrix.blocks]) >= matrix.width:
        return matrix.to_dense()
    columns = matrix.to_sparse().tocsc()
    return columns.toarray(order="F") if 3 * columns.nnz >= matrix.n_rows * matrix.width else columns
