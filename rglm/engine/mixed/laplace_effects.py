"""Moves between the random effects and the rows, and factors the effects' information."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.mixed.laplace_factor import Factor, Pattern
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
                _add(products, k, weight * shifts[m])
    return products


class Effects:
    """The random terms, with what depends on their levels alone."""

    def __init__(self, terms: Sequence[RandomTerm]) -> None:
        self.terms = terms

    @cached_property
    def pattern(self) -> Pattern:
        return Pattern(self.terms)

    @cached_property
    def codes(self) -> list[Array]:
        """In the type that NumPy indexes with."""
        return [term.codes.astype(np.intp) for term in self.terms]

    def sums(self, term: int, rows: Array) -> Array:
        """Z'v for one term, as levels × k."""
        codes, (_, _, levels, values) = self.codes[term], self.terms[term]
        return np.array([np.bincount(codes, rows * column, levels) for column in values.T]).T

    def gather(self, rows: ByPredictor) -> list[Array]:
        return [self.sums(index, rows[term.predictor]) for index, term in enumerate(self.terms)]


class Loadings:
    """The columns ZL, which carry the spherical effects."""

    def __init__(self, effects: Effects, roots: list[Array]) -> None:
        self.effects, self.terms, self.roots = effects, effects.terms, roots
        self.predictors = sorted({term.predictor for term in self.terms})
        # For each term, k × rows.
        self.values = [root.T.dot(term.values.T) for term, root in zip(self.terms, roots, strict=True)]

    def zeros(self) -> list[Array]:
        return [np.zeros((term.levels, term.values.shape[1])) for term in self.terms]

    def gather(self, rows: ByPredictor) -> list[Array]:
        return [sums.dot(root) for sums, root in zip(self.effects.gather(rows), self.roots, strict=True)]

    def spread(self, spherical: Sequence[Array]) -> dict[int, Array]:
        """ZLu, for each predictor that has random effects."""
        shifts: dict[int, Array] = {}
        for term, codes, values, effects in zip(self.terms, self.effects.codes, self.values, spherical, strict=True):
            for column, u in zip(values, effects.T, strict=True):
                _add(shifts, term.predictor, column * u[codes])
        return shifts

    def factor(self, weights: Pairs) -> Factor | None:
        """Of I + L'Z'WZL; None unless that is positive definite."""
        pattern = self.effects.pattern
        try:
            return Factor(pattern, [self.values[term][k] for term, k in pattern.cells], weights)
        except np.linalg.LinAlgError:
            return None

    def determinant_slopes(self, factor: Factor, weights: Pairs) -> tuple[Pairs, list[Array]]:
        """The covariances of each row's predictors, and each level's share of the slope of ½ log |M| in its root."""
        pattern = self.effects.pattern
        variances: dict[tuple[int, int], Array] = {}
        shares = [np.zeros((term.levels, *root.shape)) for term, root in zip(self.terms, self.roots, strict=True)]
        for a, (term, k) in enumerate(pattern.cells):
            own = pattern.predictors[a]
            covariances: dict[int, Array] = {}  # of this cell's effect with each predictor
            for b, (other, m) in enumerate(pattern.cells):
                _add(covariances, pattern.predictors[b], factor.row_covariances(a, b) * self.values[other][m])
            for predictor, covariance in covariances.items():
                if own <= predictor:
                    _add(variances, (own, predictor), covariance * self.values[term][k])
            weight = {p: weights.get((min(own, p), max(own, p)), 0.0) for p in covariances}
            first, *others = (weight[p] * covariances[p] for p in covariances)
            shares[term][:, :, k] = self.effects.sums(term, sum(others, first))
        return variances, shares


def _add(sums: dict[Any, Array], key: Any, values: Array) -> None:
    sums[key] = sums[key] + values if key in sums else values
