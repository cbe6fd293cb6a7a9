"""Where the search for a linear mixed model's variances starts, in the working coordinates of `LinearSums`."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.mixed.linear_sums import LinearSums
from rglm.engine.mixed.optimiser import Optimum

# A term is weak if its levels are together worth fewer exactly known effects than this, in some direction.
WEAK_TERM = 10.0
_CHEAP_WIDTH, _CHEAP_CROSSED_WIDTH = 3000, 150


def first_start(sums: LinearSums) -> list[Array]:
    """Diagonal roots from the mean squares between levels, each column taken alone."""
    layout, total, count = sums.layout, sums.fixed[-1, -1], sums.n_observations
    lengths = layout.by_term(sums.squared_lengths)
    between = [
        (products**2 / np.maximum(own, 1e-300)).sum(axis=0)
        for products, own in zip(layout.by_term(sums.mixed[:, -1]), lengths, strict=True)
    ]
    explained = sum(squares.sum() for squares in between)
    left = count - sum(own.size for own in lengths)
    # Terms that overlap explain the same variation twice, and then only a rough guess is possible.
    variance = (total - explained) / left if left > 0 and explained < total else total / count / 2
    return [
        np.diag(
            np.sqrt(np.clip((squares / variance - len(own)) / count, 0.3 * len(own) / count, 1e4)) * own.any(axis=0)
        )
        for squares, own in zip(between, lengths, strict=True)
    ]


def doubtful_terms(sums: LinearSums, found: Optimum) -> list[int]:
    """The terms that few levels inform, so that the likelihood may have another optimum. Empty for a large model."""
    cheap = sums.layout.width <= _CHEAP_WIDTH and sums.layout.crossed_width <= _CHEAP_CROSSED_WIDTH
    if not cheap or not math.isfinite(found.evaluation.value):
        return []
    return [
        term
        for term, (root, own) in enumerate(zip(found.roots, found.evaluation.state.moments, strict=True))
        if np.linalg.eigvalsh(root.T @ own.precisions.sum(axis=0) @ root)[0] < WEAK_TERM
    ]


def other_starts(sums: LinearSums, found: Optimum) -> Iterator[list[Array]]:
    """Other optima lie at 0, at a much larger variance, or at a covariance of rank 1 in another direction."""
    weak = doubtful_terms(sums, found)
    if not weak:
        return
    units = [np.eye(len(root)) for root in found.roots]
    yield [4 * unit for unit in units]
    if len(units) > 1:
        yield [0 * root if term in weak else root for term, root in enumerate(found.roots)]
    for term in weak:
        unit = units[term]
        if found.roots[term].any():
            yield [0 * unit if other == term else root for other, root in enumerate(found.roots)]
        if len(units) > 1:
            yield [2 * unit if other == term else 0.1 * own for other, own in enumerate(units)]
        if len(unit) > 1:
            axes = np.linalg.svd(found.roots[term])[0].T
            for direction in (*axes[1:], axes[0] + axes[1], axes[0] - axes[1]):
                line = np.outer(direction, unit[0])
                yield [line if other == term else root for other, root in enumerate(found.roots)]
