"""The loss, deviance / (2 Σw), as a function of the coefficients, and its form for few columns.

Coefficient 0 is always the intercept. It stays 0 in a model without one.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rglm.engine.blocks import Array, Block, Dense, Sparse
from rglm.engine.cholesky import cholesky
from rglm.engine.likelihoods import GlmLikelihood
from rglm.engine.matrix import Matrix
from rglm.engine.passes import matvec, run_pass
from rglm.engine.penalized.curvature import Curvature, Gram
from rglm.engine.rows import Chunk
from rglm.families import Family

# Up to this many columns, the whole information matrix is cheaper than screening.
NARROW_COLUMNS = 500
COSTLY_CELLS = 1_000_000
# A column whose mean is more standard deviations from 0 than this is centred, even if that takes a copy.
_FAR = 10
_CELLS_IN_CACHE = 1 << 15


class Point(NamedTuple):
    """Coefficients with the loss and minus its gradient. These are ``measured`` on the rows, or else predicted."""

    coefficients: Array
    loss: float
    score: Array
    measured: bool = True


class Surface(ABC):
    """The loss over the working columns, whose positions among the slopes are ``working``.

    Attributes
    ----------
    sd : array
        Each column's weighted standard deviation, with divisor Σw; exactly 0 if the column is constant.
    shift : array
        What was subtracted from each column, so that a large mean costs no digits.
    screens : bool
        Whether the working columns are ever fewer than all.
    costly : bool
        Whether an evaluation takes much longer than finding a step.
    """

    sd: Array
    shift: Array
    working: Array
    screens: bool
    costly = False

    def __init__(self, chunk: Chunk, family: Family, intercept: bool) -> None:
        self.chunk, self.intercept = chunk, intercept
        self.weight = chunk.counts()[1]
        self.shares = chunk.filled(chunk.weights) / self.weight
        self.expected, self.observed = GlmLikelihood(family), GlmLikelihood(family, observed=True)
        self.curvature: Curvature | None = None

    def respond(self, y: Array) -> None:
        """Change the responses."""
        self.chunk, self.curvature = replace(self.chunk, y=y), None

    @abstractmethod
    def at(self, coefficients: Array) -> Point:
        """The loss is NaN if a mean is impossible."""

    @abstractmethod
    def predictor(self, coefficients: Array) -> Array: ...

    @abstractmethod
    def refresh(self, coefficients: Array) -> Point:
        """Measure `curvature` here: the observed information, as far as that is positive."""

    @abstractmethod
    def update_curvature(self, before: Point, after: Point) -> None:
        """Take note of how the score changed over a step."""

    def restrict(self, point: Point, wanted: Array, thresholds: Array | None = None) -> Point:
        """Work on at least the columns of a mask. Takes and gives what `widen` gives and takes.

        Another column's score may then be approximate, if it is certain to be below its entry in ``thresholds``.
        """
        return point

    def widen(self, point: Point) -> Point:
        """The point with the coefficients and scores of all columns."""
        return point


class Narrow(Surface):
    """All columns stay where they are, and each evaluation is one pass.

    A pass for the information costs several times one for the score, so the information is kept from one λ to the next
    and corrected by BFGS updates.
    """

    screens = False

    def __init__(self, chunk: Chunk, family: Family, intercept: bool) -> None:
        super().__init__(chunk, family, intercept)
        blocks: list[Block] = [Dense()]
        sds, shifts = [], []
        for block in chunk.matrices[0].blocks:
            alone = Matrix(chunk.n_rows, [block])
            if isinstance(block, Dense):
                column = alone.to_dense()
                mean, sd = centre(column, self.shares)
                shifted = intercept and abs(mean[0]) > _FAR * sd[0]
                blocks.append(Dense(column[:, 0]) if shifted else block)
                shifts.append(mean * shifted)
            else:
                columns = alone.to_sparse().tocsc()
                shift, sd = centre_far_columns(columns, self.shares, intercept)
                blocks.append(Sparse(columns.tocsr()) if shift.any() else block)
                shifts.append(shift)
            sds.append(sd)
        self.sd, self.shift = np.concatenate(sds), np.concatenate(shifts)
        self.working = np.arange(len(self.sd))
        self.chunk = replace(chunk, matrices=(Matrix(chunk.n_rows, blocks),))
        self.costly = chunk.n_rows * len(blocks) >= COSTLY_CELLS
        self._information, self._level = np.zeros((0, 0)), 0.0
        self._sample = self.chunk.take(np.linspace(0, chunk.n_rows - 1, 1000).astype(int)) if self.costly else None

    def at(self, coefficients: Array) -> Point:
        sums = run_pass(self.chunk, self.expected, coefficients, 1)
        return Point(coefficients, -sums.value / self.weight, sums.score / self.weight)

    def predictor(self, coefficients: Array) -> Array:
        return matvec(self.chunk.matrices[0], coefficients, self.chunk.offsets[0])

    def refresh(self, coefficients: Array) -> Point:
        sums = run_pass(self.chunk, self.observed, coefficients)
        if self.observed.observed:
            padding = np.diag(1e-10 * np.abs(sums.information.diagonal()) + 1e-300)
            if cholesky(sums.information + padding) is None:
                sums = run_pass(self.chunk, self.expected, coefficients)
        self._adopt(sums.information / self.weight)
        if self._sample is not None:
            self._level = self._sampled_weight(coefficients)
        return Point(coefficients, -sums.value / self.weight, sums.score / self.weight)

    def update_curvature(self, before: Point, after: Point) -> None:
        step, score_fall = after.coefficients - before.coefficients, before.score - after.score
        if self._sample is not None:
            # BFGS learns only along the step, but the weights also rise or fall as a whole.
            level, self._level = self._level, self._sampled_weight(after.coefficients)
            if level / 2 < self._level < 2 * level:
                self._information *= self._level / level
        predicted = self._information @ step
        curvature, predicted_curvature = float(step @ score_fall), float(step @ predicted)
        # A larger surprise is rounding, or calls for a new matrix.
        if predicted_curvature / 2 < curvature < 2 * predicted_curvature:
            new, old = score_fall / math.sqrt(curvature), predicted / math.sqrt(predicted_curvature)
            self._adopt(self._information + np.outer(new, new) - np.outer(old, old))

    def _sampled_weight(self, coefficients: Array) -> float:
        assert self._sample is not None
        eta = matvec(self._sample.matrices[0], coefficients, self._sample.offsets[0])
        return float(self.observed.terms([eta], self._sample).information[0, 0].sum())

    def _adopt(self, information: Array) -> None:
        self._information = information
        self.curvature = Gram(information[1:, 1:].copy(), information[0, 1:], information[0, 0], self.intercept)


def is_narrow(chunk: Chunk) -> bool:
    """Whether `Narrow` suits rows of positive weight whose matrix has no column for the intercept."""
    return chunk.widths[0] <= min(NARROW_COLUMNS, max(chunk.n_rows, 50))


def centre(columns: Array, shares: Array) -> tuple[Array, Array]:
    """Subtract the means in place, and give them with the standard deviations."""
    means, sds = columns[0].copy(), np.empty(columns.shape[1])
    step = max(_CELLS_IN_CACHE // len(columns), 1)
    for start in range(0, len(sds), step):
        own, some = slice(start, start + step), columns[:, start : start + step]
        # Taking off the first row first leaves a constant column exactly zero.
        some -= means[own]
        rest = np.einsum("ij,i->j", some, shares)
        some -= rest
        means[own], sds[own] = means[own] + rest, np.sqrt(np.einsum("ij,ij,i->j", some, some, shares))
    return means, sds


def centre_far_columns(columns: Any, shares: Array, intercept: bool) -> tuple[Array, Array]:
    """As `centre`, for a CSC array. Only a column without zeros can be very far from 0, so none is filled in."""
    rows, width = columns.shape
    means, counts = columns.T @ shares, np.diff(columns.indptr)
    owner, stored = np.repeat(np.arange(width), counts), shares[columns.indices]
    absent = np.where(counts < rows, np.maximum(1 - np.bincount(owner, stored, width), 0), 0)
    variance = np.bincount(owner, stored * (columns.data - means[owner]) ** 2, width) + absent * means**2
    constant = columns.max(axis=0).toarray().ravel() == columns.min(axis=0).toarray().ravel()
    sd = np.where(constant, 0.0, np.sqrt(variance))
    shift = np.where(intercept & (counts == rows) & (np.abs(means) > _FAR * sd), means, 0.0)
    if shift.any():
        columns.data -= shift[owner]
    return shift, sd
