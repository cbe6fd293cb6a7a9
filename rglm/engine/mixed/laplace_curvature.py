"""Second derivatives of the Laplace approximation: a rough guess for the search, and the true ones at its end."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise

import numpy as np

from rglm.engine.blocks import Array, Dense
from rglm.engine.matrix import Matrix
from rglm.engine.mixed.laplace_likelihoods import Pairs
from rglm.engine.mixed.optimiser import Evaluation, root_information
from rglm.engine.mixed.terms import RandomTerm
from rglm.engine.passes import gram
from rglm.engine.rows import Chunk
from rglm.engine.space import block_diagonal

DIFFERENCE = 2e-6  # in standard errors


def rough_information(
    chunk: Chunk,
    terms: Sequence[RandomTerm],
    roots: Sequence[Array],
    weights: Pairs,
    solve: Callable[[list[Array]], list[Array]] | None,
    shares: Sequence[Array],
    scale: float = 1.0,
) -> Array:
    """The information of the linear mixed model with these weights, over the coefficients and the roots' entries.

    ``shares`` has each level's Z'V⁻¹ZL.
    """
    edges = [0, *accumulate(chunk.widths)]
    spans = [slice(*pair) for pair in pairwise(edges)]
    fixed = np.zeros((edges[-1], edges[-1]))
    for (k, m), weight in weights.items():
        if k == m and chunk.widths[k]:
            fixed[spans[k], spans[k]] = gram(chunk.matrices[k], weight)
        elif chunk.widths[k] and chunk.widths[m]:
            both = gram(chunk.matrices[k].beside(chunk.matrices[m]), weight)[: chunk.widths[k], chunk.widths[k] :]
            fixed[spans[k], spans[m]], fixed[spans[m], spans[k]] = both, both.T
    if solve is not None and len(fixed):
        crossed = []
        for term, root in zip(terms, roots, strict=True):
            products = np.zeros((term.levels, len(root), len(fixed)))
            for m, matrix in enumerate(chunk.matrices):
                own = weights.get((min(term.predictor, m), max(term.predictor, m)))
                if own is not None and matrix.width:
                    products[:, :, spans[m]] = _by_level(term, own, matrix)
            crossed.append(root.T @ products)
        for products, solved in zip(crossed, solve(crossed), strict=True):
            fixed -= products.reshape(-1, len(fixed)).T @ solved.reshape(-1, len(fixed))
    blocks = [root_information(root, share @ np.linalg.pinv(root)) for root, share in zip(roots, shares, strict=True)]
    return block_diagonal([scale * fixed, *blocks])


def _by_level(term: RandomTerm, weights: Array, matrix: Matrix) -> Array:
    """Z'WX, as levels × k × p."""
    from scipy.sparse import csc_array

    products, starts = [], np.arange(matrix.n_rows + 1, dtype=np.int32)
    for values in term.values.T:
        indicators = csc_array((values * weights, term.codes, starts), shape=(term.levels, matrix.n_rows))
        parts = []
        for block in matrix.blocks:
            if isinstance(block, Dense):
                parts.append(indicators @ (np.ones(matrix.n_rows) if block.values is None else block.values))
            else:
                parts.append((indicators @ Matrix(matrix.n_rows, [block]).to_sparse()).toarray())
        products.append(np.column_stack(parts))
    return np.stack(products, axis=1)


def root_directions(root: Array, basis: Array) -> list[Array]:
    """A basis of the changes of a root that change the covariance and keep its rank, in whitened units."""
    left, _, right = np.linalg.svd(np.linalg.solve(basis, root))
    rank, axes = np.count_nonzero(root.any(axis=0)), basis @ left
    return [np.outer(axes[:, row], right[column]) for column in range(rank) for row in range(column, len(root))]


def fixed_covariance(
    at: Callable[[Array, list[Array]], Evaluation],
    centre: Evaluation,
    coefficients: Array,
    roots: list[Array],
    bases: Sequence[Array],
    metric: Array,
) -> Array:
    """The coefficients' block of the inverse Hessian over all parameters, by differences of the gradient.

    A variance of 0 is held there: the likelihood is even in its root, so it adds nothing to the others' uncertainty.
    """
    width = len(coefficients)
    columns = [np.eye(width)] + [
        np.array(root_directions(root, basis)).reshape(-1, root.size).T
        for root, basis in zip(roots, bases, strict=True)
    ]
    from scipy.linalg import block_diag

    jacobian = block_diag(*columns)
    if not width:
        return np.zeros((0, 0))
    # Along axes that are nearly uncorrelated, every difference has the same small relative error.
    units = np.linalg.inv(np.linalg.cholesky(block_diag(metric, np.eye(jacobian.shape[1] - width)))).T
    sizes, axes = np.linalg.eigh(units.T @ jacobian.T @ centre.state.information() @ jacobian @ units)
    floor = min(1.0, 1e-2 * np.abs(sizes).max()) or 1.0
    steps = jacobian @ units @ axes / np.sqrt(np.maximum(np.abs(sizes), 1e-4 * floor))

    def gradient(found: Evaluation) -> Array:
        return np.concatenate([found.free_gradient, *(part.ravel() for part in found.root_gradients)]) @ steps

    def moved(change: Array) -> Evaluation:
        parts = np.split(change, list(accumulate([width, *(root.size for root in roots)])))
        return at(coefficients + parts[0], [r + d.reshape(r.shape) for r, d in zip(roots, parts[1:], strict=False)])

    hessian, base = np.eye(len(sizes)), gradient(centre)
    for index, step in enumerate(steps.T):
        for length in (DIFFERENCE, -DIFFERENCE):
            found = moved(length * step)
            if math.isfinite(found.value):
                hessian[index] = (gradient(found) - base) / length
                break
    sizes, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    # A direction that the data do not determine shows as a very large variance.
    spread = steps[:width] @ axes / np.sqrt(np.maximum(np.abs(sizes), 1e-10))
    return spread @ spread.T
