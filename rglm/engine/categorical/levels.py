"""What the ordered and the unordered likelihood share. With many levels, both compute derivatives only on demand."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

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


def level_weights(chunk: Chunk, levels: int) -> Array:
    """The sum of the weights at each level."""
    return np.bincount(chunk.y.astype(np.intp), chunk.weights, levels).astype(float)
