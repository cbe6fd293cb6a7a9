"""The Cholesky factor of the nonzero slopes' curvature, kept up to date as slopes come and go."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from rglm.engine import native
from rglm.engine.blocks import Array
from rglm.engine.cholesky import Cholesky

# Added to the diagonal, as a share of it, so that dependent columns still give a step.
DAMPING = 1e-13
# A column that the others explain but for this share is left to a new factorisation, which can damp it more.
_LEAST_PIVOT = 1e-9


class Factor:
    """R with R'R a block of a matrix, but for a diagonal of its own.

    Attributes
    ----------
    members : array
        The block's rows and columns, in the order of R's.
    """

    def __init__(self) -> None:
        self.members = np.arange(0)
        # R is the upper triangle of the top left corner. The rest is room to grow.
        self._root, self._diagonal, self._damping = np.empty((0, 0)), np.empty(0), DAMPING

    def cover(self, matrix: Array, diagonal: Array, wanted: Array) -> bool:
        """Become the factor of the block that a mask picks. False if that is not positive definite."""
        if np.array_equal(diagonal[self.members], self._diagonal):
            staying = wanted[self.members]
            entering = wanted.copy()
            entering[self.members] = False
            new = np.flatnonzero(entering)
            changes = len(new) + len(staying) - np.count_nonzero(staying)
            if not changes:
                return True
            if 4 * changes < len(staying) and self._can_update:
                self._keep(staying)
                if not len(new) or self._append(matrix, diagonal, new):
                    return True
        return self._factorise(matrix, diagonal, np.flatnonzero(wanted))

    def forget(self, positions: Array) -> None:
        """Leave out rows and columns of the matrix that are about to be replaced."""
        staying = (self.members[:, None] != positions).all(axis=1)
        if self._can_update:
            self._keep(staying)
        elif not staying.all():
            self.members, self._diagonal = self.members[:0], self._diagonal[:0]

    def scale(self, ratio: float) -> None:
        """Follow a multiplication of the matrix."""
        self._root[: len(self.members)] *= math.sqrt(ratio)
        self._diagonal = self._diagonal * ratio

    def solve(self, vector: Array) -> Array:
        """Solve in the members' coordinates. The others are 0."""
        part, size = vector[self.members], len(self.members)
        if native.enabled:
            native.extension.factor_solve(self._root, part)
        else:
            part = Cholesky(self._root[:size, :size]).solve(part)
        solution = np.zeros(len(vector))
        solution[self.members] = part
        return solution

    @property
    def _can_update(self) -> bool:
        return native.enabled and self._damping == DAMPING

    def _keep(self, staying: Array) -> None:
        for removed, column in enumerate(np.flatnonzero(~staying)[::-1].tolist()):
            native.extension.factor_remove(self._root, len(staying) - removed, column)
        self.members, self._diagonal = self.members[staying], self._diagonal[staying]

    def _append(self, matrix: Array, diagonal: Array, new: Array) -> bool:
        old, members = len(self.members), np.concatenate([self.members, new])
        if len(members) > len(self._root):
            self._store(self._root[:old, :old], len(members))
        rows = matrix.take(new, axis=0).take(members, axis=1)
        np.fill_diagonal(rows[:, old:], diagonal[new] * (1 + DAMPING))
        if not native.extension.factor_append(self._root, rows, _LEAST_PIVOT):
            return False
        self.members, self._diagonal = members, diagonal[members]
        return True

    def _factorise(self, matrix: Array, diagonal: Array, members: Array) -> bool:
        block = matrix.take(members, axis=0).take(members, axis=1)
        for damping in (DAMPING, 1e-10, 1e-7, 1e-4):
            np.fill_diagonal(block, diagonal[members] * (1 + damping))
            # NumPy's own routine: SciPy brings a second pool of BLAS threads, and taking turns stalls both.
            with suppress(np.linalg.LinAlgError):
                self._store(np.linalg.cholesky(block.T).T, len(members))
                self.members, self._diagonal, self._damping = members, diagonal[members], damping
                return True
        return False

    def _store(self, root: Array, size: int) -> None:
        if size > len(self._root):
            self._root = np.zeros((size + 50, size + 50))
        self._root[: len(root), : len(root)] = root
