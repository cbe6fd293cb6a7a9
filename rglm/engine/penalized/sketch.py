"""The scores of many dense columns, most of which need only be shown to lie below their thresholds."""

from __future__ import annotations

import numpy as np

from rglm.engine import native
from rglm.engine.blocks import Array


class Sketch:
    """Fortran-ordered columns with a copy rounded to one byte a cell, which is read several times as fast."""

    def __init__(self, columns: Array) -> None:
        self._transposed = columns.T
        rows, width = columns.shape
        # Zeros fill each column up to whole vectors.
        self._wholes, self._units = np.zeros((width, rows + -rows % 32), dtype=np.int8), np.empty(width)
        native.extension.sketch_columns(self._transposed, self._wholes, self._units)

    def scores(self, residuals: Array, limits: Array) -> Array:
        """X'r. A score is approximate only where a bound on the rounding proves that its size is below its limit."""
        scores = np.empty(len(limits))
        native.extension.sketch_scores(self._transposed, self._wholes, self._units, residuals, limits, scores)
        return scores
