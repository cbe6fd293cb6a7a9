"""The compiled Laplace approximation, for a built-in GLM family with one grouping factor."""

from __future__ import annotations

import math
from itertools import pairwise

import numpy as np

from rglm.engine import native
from rglm.engine.blocks import Array
from rglm.engine.mixed.laplace_curvature import rough_information
from rglm.engine.mixed.laplace_effects import Effects
from rglm.engine.mixed.laplace_likelihoods import ExpectedGlmRows, ObservedRows
from rglm.engine.mixed.laplace_surface import FAILED, State
from rglm.engine.mixed.optimiser import Evaluation
from rglm.engine.passes import predictors, rmatvec
from rglm.engine.space import block_diagonal

MOST_EFFECTS = 4  # of one level


def is_compiled_for(rows: ObservedRows, effects: Effects) -> bool:
    terms = effects.terms
    return (
        native.enabled
        and type(rows) is ExpectedGlmRows
        and rows.likelihood.compiled is not None
        and 0 < sum(term.values.shape[1] for term in terms) <= MOST_EFFECTS
        and all(term.levels == terms[0].levels and np.array_equal(term.codes, terms[0].codes) for term in terms[1:])
    )


class NativeSurface:
    """As `LaplaceSurface`. The terms act as one, whose root is block-diagonal.

    Each level has a hint: the quadratic expansion of its rows at the best point so far, as its slope at effects of 0
    and its information Z'WZ. The kernel starts from the hint's mode.
    """

    def __init__(self, rows: ObservedRows, effects: Effects) -> None:
        self.rows, self.effects = rows, effects
        chunk, first = rows.chunk, effects.terms[0]
        # NumPy sorts 16-bit keys by radix.
        order = np.argsort(first.codes.astype(np.uint16) if first.levels < 2**16 else first.codes, kind="stable")
        starts = np.append(0, np.cumsum(np.bincount(first.codes, minlength=first.levels)))
        values = np.hstack([term.values.take(order, axis=0) for term in effects.terms], dtype=float)
        y = np.asarray(chunk.y[order], dtype=float)
        weights = None if chunk.weights is None else np.asarray(chunk.weights[order], dtype=float)
        binary = bool(((y == 0) | (y == 1)).all())
        self._data = rows.likelihood.compiled, binary, order, starts, values, y, weights
        self._order = order
        self._work = np.empty((5, chunk.n_rows))
        self._levels, self._size = first.levels, values.shape[1]
        edges = np.cumsum([0, *(term.values.shape[1] for term in effects.terms)])
        self._spans = [slice(*pair) for pair in pairwise(edges)]
        self.restart()

    def restart(self, near: Evaluation | None = None) -> None:
        self._hints = np.zeros((self._levels, self._size * (1 + self._size))) if near is None else near.state.hint
        self._best = math.inf if near is None else near.value

    def __call__(self, coefficients: Array, roots: list[Array], *, settled: bool = False) -> Evaluation:
        chunk, size, spans, root = self.rows.chunk, self._size, self._spans, block_diagonal(roots)
        slopes, weights = np.empty(chunk.n_rows), np.empty(chunk.n_rows)  # the weights come sorted by level
        # For each level: its share of the value, its modes, and its share of the root's gradient.
        results, hints = np.empty((self._levels, 1 + size + size * size)), np.empty_like(self._hints)
        (fixed,) = predictors(chunk, coefficients)
        native.extension.laplace_groups(
            *self._data, fixed, root, self._hints, self._work, slopes, weights, results, hints
        )
        value = -float(results[:, 0].sum())
        gradient = -(np.ones(self._levels) @ results)[1 + size :].reshape(size, size)
        if not math.isfinite(value + gradient.sum()):
            return FAILED
        if value < self._best + 1e-6 and not settled:
            self._hints, self._best = hints, value
        information = hints[:, size:].reshape(-1, size, size)

        def inverses() -> Array:
            matrices = np.eye(size) + root.T @ information @ root
            return 1 / matrices if size == 1 else np.linalg.inv(matrices)

        def curvature() -> Array:
            inverse = inverses()

            def solve(parts: list[Array]) -> list[Array]:
                solved = inverse @ np.concatenate(parts, axis=1)
                return [solved[:, span] for span in spans]

            shares, unsorted = information @ root @ inverse, np.empty_like(weights)
            unsorted[self._order] = weights
            return rough_information(
                chunk, self.effects.terms, roots, {(0, 0): unsorted}, solve, [shares[:, s, s] for s in spans]
            )

        def covariances() -> list[Array]:
            whole = root @ inverses() @ root.T
            return [whole[:, span, span] for span in spans]

        score = rmatvec(chunk.matrices[0], slopes) if len(coefficients) else np.zeros(0)
        state = State([results[:, 1 : 1 + size][:, span] for span in spans], covariances, 1.0, curvature, 1.0, hints)
        return Evaluation(value, -score, [gradient[span, span] for span in spans], curvature, state)
