"""The random effects' information I + R'Z'WZR, factored by blocks.

Terms that share a factor are joined. The largest factor and those that it is nested in are eliminated level by level,
and only the factors that cross them form a dense matrix. Vectors over all effects are in the order of elimination.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.mixed.blocked_crossed import Coupling, CrossedFactor, PairedCoupling
from rglm.engine.mixed.blocked_nested import Moments, NestedFactor, Tier
from rglm.engine.mixed.terms import RandomTerm
from rglm.engine.space import block_diagonal
from rglm.memory import check_fits

_DENSE_COPIES = 7  # of the crossed factors' matrix, at the peak of an evaluation
_SMALL_ENOUGH_TO_CROSS = 200


class _Grouping(NamedTuple):
    """A factor with the columns of all its terms."""

    codes: Array
    levels: int
    values: Array
    terms: list[int]

    @property
    def shape(self) -> tuple[int, int]:
        return self.levels, self.values.shape[1]

    @property
    def width(self) -> int:
        return self.levels * self.values.shape[1]

    def columns(self) -> Array:
        """For each cell of ``values``, its column of Z."""
        size = self.values.shape[1]
        return self.codes[:, None] * size + np.arange(size, dtype=np.int32)


class Layout:
    """The order of elimination, which depends on the factors alone."""

    def __init__(self, terms: Sequence[RandomTerm]) -> None:
        groupings = sorted(_joined(terms), key=lambda grouping: -grouping.width)
        self.nest, self.crossed = _nest_and_rest(groupings)
        self.crossed_width = sum(grouping.width for grouping in self.crossed)
        check_fits(
            8.0 * _DENSE_COPIES * self.crossed_width**2,
            f"a model with {self.crossed_width:,} random effects that cross its largest factor",
            "Drop or coarsen one of the crossed factors",
        )
        self.tiers = [_tier(*pair) for pair in zip(self.nest, [*self.nest[1:], None], strict=True)]
        self.groupings = self.nest + self.crossed
        self._places: list[Any] = [None] * len(terms)
        self.width = 0
        for index, grouping in enumerate(self.groupings):
            span, column = slice(self.width, self.width + grouping.width), 0
            for term in grouping.terms:
                self._places[term] = (index, span, slice(column, column := column + terms[term].values.shape[1]))
            self.width = span.stop

    @cached_property
    def design(self) -> Any:
        """Z, as a CSR array."""
        return _design(self.groupings)

    def by_term(self, effects: Array) -> list[Array]:
        """Views of a vector over all effects as levels × k for each term, or of a matrix as levels × k × columns."""
        return [
            effects[span].reshape(*self.groupings[index].shape, *effects.shape[1:])[:, columns]
            for index, span, columns in self._places
        ]

    def moments(self, factor: NestedFactor | CrossedFactor) -> list[Moments]:
        """For each term."""
        found = factor.moments()
        return [
            Moments(found[index].precisions[:, own, own], found[index].covariances[:, own, own])
            for index, _, own in self._places
        ]


class Information:
    """Z'WZ, for one weight a row (None: ones), ready to be factored at any roots."""

    def __init__(self, layout: Layout, weights: Array | None) -> None:
        self.layout = layout
        first, values = layout.nest[0], np.hstack([grouping.values for grouping in layout.nest])
        self._fronts = np.empty((first.levels, values.shape[1], values.shape[1]))
        for a in range(values.shape[1]):
            weighted = values[:, a] if weights is None else weights * values[:, a]
            for b in range(a + 1):
                sums = np.bincount(first.codes, weighted * values[:, b], first.levels)
                self._fronts[:, a, b] = self._fronts[:, b, a] = sums
        if layout.crossed:
            self._crossed = _products(layout.crossed, layout.crossed, weights).toarray()
            matrix, tier = _products(layout.nest, layout.crossed, weights), layout.tiers[0]
            paired = len(layout.nest) == 1 and PairedCoupling.pays(matrix, tier)
            self._coupling = PairedCoupling(matrix, tier) if paired else Coupling(matrix)

    def factor(self, roots: Sequence[Array]) -> NestedFactor | CrossedFactor:
        """From any square root of each term's covariance. Raises ``LinAlgError`` where rounding defeats it."""
        layout, count = self.layout, len(self.layout.nest)
        joined = [block_diagonal([roots[term] for term in grouping.terms]) for grouping in layout.groupings]
        nest = NestedFactor(layout.tiers, self._fronts, joined[:count])
        if not layout.crossed:
            return nest
        levels = [grouping.levels for grouping in layout.crossed]
        return CrossedFactor(nest, self._coupling, self._crossed, levels, joined[count:])


