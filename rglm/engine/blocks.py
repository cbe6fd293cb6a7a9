"""The kinds of column block that a design matrix is made of."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
RowSelection: TypeAlias = "slice | Array"

KERNEL_DTYPES = (np.dtype(np.float64), np.dtype(np.float32), np.dtype(np.int64))


@dataclass(slots=True, eq=False)
class Dense:
    """One numeric column, held by reference; ``values=None`` is the column of ones.

    ``values`` is one-dimensional, with any stride and one of `KERNEL_DTYPES`.
    """

    values: Array | None = None
    width = 1

    def take(self, rows: RowSelection) -> Dense:
        return self if self.values is None else Dense(self.values[rows])

    def select(self, columns: Array) -> Dense:
        return self

    def scaled(self, factors: Array) -> Dense:
        return Dense(factors if self.values is None else factors * self.values)

    def fill(self, out: Array) -> None:
        out[:, 0] = 1.0 if self.values is None else self.values


@dataclass(slots=True, eq=False)
class Coded:
    """The columns of a factor, or of an interaction with one, as one integer code a row.

    Row i is ``values[i] * contrast[codes[i]]``. ``codes`` is contiguous int32 in ``-1 .. levels - 1``, where -1 is a
    row of zeros (the reference level). ``values=None`` means ones; otherwise it is contiguous float64.
    ``contrast=None`` means the identity, so that each code has its own column; otherwise it is a float64 array or a
    SciPy sparse array with ``levels`` rows.
    """

    codes: Array
    levels: int
    values: Array | None = None
    contrast: Any = None

    @property
    def width(self) -> int:
        return self.levels if self.contrast is None else int(self.contrast.shape[1])

    def take(self, rows: RowSelection) -> Coded:
        values = None if self.values is None else np.ascontiguousarray(self.values[rows])
        return Coded(np.ascontiguousarray(self.codes[rows]), self.levels, values, self.contrast)

    def select(self, columns: Array) -> Coded:
        if self.contrast is not None:
            contrast = self.contrast if isinstance(self.contrast, np.ndarray) else self.contrast.tocsr()
            return Coded(self.codes, self.levels, self.values, contrast[:, columns])
        # The spare last entry is where code -1 lands.
        recoding = np.full(self.levels + 1, -1, dtype=np.int32)
        recoding[columns] = np.arange(len(columns))
        return Coded(recoding[self.codes], len(columns), self.values)

    def scaled(self, factors: Array) -> Coded:
        values = np.ascontiguousarray(factors) if self.values is None else factors * self.values
        return Coded(self.codes, self.levels, values, self.contrast)

    def fill(self, out: Array) -> None:
        out[:] = 0.0
        rows = np.flatnonzero(self.codes >= 0)
        if self.contrast is None:
            out[rows, self.codes[rows]] = 1.0
        elif isinstance(self.contrast, np.ndarray):
            out[rows] = self.contrast[self.codes[rows]]
        else:
            out[rows] = self.contrast.tocsr()[self.codes[rows]].toarray()
        if self.values is not None:
            out *= self.values[:, None]

    def indicators(self) -> Any:
        """The block before its contrast is applied, as a CSR array."""
        from scipy import sparse

        present = self.codes >= 0
        values = np.ones(np.count_nonzero(present)) if self.values is None else self.values[present]
        starts = np.concatenate([[0], np.cumsum(present)])
        return sparse.csr_array((values, self.codes[present], starts), shape=(len(self.codes), self.levels))


@dataclass(slots=True, eq=False)
class Sparse:
    """Columns held as a float64 CSR array in canonical form."""

    csr: Any

    @property
    def width(self) -> int:
        return int(self.csr.shape[1])

    def take(self, rows: RowSelection) -> Sparse:
        return Sparse(self.csr[rows])

    def select(self, columns: Array) -> Sparse:
        return Sparse(self.csr[:, columns])

    def scaled(self, factors: Array) -> Sparse:
        return Sparse((self.csr * factors[:, None]).tocsr())

    def fill(self, out: Array) -> None:
        out[:] = self.csr.toarray()

    def indicators(self) -> Any:
        return self.csr


Block: TypeAlias = Dense | Coded | Sparse
