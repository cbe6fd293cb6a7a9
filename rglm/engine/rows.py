"""The rows of a fit, and the four things that an algorithm may do with them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np

from rglm.engine import native
from rglm.engine.blocks import Array, RowSelection
from rglm.engine.matrix import Matrix, expansion_of, row_slices

T = TypeVar("T")


class Rows(Protocol):
    """Rows in memory (a `Chunk`) or in partitions. Each method calls ``function(chunk, *args)`` on every chunk.

    An algorithm written against this protocol works at any size. The functions must be picklable.
    """

    @property
    def widths(self) -> tuple[int, ...]:
        """The number of columns of each linear predictor."""

    @property
    def n_rows(self) -> int: ...

    def total(self, function: Callable[..., T], *args: Any) -> T:
        """The results added up, by `add`, in a fixed order."""

    def collect(self, function: Callable[..., T], *args: Any) -> list[T]:
        """The results, in order. They should be small."""

    def derive(self, function: Callable[..., Chunk], *args: Any) -> Rows:
        """The rows that result from changing each chunk."""


def add(a: Any, b: Any) -> Any:
    """Add two chunks' results: numbers, arrays, anything with ``+``, and plain tuples of those."""
    if type(a) is tuple:
        return tuple(add(x, y) for x, y in zip(a, b, strict=True))
    return None if a is None else a + b


def _product(a: Array | None, b: Array | None) -> Array | None:
    return b if a is None else a if b is None else a * b


@dataclass(eq=False)
class Chunk:
    """Rows in memory. None stands for an offset of 0 or a weight of 1.

    Attributes
    ----------
    matrices, offsets
        One of each for every linear predictor.
    prior
        R's prior weights, binomial totals included.
    freq
        How many times each row is repeated.
    trials
        The totals of a two-column binomial response.
    """

    matrices: tuple[Matrix, ...]
    offsets: tuple[Array | None, ...]
    y: Array
    prior: Array | None = None
    freq: Array | None = None
    trials: Array | None = None

    def __post_init__(self) -> None:
        self.weights = _product(self.prior, self.freq)
        self.widths = tuple([matrix.width for matrix in self.matrices])
        self.n_rows = len(self.y)

    def __reduce__(self) -> tuple[Any, ...]:
        return Chunk, (self.matrices, self.offsets, self.y, self.prior, self.freq, self.trials)

    def total(self, function: Callable[..., T], *args: Any) -> T:
        return function(self, *args)

    def collect(self, function: Callable[..., T], *args: Any) -> list[T]:
        return [function(self, *args)]

    def derive(self, function: Callable[..., Chunk], *args: Any) -> Chunk:
        return function(self, *args)

    def filled(self, values: Array | None) -> Array:
        """Weights with None spelled out as ones."""
        return np.ones(self.n_rows) if values is None else values

    @property
    def start_trials(self) -> Array | None:
        """The totals that binomial starting means are shrunk by."""
        return self.prior if self.trials is None else self.trials

    def counts(self) -> tuple[float, float]:
        """The number of observations (rows of nonzero weight, times their frequency), and the sum of the weights."""
        if self.weights is None:
            return float(self.n_rows), float(self.n_rows)
        used = self.weights > 0
        return float(np.count_nonzero(used) if self.freq is None else self.freq[used].sum()), float(self.weights.sum())

    def weighted_sum(self, values: Array) -> float:
        return float(values.sum() if self.weights is None else (values * self.weights).sum())

    def response_sums(self) -> tuple[float, float]:
        """The weighted sum of y, and the sum of the weights."""
        return self.weighted_sum(self.y), self.counts()[1]

    def take(self, rows: RowSelection) -> Chunk:
        """Some rows, by slice or by position."""
        y, prior, freq, trials, *offsets = (
            None if values is None else values[rows]
            for values in (self.y, self.prior, self.freq, self.trials, *self.offsets)
        )
        assert y is not None
        return Chunk(tuple(matrix.take(rows) for matrix in self.matrices), tuple(offsets), y, prior, freq, trials)

    def pieces(self, width: int = 0) -> Iterator[Chunk]:
        """The chunk in runs of rows that fit in cache when made dense with this many columns."""
        return (self.take(rows) for rows in row_slices(self.n_rows, width))

    def select(self, keep: Array) -> Chunk:
        """Keep the columns where a mask over all predictors is true."""
        masks = self.split(keep)
        return replace(self, matrices=tuple(m.select(mask) for m, mask in zip(self.matrices, masks, strict=True)))

    def parts(self, which: Sequence[int]) -> Chunk:
        """Keep some of the linear predictors."""
        return replace(
            self, matrices=tuple(self.matrices[k] for k in which), offsets=tuple(self.offsets[k] for k in which)
        )

    def with_constant_predictor(self) -> Chunk:
        """Add a predictor that is an intercept alone, as log θ is."""
        return replace(self, matrices=(*self.matrices, Matrix.ones(self.n_rows)), offsets=(*self.offsets, None))

    def intercepts_only(self) -> Chunk:
        return replace(self, matrices=(Matrix.ones(self.n_rows),) * len(self.matrices))

    def split(self, values: Array) -> list[Array]:
        """Cut a vector over all coefficients into one for each predictor."""
        return np.split(values, np.cumsum(self.widths[:-1], dtype=int)) if len(self.widths) > 1 else [values]

    @cached_property
    def expansion(self) -> Any:
        return expansion_of([block for matrix in self.matrices for block in matrix.blocks])

    @cached_property
    def compiled(self) -> Any:
        """The native kernel's view of the chunk."""
        designs = [matrix.compiled for matrix in self.matrices]
        return native.extension.Problem(designs, self.offsets, self.y, self.weights, self.start_trials)


def mean_response(rows: Rows) -> float:
    total, weight = rows.total(Chunk.response_sums)
    return total / weight
