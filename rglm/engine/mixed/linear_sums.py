"""What a linear mixed model needs of its rows: cross-products, in coordinates that lose no digits."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.irls.estimate import first_step
from rglm.engine.matrix import Matrix, row_slices
from rglm.engine.mixed.blocked import Information, Layout
from rglm.engine.mixed.optimiser import whitening
from rglm.engine.mixed.terms import RandomTerm
from rglm.engine.passes import cross_products, matvec
from rglm.engine.rows import Chunk
from rglm.engine.space import Mixing, conditioned_part
from rglm.errors import FitError
from rglm.families import Gaussian
from rglm.memory import check_fits

# A design within both limits is always made orthogonal. A larger one keeps its factors' codes if it safely can.
_NARROW, _FEW_CELLS = 50, 1 << 24


class LinearSums:
    """The response is replaced by its least-squares residual, and each term's columns by ``values @ basis``.

    The fixed coefficients are ``origin + transform @ g``, where g are those of the working columns.

    Attributes
    ----------
    fixed, mixed
        [X y]'W[X y] and Z'W[X y].
    squared_lengths
        The diagonal of Z'WZ.
    """

    def __init__(self, chunk: Chunk, terms: Sequence[RandomTerm]) -> None:
        if chunk.weights is not None and not chunk.weights.all():
            used = np.flatnonzero(chunk.weights)
            chunk = chunk.take(used)
            terms = [term._replace(codes=term.codes[used], values=term.values[used]) for term in terms]
        self._weights = weights = chunk.weights
        self.n_observations, weight = chunk.counts()
        self.log_weights = 0.0 if chunk.prior is None else float(chunk.filled(chunk.freq) @ np.log(chunk.prior))
        self._set_fixed_columns(chunk, weight)
        shares = 1.0 if weights is None else np.sqrt(weights * (chunk.n_rows / self.n_observations))[:, None]
        self.bases = [whitening(term.values * shares) for term in terms]
        working = [term.values.dot(basis) for term, basis in zip(terms, self.bases, strict=True)]
        for values in working:
            # Of a column that repeats earlier ones only rounding error is left, which must not be fitted.
            values[:, np.abs(values * shares).max(axis=0) < 0.5] = 0
        self.layout = Layout([term._replace(values=values) for term, values in zip(terms, working, strict=True)])
        self.information = Information(self.layout, weights)
        self._add_up()

    def _set_fixed_columns(self, chunk: Chunk, weight: float) -> None:
        matrix, offset = chunk.matrices[0], chunk.offsets[0]
        response = np.asarray(chunk.y if offset is None else chunk.y - offset, dtype=float)
        step = first_step(Chunk((matrix,), (None,), response, chunk.weights), Gaussian())
        self.kept = np.ones(matrix.width, dtype=bool) if step.kept is None else step.kept
        matrix, self.origin = matrix.select(self.kept), step.coefficients
        self._response = response - matvec(matrix, self.origin)
        left, whole = chunk.weighted_sum(self._response**2), chunk.weighted_sum(response**2)
        if left <= 1e-28 * whole or self.n_observations <= matrix.width:
            raise FitError(
                "the fixed effects fit the response exactly, so no variance is left to estimate. "
                "Check that the response varies and is not among the predictors"
            )
        width, mixing = matrix.width, None
        if 0 < width <= _NARROW and width * matrix.n_rows <= _FEW_CELLS:
            mixing = Mixing(np.arange(width), step.factor.inverse_root() * math.sqrt(weight))
        elif width:
            mixing = conditioned_part(step, weight)[0]
        self._matrix: Matrix = matrix if mixing is None else mixing.apply(matrix)
        self.transform = np.eye(width) if mixing is None else mixing.as_matrix()
        self.log_transform = float(np.log(np.abs(self.transform.diagonal())).sum())  # it is triangular

    def _add_up(self) -> None:
        matrix, weights, width = self._matrix, self._weights, self._matrix.width
        check_fits(
            40.0 * self.layout.width * (width + 1),
            f"a model with {width:,} fixed and {self.layout.width:,} random effects",
            "Make a fixed factor with many levels a random one",
        )
        weighted = self._response if weights is None else weights * self._response
        self.fixed, self.mixed = np.empty((width + 1, width + 1)), np.empty((self.layout.width, width + 1))
        if width:
            self.fixed[-1, :-1], self.fixed[:-1, :-1] = cross_products(matrix, weighted, weights)
        self.fixed[:-1, -1], self.fixed[-1, -1] = self.fixed[-1, :-1], weighted @ self._response
        transposed, start = self.layout.design.T, 0
        self.mixed[:, -1] = transposed @ weighted
        squares = transposed.data.reshape(matrix.n_rows, -1) ** 2 * (1.0 if weights is None else weights[:, None])
        self.squared_lengths = np.bincount(transposed.indices, squares.ravel(), self.layout.width)
        for block in matrix.blocks:
            part = Matrix(matrix.n_rows, [block if weights is None else block.scaled(weights)])
            sums = transposed @ part.to_dense() if block.width <= 4 else (transposed @ part.to_sparse()).toarray()
            self.mixed[:, start : (start := start + block.width)] = sums

    def residual_products(self, effects: Array) -> Array:
        """E'WE from the rows, for E = [X y] - Z effects."""
        products = np.zeros_like(self.fixed)
        for rows in row_slices(self._matrix.n_rows, len(products)):
            columns = np.column_stack([self._matrix.take(rows).to_dense(), self._response[rows]])
            columns -= self.layout.design[rows] @ effects
            products += columns.T @ (columns if self._weights is None else columns * self._weights[rows, None])
        return products

    def squared_residuals(self, coefficients: Array, effects: Array) -> float:
        """Their weighted sum, from the rows."""
        residuals = self._response - matvec(self._matrix, coefficients) - self.layout.design @ effects
        return float(residuals @ (residuals if self._weights is None else self._weights * residuals))
