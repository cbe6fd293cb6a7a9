"""Groups of rows, and the sums of a design over them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array, Dense
from rglm.engine.matrix import Matrix


def number_groups(columns: Sequence[Array]) -> tuple[Array, list[Array]]:
    """A number from 0 for each row's combination of labels, and the labels of each combination."""
    codes = pd.factorize(columns[0])[0]
    for column in columns[1:]:
        own, labels = pd.factorize(column)
        codes = pd.factorize(codes * len(labels) + own)[0]
    members = np.empty(codes.max(initial=-1) + 1, dtype=np.intp)
    members[codes] = np.arange(len(codes))
    return codes, [column[members] for column in columns]


def summing_matrix(codes: Array, count: int, weights: Array) -> Any:
    """The sparse matrix whose product with a column gives its weighted sum in each of ``count`` groups."""
    from scipy import sparse

    return sparse.csc_array((weights, codes, np.arange(len(codes) + 1)), shape=(count, len(codes)))


def group_sums(matrix: Matrix, codes: Array, count: int, weights: Array) -> Any:
    """The weighted sum of the rows in each group: an array, or a CSR array where most of it would be zeros."""
    from scipy import sparse

    summing, parts = summing_matrix(codes, count, weights), [np.zeros((count, 0))]
    for block in matrix.blocks:
        alone = Matrix(matrix.n_rows, [block])
        parts.append(summing @ (alone.to_dense() if isinstance(block, Dense) else alone.to_sparse()))
    if count * matrix.width <= 8 * sum(part.size for part in parts) + 10**6:
        return np.hstack([as_array(part) for part in parts])
    return sparse.csr_array(sparse.hstack([sparse.csr_array(part) for part in parts]))


def as_array(sums: Any) -> Array:
    return sums if isinstance(sums, np.ndarray) else sums.toarray()
