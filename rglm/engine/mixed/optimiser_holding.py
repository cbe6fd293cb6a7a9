"""Minimises with one standard deviation or correlation held, for a profile."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.control import Control
from rglm.engine.mixed.optimiser import Evaluation, Objective, Optimum, minimise, triangular
from rglm.engine.mixed.terms import Parameter


def minimise_holding(
    objective: Objective,
    free: Array,
    roots: Sequence[Array],
    bases: Sequence[Array],
    control: Control,
    parameter: Parameter,
    value: float,
) -> Optimum:
    """As `minimise`, with an "sd" or a "cor" of one term's RR' held at ``value``."""
    term, n_free = parameter.at[0], len(free)
    held = _HeldRoot(parameter.at[1:], value, bases[term])

    def reduced(both: Array, others: list[Array]) -> Evaluation:
        root, jacobian = held.at(both[n_free:])
        found = objective(both[:n_free], [*others[:term], root, *others[term:]])
        if not math.isfinite(found.value):
            return found
        gradients = list(found.root_gradients)
        own = gradients.pop(term).ravel() @ jacobian
        return Evaluation(found.value, np.append(found.free_gradient, own), gradients, None, (root, found))

    others = [index for index in range(len(roots)) if index != term]
    start = np.append(free, held.start(roots[term]))
    best = minimise(reduced, start, [roots[i] for i in others], [bases[i] for i in others], control)
    root = held.at(best.free[n_free:])[0]
    found = best.evaluation.state[1] if math.isfinite(best.evaluation.value) else best.evaluation
    all_roots = [*best.roots[:term], root, *best.roots[term:]]
    return Optimum(best.free[:n_free], all_roots, found, best.iterations, best.converged)


class _HeldRoot:
    """A triangular root with the held coefficients first, and each row in units of its coefficient's scale.

    A held standard deviation is the first entry. With a held correlation ρ the first two rows are a² (1, 0) and
    b² (ρ, √(1 - ρ²)); the squares keep its sign. The other entries are free.
    """

    def __init__(self, coefficients: tuple[int, ...], value: float, basis: Array) -> None:
        size = len(basis)
        self._order = [*coefficients, *(index for index in range(size) if index not in coefficients)]
        self._n_held, self._value = len(coefficients), value
        self._scales = np.sqrt((basis * basis).sum(axis=1))
        self._cells = [(row, column) for row in range(self._n_held, size) for column in range(row + 1)]

    def start(self, root: Array) -> Array:
        """The given root, moved off the boundary, where the slope would be 0."""
        lower = triangular((root / self._scales[:, None])[self._order])
        lengths = np.maximum(np.sqrt((lower * lower).sum(axis=1)), 0.05)
        np.fill_diagonal(lower, np.maximum(lower.diagonal(), 0.1 * lengths))
        leading = np.sqrt(lengths[:2]) if self._n_held == 2 else []
        return np.append(leading, [lower[cell] for cell in self._cells])

    def at(self, position: Array) -> tuple[Array, Array]:
        """The root, and the derivatives of its entries."""
        size, first = len(self._order), self._order[0]
        root, jacobian = np.zeros((size, size)), np.zeros((size, size, len(position)))
        if self._n_held == 1:
            root[first, 0] = self._value / self._scales[first]
        else:
            for index, unit in enumerate(np.array([[1, 0], [self._value, math.sqrt(1 - self._value**2)]])):
                root[self._order[index], :2] = position[index] ** 2 * unit
                jacobian[self._order[index], :2, index] = 2 * position[index] * unit
        for index, (row, column) in enumerate(self._cells, len(position) - len(self._cells)):
            root[self._order[row], column] = position[index]
            jacobian[self._order[row], column, index] = 1
        return root * self._scales[:, None], (jacobian * self._scales[:, None, None]).reshape(size * size, -1)
