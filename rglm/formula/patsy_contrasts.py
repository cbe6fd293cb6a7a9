"""The codings that patsy names: Treatment, Sum, Poly, Helmert and Diff."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rglm.errors import DataError
from rglm.formula.contrasts import MAX_POLYNOMIAL_LEVELS, Contrast, orthonormal_polynomials
from rglm.formula.labels import listing

PATSY_KINDS = ("Treatment", "Sum", "Poly", "Helmert", "Diff")
_DEGREES = (".Constant", ".Linear", ".Quadratic", ".Cubic")


@dataclass(frozen=True)
class PatsyContrast(Contrast):
    """One of `PATSY_KINDS`.

    Until the levels in use are known, ``level`` names the reference or omitted level, and ``scored`` the levels that
    the ``scores`` belong to. After that, ``base`` is that level's number, and there is one score for each level in use.
    ``has_constant`` puts a column of ones before the contrasts.
    """

    level: str | float | None = None
    scores: tuple[float, ...] | None = None
    scored: tuple[str, ...] = ()
    has_constant: bool = False

    def on_levels(self, variable: str, levels: Sequence[str]) -> Contrast:
        if self.level is None:
            base = len(levels) if self.kind == "Sum" else 1
        elif self.level in levels:
            base = levels.index(self.level) + 1
        else:
            raise DataError(
                f"No row in use has the level {self.level!r} that {variable} names. "
                f"Choose one of {listing(map(repr, levels))}."
            )
        if self.kind == "Treatment":
            return Contrast("treatment", base)
        if self.scores is None:
            return PatsyContrast(self.kind, base)
        score_of = dict(zip(self.scored, self.scores, strict=True))
        return PatsyContrast(self.kind, scores=tuple(score_of[level] for level in levels))

    def of_full_rank(self) -> Contrast | None:
        return None if self.kind == "Treatment" else replace(self, has_constant=True)

    def width(self, n_levels: int) -> int:
        return n_levels - 1 + self.has_constant

    def check(self, variable: str, n_levels: int) -> None:
        super().check(variable, n_levels)
        if self.kind == "Poly" and n_levels > MAX_POLYNOMIAL_LEVELS:
            raise DataError(f"{variable} has {n_levels} levels, and Poly takes {MAX_POLYNOMIAL_LEVELS} at most.")
        if self.scores is not None and not len(set(self.scores)) == len(self.scores) == n_levels:
            raise DataError(f"{variable} needs a different score for each of its {n_levels} levels.")

    def names(self, levels: Sequence[str]) -> list[str]:
        if self.kind == "Diff":
            return [f"[D.{level}]" for level in levels[: self.width(len(levels))]]
        if self.kind == "Sum":
            names = ["[mean]", *[f"[S.{level}]" for level in levels if level != levels[self.base - 1]]]
        elif self.kind == "Helmert":
            names = [f"[H.{level}]" for level in ["intercept", *levels[1:]]]
        else:
            names = [*_DEGREES, *[f"^{degree}" for degree in range(4, len(levels))]][: len(levels)]
        return names if self.has_constant else names[1:]

    def matrix(self, levels: Sequence[str]) -> Any:
        contrasts = self._contrasts(levels)
        if not self.has_constant:
            return contrasts
        if isinstance(contrasts, np.ndarray):
            return np.column_stack([np.ones(len(levels)), contrasts])
        from scipy import sparse

        return sparse.csr_array(sparse.hstack([np.ones((len(levels), 1)), contrasts]))

    def _contrasts(self, levels: Sequence[str]) -> Any:
        count = len(levels)
        if self.kind == "Sum":
            # R's matrix, with its last row moved to the omitted level.
            return Contrast("sum").matrix(levels)[np.insert(np.arange(count - 1), self.base - 1, count - 1)]
        if self.kind == "Helmert":
            return Contrast("helmert").matrix(levels)
        if self.kind == "Diff":
            level, step = np.arange(count)[:, None], np.arange(1, count)
            return step / count - (level < step)
        scores = np.arange(count) if self.scores is None else np.array(self.scores)
        return orthonormal_polynomials(scores)[:, 1:].copy()
