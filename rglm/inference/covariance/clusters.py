"""Cluster-robust covariances."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.matrix import PIECE_CELLS
from rglm.engine.progress import Progress
from rglm.engine.rows import Chunk
from rglm.errors import RglmError, one_of, warn
from rglm.inference.covariance.cluster_option import cluster_subsets, used_rows_and_labels
from rglm.inference.covariance.grouping import as_array, group_sums, number_groups, summing_matrix
from rglm.inference.covariance.robust import Bread, Scores, df_residual, labelled, require_leverages, unclustered
from rglm.inference.diagnostics.influence import FULL_LEVERAGE
from rglm.inference.protocol import Fit, kept_names


class _Sums(NamedTuple):
    labels: list[Array]
    values: Any  # a row for each cluster


def _score_sums(frame: Any, chunk: Chunk, dimensions: Sequence[Any], scores: Scores) -> _Sums:
    chunk, labels = used_rows_and_labels(frame, chunk, dimensions)
    (matrix, multipliers), (codes, labels) = scores.factored(chunk), number_groups(labels)
    return _Sums(labels, group_sums(matrix, codes, len(labels[0]), multipliers * chunk.filled(chunk.freq)))


def _joined(labels: Sequence[list[Array]]) -> tuple[Array, list[Array]]:
    """`number_groups` over several partitions."""
    filled = [columns for columns in labels if len(columns[0])] or labels[:1]
    return number_groups([np.concatenate(pieces) for pieces in zip(*filled, strict=True)])


def _merged(parts: Sequence[_Sums]) -> Any:
    if len(parts) == 1:
        return parts[0].values
    from scipy import sparse

    codes, labels = _joined([part.labels for part in parts])
    values = [part.values for part in parts]
    dense = all(isinstance(piece, np.ndarray) for piece in values)
    stacked = np.vstack(values) if dense else sparse.vstack([sparse.csr_array(piece) for piece in values])
    return summing_matrix(codes, len(labels[0]), np.ones(len(codes))) @ stacked


def _on_frames(fit: Fit, dimensions: Sequence[Any], function: Any, *args: Any) -> list[Any]:
    needs = [given for given in dimensions if isinstance(given, str)]
    return fit._sample.with_frames(function, dimensions, *args, needs=needs)


def _plain(fit: Fit, scores: Scores, dimensions: Sequence[Any]) -> tuple[Array, int]:
    """The covariance without any adjustment, and the number of clusters."""
    sums, inverse = _merged(_on_frames(fit, dimensions, _score_sums, scores)), Bread.of(fit).inverse
    if not isinstance(sums, np.ndarray):
        return inverse @ as_array(sums.T @ sums) @ inverse, sums.shape[0]
    moved = sums @ inverse
    return moved.T @ moved, len(sums)


def _batches(codes: Array, width: int) -> Iterator[tuple[Array, Array]]:
    """Clusters of one size, a few at a time: their numbers, and a row of positions for each."""
    order, sizes = np.argsort(codes, kind="stable"), np.bincount(codes)
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes):
        alike, length = np.flatnonzero(sizes == size), max(PIECE_CELLS // (width * max(size, width)), 1)
        for first in range(0, len(alike), length):
            chosen = alike[first : first + length]
            yield chosen, order[starts[chosen, None] + np.arange(size)]


def _corrected(moments: Array, power: float) -> Array:
    """Z'(I - ZZ'W)^power u for each cluster, from its p × p moments [Z'Z, Z'WZ, Z'u, Z'Wu].

    A function f of I - ZZ'W is I + Z g(Z'WZ) Z'W with g(λ) = (f(1 - λ) - 1) / λ, so a cluster's size does not matter.
    """
    width = moments.shape[1]
    values, vectors = np.linalg.eigh(moments[:, :, width:-2])
    if (values > FULL_LEVERAGE).any():
        raise RglmError(
            "HC2 and HC3 are undefined here: some coefficient rests on one cluster alone, as a fixed effect for the "
            'clusters does. Use type="HC0" or "HC1".'
        )
    values = np.maximum(values, 1e-100)
    along = np.einsum("gij,gi->gj", vectors, moments[:, :, -1]) * np.expm1(power * np.log1p(-values)) / values
    return moments[:, :, -2] + np.einsum("gij,gj->gi", moments[:, :, :width], np.einsum("gij,gj->gi", vectors, along))


def _cluster_labels(frame: Any, chunk: Chunk, dimensions: Sequence[Any]) -> list[Array]:
    return number_groups(used_rows_and_labels(frame, chunk, dimensions)[1])[1]


def _corrected_sums(
    frame: Any, chunk: Chunk, dimensions: Sequence[Any], scores: Scores, whitener: Array, power: float, split: Any
) -> tuple[Array, _Sums]:
    """The sum of squares over whole clusters, and the moments of those in ``split``, which span partitions."""
    chunk, labels = used_rows_and_labels(frame, chunk, dimensions)
    (codes, labels), width = number_groups(labels), len(whitener)
    is_split = _joined([split, labels])[0][len(split[0]) :] < len(split[0])
    (slopes, weights), repeats = scores.with_weights(chunk), chunk.filled(chunk.freq)
    matrix, squares = chunk.matrices[0].select(scores.fitted.kept), np.zeros((width, width))
    waiting, unfinished = [np.zeros(0, dtype=np.intp)], [np.zeros((0, 2 * width * (width + 1)))]
    with Progress("clustering", unit="batch") as progress:
        for clusters, rows in _batches(codes, width):
            z = (matrix.take(rows.ravel()).to_dense() @ whitener).reshape(*rows.shape, width)
            u, w, later = slopes[rows, None], weights[rows, None], is_split[clusters]
            moments = (z * repeats[rows, None]).transpose(0, 2, 1) @ np.concatenate([z, w * z, u, w * u], axis=2)
            sums = _corrected(moments[~later], power)
            squares += sums.T @ sums
            waiting.append(clusters[later])
            unfinished.append(moments[later].reshape(-1, unfinished[0].shape[1]))
            progress.advance()
    return squares, _Sums([column[np.concatenate(waiting)] for column in labels], np.vstack(unfinished))


def _levered(fit: Fit, scores: Scores, dimensions: Sequence[Any], type: str) -> tuple[Array, int]:
    """`_plain` with each cluster's scores corrected by its block of the hat matrix."""
    codes, labels = _joined(_on_frames(fit, dimensions, _cluster_labels))
    if len(labels[0]) < 2:
        return np.zeros(0), len(labels[0])
    hat = require_leverages(fit, type)
    split, whitener = [column[np.bincount(codes) > 1] for column in labels], hat.factor.inverse_root()
    power = -0.5 if type == "HC2" else -1.0
    parts = _on_frames(fit, dimensions, _corrected_sums, scores, whitener, power, split)
    rest = _corrected(_merged([part[1] for part in parts]).reshape(-1, fit.rank, 2 * fit.rank + 2), power)
    # Z = X R⁻¹, so a score in the model's own columns is R' times one in Z's.
    moving = whitener if scores.fitted is hat.fitted else Bread.of(fit).inverse @ hat.factor.root.T
    return moving @ (sum(part[0] for part in parts) + rest.T @ rest) @ moving.T, len(labels[0])