def _joined(terms: Sequence[RandomTerm]) -> list[_Grouping]:
    groupings: list[_Grouping] = []
    for index, term in enumerate(terms):
        for place, known in enumerate(groupings):
            if known.levels == term.levels and np.array_equal(known.codes, term.codes):
                values = np.hstack([known.values, term.values])
                groupings[place] = known._replace(values=values, terms=[*known.terms, index])
                break
        else:
            groupings.append(_Grouping(term.codes, term.levels, term.values, [index]))
    return groupings


def _parents(inner: _Grouping, outer: _Grouping) -> Array | None:
    """The outer level of each inner one, or None unless the factors are nested."""
    parents = np.zeros(inner.levels, dtype=np.intp)
    parents[inner.codes] = outer.codes
    return parents if np.array_equal(parents[inner.codes], outer.codes) else None


def _nest_and_rest(groupings: Sequence[_Grouping]) -> tuple[list[_Grouping], list[_Grouping]]:
    """From groupings in falling order of width."""
    nest, rest = [groupings[0]], []
    for grouping in groupings[1:]:
        # An outer factor with more coefficients can be wider than an inner one, so every place is tried.
        for place in range(len(nest), -1, -1):
            above = place == 0 or _parents(nest[place - 1], grouping) is not None
            if above and (place == len(nest) or _parents(grouping, nest[place]) is not None):
                nest.insert(place, grouping)
                break
        else:
            rest.append(grouping)
    # Beside crossed factors a nest of one is much the quickest, and is worth a somewhat larger dense matrix.
    if rest and sum(g.width for g in nest[1:]) <= _SMALL_ENOUGH_TO_CROSS + sum(g.width for g in rest):
        return nest[:1], nest[1:] + rest
    return nest, rest


def _tier(grouping: _Grouping, outer: _Grouping | None) -> Tier:
    if outer is None:
        return Tier(*grouping.shape, None, None)
    from scipy import sparse

    parents, count = _parents(grouping, outer), grouping.levels
    adder = sparse.csc_array((np.ones(count), parents, np.arange(count + 1)), shape=(outer.levels, count))
    return Tier(*grouping.shape, parents, adder)


def _cells(groupings: Sequence[_Grouping]) -> tuple[Array, Array, int]:
    """The values and the columns of each row's cells of Z, and its width."""
    columns, width = [], 0
    for grouping in groupings:
        columns.append(grouping.columns() + width)
        width += grouping.width
    return np.hstack([grouping.values for grouping in groupings]), np.hstack(columns), width


def _design(groupings: Sequence[_Grouping]) -> Any:
    from scipy import sparse

    values, columns, width = _cells(groupings)
    starts = np.arange(0, values.size + 1, values.shape[1], dtype=np.int32 if values.size < 2**31 - 1 else np.int64)
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=(len(values), width))


def _products(left: Sequence[_Grouping], right: Sequence[_Grouping], weights: Array | None) -> Any:
    """Z₁'WZ₂ as a CSR array. It keeps the sums that are 0, so all the rows of one level have the same pattern."""
    from scipy import sparse

    (values, rows, height), (others, columns, width) = _cells(left), _cells(right)
    products = (values if weights is None else values * weights[:, None])[:, :, None] * others[:, None, :]
    places = [np.broadcast_to(index, products.shape).ravel() for index in (rows[:, :, None], columns[:, None, :])]
    return sparse.coo_array((products.ravel(), tuple(places)), shape=(height, width)).tocsr()
