"""The standard errors of a mixed model's predictions.

Given the variances, the fixed effects β and the spherical effects u have the joint information of a penalised
regression. With A its block for u, and C its block between u and β, a prediction with the slopes x in β and z in u
has the variance (x - C'A⁻¹z)' V (x - C'A⁻¹z) + σ² z'A⁻¹z, where V is the covariance of β.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from rglm.engine.blocks import Array, Dense
from rglm.engine.fitted import Prediction
from rglm.engine.matrix import Matrix
from rglm.engine.mixed.terms import RandomTerm
from rglm.engine.passes import quadratic_form
from rglm.errors import check_level
from rglm.inference.coefficients import critical_value
from rglm.models.prediction import column_labels, stacked, wanted_columns

if TYPE_CHECKING:
    from rglm.models.mixed.prediction import ConditionalRows
    from rglm.models.mixed.result import MixedFit

_CELLS_AT_ONCE = 2**22


def predictions(fit: MixedFit, rows: ConditionalRows, type: str, se_fit: bool, interval: Any, level: float) -> Any:
    wanted, quantile = wanted_columns(se_fit, interval), critical_value(check_level(level))
    fitted, chunk = fit._fitted, rows.chunk
    etas = fitted.etas(chunk.matrices, chunk.offsets)
    prediction = fitted.predict(etas, type)
    found = {"fit": prediction.value}
    if len(wanted) > 1:
        found["se_fit"] = error = np.sqrt(np.maximum(prediction_variances(fit, rows, prediction), 0))
        moving = [k for k, slope in enumerate(prediction.slopes) if np.any(slope)]
        if len(moving) == 1 and not prediction.theta_slopes:
            # The ends come from those of the one linear predictor, and so stay within the range of the mean.
            reach = quantile * error / np.maximum(np.abs(prediction.slopes[moving[0]]), np.finfo(float).tiny)
            ends = [[eta + sign * reach * (k in moving) for k, eta in enumerate(etas)] for sign in (-1, 1)]
            found["lwr"], found["upr"] = np.sort([fitted.predict(own, type).value for own in ends], axis=0)
        else:
            found["lwr"], found["upr"] = prediction.value - quantile * error, prediction.value + quantile * error
    return rows.labelled(stacked([found], wanted, chunk.n_rows, flat=True), columns=column_labels(wanted, None))


def prediction_variances(fit: MixedFit, rows: ConditionalRows, prediction: Prediction) -> Array:
    matrices, n_rows = rows.chunk.select(fit._fitted.kept).matrices, rows.chunk.n_rows
    blocks = [
        own for matrix, slope in zip(matrices, prediction.slopes, strict=True) for own in matrix.scaled(slope).blocks
    ]
    fixed = Matrix(n_rows, [*blocks, *map(Dense, prediction.theta_slopes)])
    covariance = np.ascontiguousarray(fit._estimate.covariance[: fixed.width, : fixed.width])
    variances = quadratic_form(fixed, covariance) if fixed.width else np.zeros(n_rows)
    if not rows.terms or not n_rows:
        return variances
    information, border = joint_information(fit)
    random = _spherical_design(fit, rows.terms, prediction.slopes, n_rows)
    inverse = SparseInverse(information)
    mixes = np.pad(inverse.solve(border), ((0, 0), (0, fixed.width - fit.rank)))
    adjusted = fixed.to_dense() - random @ mixes
    return np.asarray(((adjusted @ covariance) * adjusted).sum(axis=1) + fit._estimate.sigma**2 * inverse.forms(random))


def information_root(fit: MixedFit) -> Array:
    """The upper triangular R with R'R = X'WX - C'A⁻¹C, for a model of one predictor.

    The difference is taken on orthonormal columns, since a predictor far from 0 would leave it few digits.
    """
    from scipy.linalg import solve_triangular

    chunk, (information, border) = fit._conditional_rows(), joint_information(fit)
    design, weights = chunk.select(fit._fitted.kept).matrices[0].to_dense(), fit._conditional_information(chunk)[0, 0]
    root = np.linalg.qr(design * np.sqrt(weights)[:, None], mode="r")
    border = solve_triangular(root, border.T, trans="T").T if fit.rank else border
    return np.asarray(
        np.linalg.cholesky(np.eye(fit.rank) - border.T @ SparseInverse(information).solve(border)).T @ root
    )


def _spherical_design(fit: MixedFit, terms: dict[int, RandomTerm], scales: list[Array], n_rows: int) -> Any:
    """ZΛ over all the model's terms, with each row times the scale of the term's predictor."""
    from scipy import sparse

    blocks = []
    for position, (root, modes) in enumerate(zip(fit._estimate.roots, fit._estimate.modes, strict=True)):
        shape, size = (n_rows, modes.size), len(root)
        if (term := terms.get(position)) is None:
            blocks.append(sparse.csr_array(shape))
            continue
        values = term.values @ root * (scales[term.predictor] * (term.codes >= 0))[:, None]
        columns = np.maximum(term.codes, 0).astype(np.int64)[:, None] * size + np.arange(size)
        blocks.append(sparse.csr_array((values.ravel(), columns.ravel(), np.arange(n_rows + 1) * size), shape))
    return sparse.csr_array(sparse.hstack(blocks, format="csr"))


def joint_information(fit: MixedFit) -> tuple[Any, Array]:
    """A and C."""
    from scipy import sparse

    chunk, terms = fit._conditional_rows(), dict(enumerate(fit._sample.random_terms))
    pairs, matrices = fit._conditional_information(chunk), chunk.select(fit._fitted.kept).matrices
    n_rows, predictors = chunk.n_rows, range(len(matrices))
    size = sum(modes.size for modes in fit._estimate.modes)
    information, borders = sparse.identity(size, format="csr"), []
    for k in predictors:
        weights = [pairs.get((min(j, k), max(j, k)), np.zeros(n_rows)) for j in predictors]
        weighted = _spherical_design(fit, terms, weights, n_rows).T
        own = _spherical_design(fit, terms, [np.full(n_rows, float(j == k)) for j in predictors], n_rows)
        information = information + weighted @ own
        borders.append(weighted @ matrices[k].to_dense())
    return information, np.hstack(borders)


class SparseInverse:
    """The inverse of a sparse matrix, through its factors."""

    def __init__(self, matrix: Any) -> None:
        from scipy import sparse
        from scipy.sparse.csgraph import connected_components
        from scipy.sparse.linalg import splu

        matrix = sparse.csc_matrix(matrix)
        self._factor = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        self._blocks = connected_components(matrix, directed=False)[1]

    def solve(self, right_side: Array) -> Array:
        return np.asarray(self._factor.solve(right_side)) if right_side.size else right_side

    def forms(self, rows: Any) -> Array:
        """z'A⁻¹z for each row z.

        A is block-diagonal in sets of levels that no row links. One solve gives a column of the inverse of every block
        at once, so a single factor of any number of levels takes as many solves as it has effects.
        """
        from scipy import sparse

        blocks, size = self._blocks, len(self._blocks)
        rows = sparse.csr_array(rows)
        rows.eliminate_zeros()
        used = np.unique(rows.indices)
        used = used[np.argsort(blocks[used], kind="stable")]
        ranks = np.zeros(size, dtype=np.int64)
        ranks[used] = np.arange(len(used)) - np.searchsorted(blocks[used], blocks[used])
        # Each row's entries, paired with one another where they are in one block.
        counts = np.diff(rows.indptr)
        owners = np.repeat(np.arange(rows.shape[0]), counts)
        first = np.repeat(np.arange(rows.nnz), counts[owners])
        second = rows.indptr[owners[first]] + np.arange(len(first)) - np.searchsorted(first, first)
        linked = blocks[rows.indices[first]] == blocks[rows.indices[second]]
        first, second = first[linked], second[linked]
        entries, wanted, step = np.zeros(len(first)), ranks[rows.indices[second]], max(_CELLS_AT_ONCE // size, 1)
        for start in range(0, ranks.max() + 1, step):
            columns = used[(ranks[used] >= start) & (ranks[used] < start + step)]
            units = np.zeros((size, min(step, ranks.max() + 1 - start)))
            units[columns, ranks[columns] - start] = 1.0
            here = (wanted >= start) & (wanted < start + step)
            entries[here] = self.solve(units)[rows.indices[first[here]], wanted[here] - start]
        return np.bincount(owners[first], rows.data[first] * rows.data[second] * entries, rows.shape[0])
