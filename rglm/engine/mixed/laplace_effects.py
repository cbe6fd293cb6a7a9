"""Moves between the random effects and the rows, and factors the effects' information."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.cholesky import cholesky
from rglm.engine.mixed.laplace_likelihoods import Pairs
from rglm.engine.mixed.terms import RandomTerm

ByPredictor: TypeAlias = Sequence[Array] | Mapping[int, Array]


def inner(first: Sequence[Array], second: Sequence[Array]) -> float:
    return float(sum(np.vdot(a, b) for a, b in zip(first, second, strict=True)))


def times(information: Pairs, shifts: Mapping[int, Array]) -> dict[int, Array]:
    """Each row's information matrix times its vector of shifts."""
    products: dict[int, Array] = {}
    for pair, weight in information.items():
        for k, m in {pair, pair[::-1]}:
            if m in shifts:
                products[k] = products[k] + weight * shifts[m] if k in products else weight * shifts[m]
    return products


class Effects:
    def __init__(self, terms: Sequence[RandomTerm]) -> None:
        self.terms = terms

    def gather(self, rows: ByPredictor) -> list[Array]:
        """Z'v for each term."""
        return [
            np.stack([np.bincount(t.codes, rows[t.predictor] * column, t.levels) for column in t.values.T], axis=1)
            for t in self.terms
        ]

    def loadings(self, roots: list[Array]) -> Loadings:
        return Loadings(self, roots)


class Loadings:
    """The columns ZL, which carry the spherical effects."""

    def __init__(self, effects: Effects, roots: list[Array]) -> None:
        self.effects, self.terms, self.roots = effects, effects.terms, roots
        self.predictors = sorted({term.predictor for term in self.terms})
        self.values = [term.values @ root for term, root in zip(self.terms, roots, strict=True)]

    def zeros(self) -> list[Array]:
        return [np.zeros((term.levels, term.values.shape[1])) for term in self.terms]

    def gather(self, rows: ByPredictor) -> list[Array]:
        return [sums @ root for sums, root in zip(self.effects.gather(rows), self.roots, strict=True)]

    def spread(self, spherical: Sequence[Array]) -> dict[int, Array]:
        """ZLu, for each predictor that has random effects."""
        shifts: dict[int, Array] = {}
        for term, values, u in zip(self.terms, self.values, spherical, strict=True):
            shifts[term.predictor] = shifts.get(term.predictor, 0) + np.einsum("ik,ik->i", values, u[term.codes])
        return shifts

    def factor(self, weights: Pairs) -> Factor | None:
        """Of I + L'Z'WZL; None unless that is positive definite."""
        factor = Factor(self, weights)
        return factor if factor.whole is not None else None

    def determinant_slopes(self, factor: Factor, weights: Pairs) -> tuple[Pairs, list[Array]]:
        """The covariances of each row's predictors, and each level's share of the slope of ½ log |M| in its root."""
        variances: dict[tuple[int, int], Array] = {}
        shares = []
        for a, term in enumerate(self.terms):
            weighted = np.zeros(term.values.shape)
            for b, other in enumerate(self.terms):
                pair = min(term.predictor, other.predictor), max(term.predictor, other.predictor)
                covariance = np.einsum("ikm,im->ik", factor.row_covariances(a, b), self.values[b])
                if term.predictor <= other.predictor:
                    variances[pair] = variances.get(pair, 0) + np.einsum("ik,ik->i", covariance, self.values[a])
                if pair in weights:
                    weighted += weights[pair][:, None] * covariance
            sums = [[np.bincount(term.codes, z * w, term.levels) for w in weighted.T] for z in term.values.T]
            shares.append(np.array(sums).transpose(2, 0, 1))
        return variances, shares


class Factor:
    def __init__(self, loadings: Loadings, weights: Pairs) -> None:
        terms, values = loadings.terms, loadings.values
        self.terms, self.edges = terms, np.cumsum([0, *(term.levels * term.values.shape[1] for term in terms)])
        self.rows = [self._positions(t, term.codes) for t, term in enumerate(terms)]
        size = self.edges[-1]
        matrix = np.eye(size)
        for a, first in enumerate(terms):
            for b, second in enumerate(terms):
                weight = weights.get((min(first.predictor, second.predictor), max(first.predictor, second.predictor)))
                if weight is not None:
                    cells = self.rows[a][:, :, None] * size + self.rows[b][:, None, :]
                    products = (weight[:, None] * values[a])[:, :, None] * values[b][:, None, :]
                    matrix += np.bincount(cells.ravel(), products.ravel(), size * size).reshape(size, size)
        self.whole = cholesky(matrix)
        if self.whole is not None:
            self.log_determinant, self.inverse = self.whole.log_determinant(), self.whole.inverse()

    def _positions(self, term: int, levels: Array) -> Array:
        size = self.terms[term].values.shape[1]
        return self.edges[term] + size * levels.astype(np.int64)[:, None] + np.arange(size)

    def solve(self, parts: list[Array]) -> list[Array]:
        solved = self.inverse @ np.concatenate([part.reshape(-1, *part.shape[2:]) for part in parts])
        return [own.reshape(part.shape) for own, part in zip(np.split(solved, self.edges[1:-1]), parts, strict=True)]

    def row_covariances(self, a: int, b: int) -> Array:
        return self.inverse[self.rows[a][:, :, None], self.rows[b][:, None, :]]

    def level_covariances(self, term: int) -> Array:
        positions = self._positions(term, np.arange(self.terms[term].levels))
        return self.inverse[positions[:, :, None], positions[:, None, :]]
