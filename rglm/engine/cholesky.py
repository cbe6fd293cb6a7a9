"""The triangular factor of an information matrix."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from rglm.engine.blas import quiet_blas
from rglm.engine.blocks import Array
from rglm.engine.matrix import Matrix, row_slices
from rglm.engine.passes import quadratic_form
from rglm.engine.progress import heartbeat

# Forming X'WX loses the digits of its condition number, so past this one QR takes over.
WELL_CONDITIONED = 1e-8
# Outside these weighted lengths, the variance of a column's coefficient is beyond floating point.
SHORTEST_COLUMN, LONGEST_COLUMN = 1e-152, 1e154


@cache
def lapack() -> Any:
    from scipy.linalg import lapack

    return lapack


@dataclass(slots=True, eq=False)
class Cholesky:
    """An upper triangular R, in Fortran order, with R'R the information."""

    root: Array

    def solve(self, vector: Array) -> Array:
        return lapack().dpotrs(self.root, vector)[0] if len(vector) else vector

    def inverse(self, *, overwrite: bool = False) -> Array:
        """Of the information. With ``overwrite``, a large factor is used up to spare a copy."""
        size = len(self.root)
        with quiet_blas(size):
            if size <= 256:
                inverse_root = self.inverse_root()
                return inverse_root.dot(inverse_root.T)
            inverse = lapack().dpotri(self.root, overwrite_c=overwrite)[0]
        # Filling the other triangle in strips needs no third matrix.
        for start in range(0, size, 256):
            stop = start + 256
            inverse[stop:, start:stop] = inverse[start:stop, stop:].T
            inverse[start:stop, start:stop] += np.triu(inverse[start:stop, start:stop], 1).T
        return inverse.T

    def variances(self) -> Array:
        """The diagonal of the inverse."""
        return self.inverse().diagonal().copy()

    def inverse_root(self) -> Array:
        return lapack().dtrtri(self.root)[0] if len(self.root) else self.root

    def log_determinant(self) -> float:
        """Of the information."""
        return 2 * sum(map(math.log, map(abs, self.root.diagonal().tolist())))

    def conditioned(self, limit: float = WELL_CONDITIONED, diagonal: Array | None = None) -> bool:
        """Whether the information, scaled to a unit diagonal, has a reciprocal condition number above ``limit``."""
        root = self.root
        if diagonal is None:
            diagonal = np.einsum("ij,ij->j", root, root)
        # The determinant of a correlation matrix bounds its smallest eigenvalue, and settles most cases at once.
        determinant = 1.0
        for pivot, whole in zip(root.diagonal().tolist(), diagonal.tolist(), strict=True):
            if whole < 1e-304:  # SHORTEST_COLUMN squared
                return False
            determinant *= pivot * pivot / whole
        if determinant > 100 * limit:
            return True
        return self._smallest_eigenvalue(np.sqrt(diagonal)) > limit

    def _smallest_eigenvalue(self, scale: Array) -> float:
        # Inverse iteration gets the order of magnitude, and unlike LAPACK's estimate needs no scaled copy.
        vector, growth = np.cos(np.arange(1, len(scale) + 1) ** 2), 1.0
        with np.errstate(all="ignore"):
            for _ in range(3):
                vector = scale * self.solve(scale * vector / np.sqrt(vector @ vector))
                growth = float(np.sqrt(vector @ vector))
        return 1 / growth

    def quadratic_form(self, matrix: Matrix) -> Array:
        """x'(R'R)⁻¹x for each row."""
        # The inverse loses the digits of the condition number, and its root half as many, but at p products a cell.
        if self.conditioned(1e-6 if len(self.root) <= 500 else WELL_CONDITIONED):
            return quadratic_form(matrix, self.inverse())
        whitener = self.inverse_root() if matrix.expansion is None else matrix.expansion @ self.inverse_root()
        whitener = np.ascontiguousarray(whitener)  # or a sparse product would copy it for every piece
        parts = []
        for run in row_slices(matrix.n_rows, len(matrix.blocks)):
            raw = matrix.take(run).raw()
            whitened = (raw[rows] @ whitener for rows in row_slices(*raw.shape))
            parts += [np.einsum("ij,ij->i", piece, piece) for piece in whitened]
            heartbeat()
        return np.concatenate(parts)


def cholesky(information: Any, *, overwrite: bool = False) -> Cholesky | None:
    """The factor, or None unless the matrix is finite and positive definite."""
    if not isinstance(information, np.ndarray):  # a `Bordered`
        return information.factor()
    if not len(information):
        return Cholesky(information)
    root, failure = lapack().dpotrf(information.T, 0, 1, overwrite)
    # Whatever is not finite reaches the last pivot, or stays on the diagonal.
    return None if failure or not sum(root.diagonal().tolist()) < math.inf else Cholesky(root)