def _one_way(fit: Fit, scores: Scores, dimensions: Sequence[Any], type: str, cadjust: bool, bare: bool) -> Array:
    """The covariance for the clusters that some variables form together; without variables, each observation is one."""
    levered = type in ("HC2", "HC3")
    if not dimensions:
        covariance, count = unclustered(fit, scores, type if levered else "HC0"), fit.nobs()
    else:
        covariance, count = _levered(fit, scores, dimensions, type) if levered else _plain(fit, scores, dimensions)
    if count < 2:
        raise RglmError("All rows are in one cluster, which leaves nothing to estimate a covariance from.")
    factor = (count - 1) / count if levered else 1.0
    if cadjust and not bare:
        factor *= count / (count - 1)
    if type == "HC1" and not bare:
        factor *= (fit.nobs() - 1) / df_residual(fit, type)
    return factor * covariance


def repaired(fit: Fit, covariance: Array, fix: bool) -> Array:
    if fix and np.isfinite(covariance).all():
        values, vectors = np.linalg.eigh(covariance)
        if (values < 0).any():
            covariance = (vectors * np.maximum(values, 0)) @ vectors.T
    elif (negative := np.flatnonzero(covariance.diagonal() < 0)).size:
        warn(f"The multi-way variance of {kept_names(fit)[negative[0]]} is negative. fix=True repairs the matrix.")
    return covariance


def vcovCL(
    fit: Fit,
    cluster: Any = None,
    type: str | None = None,
    *,
    cadjust: bool = True,
    multi0: bool = False,
    fix: bool = False,
) -> pd.DataFrame:
    """A covariance that allows for any dependence within clusters: `sandwich` on the scores summed in each.

    For several clustering variables it is V(a) + V(b) - V(a and b), and so on (Cameron, Gelbach and Miller).

    Parameters
    ----------
    fit : fitted model
    cluster : str, array, Series, DataFrame or list of those, optional
        A column or expression, ``"~ a + b"``, or the labels. By default each observation is its own cluster.
    type : {"HC0", "HC1", "HC2", "HC3"}, optional
        As in R, the default is "HC1" for `lm`, and otherwise "HC0". "HC1" multiplies by (n - 1) / (n - k). "HC2" and
        "HC3" correct each cluster by its block of the hat matrix, and are for linear models and GLMs only.
    cadjust : bool
        Multiply by G / (G - 1) for G clusters.
    multi0 : bool
        With several variables, make the last term the unadjusted covariance of single observations.
    fix : bool
        Set negative eigenvalues, which several variables can cause, to 0.

    Examples
    --------
    >>> fit = rglm.glm("y ~ lbase + trt", rglm.datasets.load("epil"), "poisson")
    >>> np.sqrt(np.diag(vcovCL(fit, "subject"))).round(4).tolist()
    [0.1473, 0.1496, 0.1953]
    """
    scores = Scores.of(fit, "vcovCL")
    type = fit._conventions.cluster_type if type is None else type
    type = "HC0" if type == "HC" else one_of(str(type), ("HC0", "HC1", "HC2", "HC3"), "type")
    if type in ("HC2", "HC3"):
        require_leverages(fit, type)
    subsets = cluster_subsets(fit, cluster)
    covariance = np.zeros((fit.rank, fit.rank))
    for subset in subsets if fit.rank else []:
        bare, sign = multi0 and subset is subsets[-1], -1 if subset and len(subset) % 2 == 0 else 1
        covariance += sign * _one_way(fit, scores, () if bare and len(subset) > 1 else subset, type, cadjust, bare)
    return labelled(fit, repaired(fit, covariance, fix))
