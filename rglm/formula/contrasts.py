"""The ways to turn a factor's levels into columns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.errors import DataError, FormulaError
from rglm.formula.labels import listing

KINDS = ("treatment", "sum", "helmert", "poly", "SAS")
MAX_DENSE_ENTRIES = 4096
MAX_POLYNOMIAL_LEVELS = 95


@dataclass(frozen=True)
class Contrast:
    """One of `KINDS`, or ``"matrix"`` with the user's own ``rows``, in plain types.

    ``numbered`` names treatment columns by position, as R does when given the function and not its name. A matrix
    with fewer than ``how_many`` columns is completed with orthogonal ones; by default there are ``levels - 1``.
    Only a matrix can give more, which a penalised fit can use. A contrast that came with the data holds only for
    the levels that it was ``declared_for``, and the kind ``otherwise`` takes its place on any others.
    """

    kind: str = "treatment"
    base: int = 1
    numbered: bool = False
    how_many: int | None = None
    rows: list[list[float]] | None = None
    row_names: list[str] | None = None
    column_names: list[str] | None = None
    declared_for: tuple[str, ...] | None = field(default=None, compare=False)
    otherwise: str = field(default="treatment", compare=False)

    def on_levels(self, variable: str, levels: Sequence[str]) -> Contrast:
        """The contrast once the levels in use are known."""
        return self

    def of_full_rank(self) -> Contrast | None:
        """What takes its place in a term that needs a column for every level; None stands for indicators."""
        return None

    def width(self, n_levels: int) -> int:
        if self.how_many is None:
            return n_levels - 1
        return min(self.how_many, max(n_levels - 1, len(self.rows[0]) if self.rows else 0))

    def check(self, variable: str, n_levels: int) -> None:
        if self.rows is not None and len(self.rows) != n_levels:
            raise DataError(
                f"The contrast matrix of {variable} has {len(self.rows)} rows, but {n_levels} levels are in use."
            )
        if self.rows is not None and len(self.rows[0]) < self.width(n_levels):
            given = np.column_stack([np.ones(n_levels), self.rows])
            if np.linalg.matrix_rank(given) < given.shape[1]:
                raise DataError(f"The contrast matrix of {variable} is singular.")
        if not 1 <= self.base <= n_levels:
            raise DataError(f"The base level of {variable} must be from 1 to {n_levels}, not {self.base}.")
        if self.kind == "poly" and n_levels > MAX_POLYNOMIAL_LEVELS:
            raise DataError(
                f"{variable} has {n_levels} levels, too many for polynomial contrasts ({MAX_POLYNOMIAL_LEVELS} at "
                f'most). Make it unordered, or give contrasts={{"{variable}": "contr.treatment"}}.'
            )

    def indicated(self, n_levels: int) -> Array | None:
        """The levels that have a column, if the columns are plain indicators."""
        if self.kind not in ("treatment", "SAS"):
            return None
        levels = np.arange(self.width(n_levels))
        return levels if self.kind == "SAS" else levels + (levels >= self.base - 1)

    def names(self, levels: Sequence[str]) -> list[str]:
        width = self.width(len(levels))
        if (indicated := self.indicated(len(levels))) is not None:
            return [str(level + 1) if self.numbered else levels[level] for level in indicated.tolist()]
        if self.kind == "poly":
            return [".L", ".Q", ".C", *[f"^{degree}" for degree in range(4, width + 1)]][:width]
        if self.column_names is not None:
            return [*self.column_names, *[""] * width][:width]
        return [str(column + 1) for column in range(width)]

    def matrix(self, levels: Sequence[str]) -> Any:
        """One row a level; sparse where that saves much."""
        count, width = len(levels), self.width(len(levels))
        if (indicated := self.indicated(count)) is not None:
            return (np.arange(count)[:, None] == indicated).astype(np.float64)
        if self.kind == "sum":
            if count * width <= MAX_DENSE_ENTRIES:
                return np.vstack([np.eye(count - 1, width), np.full(width, -1.0)])
            from scipy import sparse

            return sparse.csr_array(sparse.vstack([sparse.eye(count - 1, width), np.full((1, width), -1.0)]))
        if self.kind == "helmert":
            level, column = np.arange(count)[:, None], np.arange(1.0, width + 1)
            return np.where(level < column, -1.0, np.where(level == column, column, 0.0))
        if self.kind == "poly":
            return orthonormal_polynomials(np.arange(count))[:, 1 : width + 1].copy()
        given = np.array(self.rows, dtype=np.float64)
        if self.row_names is not None and set(self.row_names) == set(levels):
            given = given[[self.row_names.index(level) for level in levels]]
        if given.shape[1] < width:
            basis = np.linalg.qr(np.column_stack([np.ones(count), given]), mode="complete")[0]
            given = np.column_stack([given, basis[:, given.shape[1] + 1 :]])
        return given[:, :width].copy()


def orthonormal_polynomials(scores: Array) -> Array:
    count, scores = len(scores), scores - scores.mean()
    basis = np.full((count, count), count**-0.5)
    for degree in range(1, count):
        column, lower = scores * basis[:, degree - 1], basis[:, :degree]
        # Twice, because one sweep loses orthogonality at high degrees.
        for _ in range(2):
            column -= lower @ (lower.T @ column)
        basis[:, degree] = column / np.linalg.norm(column)
    return basis


def as_contrast(given: Any, variable: str) -> Contrast:
    """Read one entry of the ``contrasts`` option: a name, a matrix or a vector."""
    if isinstance(given, Contrast):
        return given
    if isinstance(given, str) and given.removeprefix("contr.") in KINDS:
        return Contrast(given.removeprefix("contr."))
    try:
        matrix = np.array(given, dtype=np.float64)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.ndim not in (1, 2) or not matrix.size or not np.isfinite(matrix).all():
        names = listing(f'"contr.{kind}"' for kind in KINDS)
        raise FormulaError(f"The contrasts of {variable} must be one of {names}, or a matrix of finite numbers.")
    if matrix.ndim == 1:
        return Contrast("matrix", rows=matrix[:, None].tolist())
    row_names = column_names = None
    if isinstance(given, pd.DataFrame):
        row_names = [str(label) for label in given.index]
        column_names = None if isinstance(given.columns, pd.RangeIndex) else [str(label) for label in given.columns]
    return Contrast(
        "matrix", how_many=matrix.shape[1], rows=matrix.tolist(), row_names=row_names, column_names=column_names
    )


def declared_contrast(declaration: Any, column: str, is_ordered: bool) -> Contrast:
    """Read one entry of a frame's ``attrs["contrasts"]``: its ``levels``, with a ``name`` or a ``matrix``."""
    contrast = as_contrast(declaration.get("name") or declaration.get("matrix"), column)
    return replace(
        contrast,
        column_names=declaration.get("columns"),
        declared_for=tuple(declaration["levels"]),
        otherwise="poly" if is_ordered else "treatment",
    )


def declarations_in(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """The contrasts in a frame's ``attrs``, where other programs may keep other things under that word."""
    found = attrs.get("contrasts")
    entries = found.items() if isinstance(found, Mapping) else ()
    return {name: entry for name, entry in entries if isinstance(entry, Mapping) and "levels" in entry}
