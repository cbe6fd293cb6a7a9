"""The factor of I + Z'WZ where W couples several linear predictors, and the entries of its inverse that rows need."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import product

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.cholesky import cholesky
from rglm.engine.mixed.blocked import Layout
from rglm.engine.mixed.blocked_crossed import Coupling
from rglm.engine.mixed.blocked_nested import NestedFactor, times, turned
from rglm.engine.mixed.laplace_likelihoods import Pairs
from rglm.engine.mixed.terms import RandomTerm
from rglm.engine.progress import heartbeat

_BATCH_CELLS = 1 << 19


class Pattern:
    """Where the cells of each row of Z lie. A cell is one coefficient of one term; those of the nest come first."""

    def __init__(self, terms: Sequence[RandomTerm]) -> None:
        self.terms = terms
        self.layout = layout = Layout(terms)
        self.cells = [(t, k) for g in layout.groupings for t in g.terms for k in range(terms[t].values.shape[1])]
        self.predictors = [terms[t].predictor for t, _ in self.cells]
        self.n_nested = sum(tier.size for tier in layout.tiers)
        self.nest_width = layout.width - layout.crossed_width
        self.codes, self.levels = layout.nest[0].codes.astype(np.intp), layout.nest[0].levels
        if not layout.crossed:
            return
        columns = layout.by_term(np.arange(layout.width))
        places = [columns[t][terms[t].codes, k] for t, k in self.cells]
        inner, self.crossed = places[: self.n_nested], [place - self.nest_width for place in places[self.n_nested :]]
        self.nested = np.zeros((self.levels, self.n_nested), dtype=np.intp)
        self.nested[self.codes] = np.stack(inner, axis=1)
        # The entries that couple the nest to the crossed factors, by columns, and each row's place among them.
        keys, entries = np.unique([[b * self.nest_width + a for b in self.crossed] for a in inner], return_inverse=True)
        self.entries = entries.reshape(len(inner), len(self.crossed), -1)
        self.entry_columns, self.entry_rows = np.divmod(keys, self.nest_width)
        self.column_starts = np.searchsorted(self.entry_columns, np.arange(layout.crossed_width + 1))


class Factor:
    """``columns`` has each cell's value in every row. Raises ``LinAlgError`` unless the matrix is positive definite."""

    def __init__(self, pattern: Pattern, columns: Sequence[Array], weights: Pairs) -> None:
        self._pattern, layout, count = pattern, pattern.layout, pattern.n_nested

        def products(a: int, b: int) -> Array:
            pair = pattern.predictors[a], pattern.predictors[b]
            return weights.get((min(pair), max(pair)), 0.0) * columns[a] * columns[b]

        fronts = np.empty((pattern.levels, count, count))
        for a in range(count):
            for b in range(a + 1):
                fronts[:, a, b] = fronts[:, b, a] = np.bincount(pattern.codes, products(a, b), pattern.levels)
        self._nest = NestedFactor(layout.tiers, fronts, [np.eye(tier.size) for tier in layout.tiers])
        self.log_determinant = self._nest.log_determinant
        if not math.isfinite(self.log_determinant) or not all(_positive(p.covariance) for p in self._nest.pivots):
            raise np.linalg.LinAlgError("the random effects' information is not positive definite")
        if layout.crossed:
            from scipy.sparse import csc_array

            width, others = layout.crossed_width, range(len(pattern.crossed))
            values = np.concatenate([products(a, count + b) for a, b in product(range(count), others)])
            sums = np.bincount(pattern.entries.ravel(), values)
            self._coupling = Coupling(
                csc_array((sums, pattern.entry_rows, pattern.column_starts), (pattern.nest_width, width))
            )
            places = np.concatenate(
                [pattern.crossed[a] * width + pattern.crossed[b] for a, b in product(others, others)]
            )
            values = np.concatenate([products(count + a, count + b) for a, b in product(others, others)])
            own = np.bincount(places, values, width * width).reshape(width, width)
            crossed = cholesky(own - self._coupling.explained(self._nest) + np.eye(width), overwrite=True)
            if crossed is None:
                raise np.linalg.LinAlgError("the crossed effects' information is not positive definite")
            self._crossed = crossed
            self.log_determinant += crossed.log_determinant()

    def solve(self, parts: Sequence[Array]) -> list[Array]:
        """Each term's part is levels × k, or levels × k × columns."""
        layout, edge = self._pattern.layout, self._pattern.nest_width
        whole = np.empty((layout.width, *parts[0].shape[2:]))
        views = layout.by_term(whole)
        for view, part in zip(views, parts, strict=True):
            view[...] = part
        inner, outer = np.split(whole.reshape(layout.width, -1), [edge])
        if layout.crossed:
            outer[:] = self._crossed.solve(outer - self._coupling.transposed @ self._nest.solve(inner)[0])
            inner -= self._coupling.matrix @ outer
        inner[:] = self._nest.solve(inner)[0]
        return views

    def level_covariances(self) -> list[Array]:
        """For each term, the diagonal blocks of the inverse. A level without rows keeps the identity."""
        found = []
        for index, term in enumerate(self._pattern.terms):
            cells = [cell for cell, (owner, _) in enumerate(self._pattern.cells) if owner == index]
            blocks = np.tile(np.eye(len(cells)), (term.levels, 1, 1))
            for (k, a), (m, b) in product(enumerate(cells), repeat=2):
                blocks[term.codes, k, m] = self.row_covariances(a, b)
            found.append(blocks)
        return found

    def row_covariances(self, a: int, b: int) -> Array:
        """For each row, the entry of the inverse that belongs to two of its cells."""
        pattern, (a, b) = self._pattern, sorted((a, b))
        (nested, coupled, crossed), count = self._inverse, pattern.n_nested
        if b < count:
            return nested[:, a, b][pattern.codes]
        if a < count:
            return coupled[pattern.entries[a, b - count]]
        return crossed[pattern.crossed[a - count], pattern.crossed[b - count]]

    def widest(self) -> float:
        """The largest entry of the inverse."""
        return max(float(part.max(initial=0.0)) for part in self._inverse)

    @cached_property
    def _inverse(self) -> tuple[Array, Array, Array]:
        """Among the nested cells of each innermost level, at the coupling's entries, and among the crossed effects."""
        pattern, nest = self._pattern, self._nest
        nested = nest.pivots[-1].covariance
        for tier, pivots in zip(nest.tiers[-2::-1], nest.pivots[-2::-1], strict=True):
            above, gain = nested[tier.parents], times(pivots.covariance, pivots.coupling)
            cross = -times(gain, above)
            nested = np.block([[pivots.covariance - times(cross, turned(gain)), cross], [turned(cross), above]])
        width, edge = pattern.layout.crossed_width, pattern.nest_width
        if not width:
            return nested, np.zeros(0), np.zeros(0)
        coupled, crossed, matrix = np.empty(len(pattern.entry_rows)), self._crossed.inverse(), self._coupling.matrix
        batch = max(_BATCH_CELLS // edge, 4)
        for start in range(0, width, batch):
            heartbeat()
            stop = min(start + batch, width)
            spread = nest.solve(matrix @ np.ascontiguousarray(crossed[:, start:stop]))[0]
            own = slice(pattern.column_starts[start], pattern.column_starts[stop])
            coupled[own] = -spread[pattern.entry_rows[own], pattern.entry_columns[own] - start]
            columns = matrix[:, start:stop]
            gain = nest.solve(columns if isinstance(columns, np.ndarray) else columns.toarray())[0]
            nested = nested + np.einsum("iac,ibc->iab", gain[pattern.nested], spread[pattern.nested])
        return nested, coupled, crossed


def _positive(stack: Array) -> bool:
    """Whether matrices with positive determinants are positive definite."""
    return bool((stack[:, 0, 0] > 0).all() if stack.shape[1] <= 2 else (np.linalg.eigvalsh(stack) > 0).all())
