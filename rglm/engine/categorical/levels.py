"""What the ordered and the unordered likelihood share. With many levels, both compute derivatives only on demand."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rglm.engine import native
from rglm.engine.blocks import Array
from rglm.engine.rows import Chunk


class LevelProbabilities(NamedTuple):
    """``values[k]`` is each row's probability of level k, and ``slopes(k)[m]`` its derivative in predictor m."""

    values: Array
    slopes: Callable[[int], list[Array]]


@dataclass(eq=False)
class PairInformation(Mapping[tuple[int, int], Array]):
    """`RowTerms.information` for some pairs of predictors. That of the other pairs is zero."""

    pairs: list[tuple[int, int]]
    of_pair: Callable[[int, int], Array]

    def __getitem__(self, pair: tuple[int, int]) -> Array:
        return self.of_pair(*pair)

    def __iter__(self) -> Iterator[tuple[int, int]]:
        return iter(self.pairs)

    def __len__(self) -> int:
        return len(self.pairs)


def weigh(values: Array, chunk: Chunk) -> Array:
    """A row of weight zero adds nothing, whatever it holds."""
    return values if chunk.weights is None else np.where(chunk.weights > 0, chunk.weights * values, 0.0)


def native_sums(
    one_design: Chunk, offsets: Sequence[Array | None], coefficients: Array, order: int, **rule: str
) -> tuple[float, Any, Any]:
    """The native pass of a rule with levels. ``offsets`` are those of the cut points, or of the levels' predictors."""
    width = len(coefficients)
    score = np.empty(width) if order >= 1 else None
    information = np.zeros((width, width)) if order >= 2 else None
    function = native.extension.row_function(**rule)
    return (
        one_design.compiled.accumulate_levels(function, offsets, coefficients, score, information),
        score,
        information,
    )


def sums_at(sums: tuple[float, Any, Any], positions: Array) -> tuple[float, Any, Any]:
    value, score, information = sums
    return (
        value,
        None if score is None else score[positions],
        None if information is None else information[np.ix_(positions, positions)],
    )
