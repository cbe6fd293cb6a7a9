"""Cross-validation of a path, with glmnet's measures and its way of averaging them."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.matrix import row_slices
from rglm.engine.penalized.path import Path
from rglm.engine.progress import Progress
from rglm.engine.rows import Chunk
from rglm.families import Binomial, Family

# glmnet keeps one confidently wrong row from deciding a logistic model's deviance.
_LEAST_PROBABILITY = 1e-5


class Curve(NamedTuple):
    """The measure at each λ, and its standard error. Both are NaN where a held-out mean was impossible."""

    mean: Array
    error: Array


def is_logistic(family: Family) -> bool:
    return type(family) is Binomial and family.canonical


def row_losses(family: Family, measure: str, y: Array, eta: Array) -> Array:
    """The loss of each row at each column of linear predictors."""
    y, flat = np.repeat(y, eta.shape[1]), eta.ravel()
    mu = family.linkinv(flat)
    if measure == "class":
        losses = np.where(mu > 0.5, 1 - y, y)
    elif measure == "deviance":
        if is_logistic(family):
            mu = np.clip(mu, _LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)
        losses = np.where(family.validmu(mu), family.dev_resids(y, mu, np.ones_like(mu)), np.nan)
    else:
        # For a logistic model glmnet adds up the errors of both classes.
        losses = (1 + is_logistic(family)) * np.abs(y - mu) ** (2 if measure == "mse" else 1)
    return losses.reshape(eta.shape)


def area_under_curve(y: Array, weights: Array, scores: Array) -> float:
    """The chance that a success scores above a failure, a tie counting half."""
    rank = np.unique(scores, return_inverse=True)[1]
    successes, failures = np.bincount(rank, weights * y), np.bincount(rank, weights * (1 - y))
    return float(successes @ (np.cumsum(failures) - failures / 2) / (successes.sum() * failures.sum()))


def _fold_measures(
    held: Chunk, path: Path, family: Family, lambdas: Array, measure: str, grouped: bool
) -> tuple[Array, Array]:
    """A row of measures for the fold, or one for each of its rows, and their weights."""
    weights = held.filled(held.weights)
    if measure == "auc":
        eta = path.predict(held.matrices[0], held.offsets[0], lambdas) * np.sign(family.mu_eta(np.array([0.5])))
        return np.array([[area_under_curve(held.y, weights, column) for column in eta.T]]), weights.sum(keepdims=True)
    parts = []
    for rows in row_slices(held.n_rows, len(lambdas)):
        piece = held if rows.start == 0 and rows.stop >= held.n_rows else held.take(rows)
        losses = row_losses(family, measure, piece.y, path.predict(piece.matrices[0], piece.offsets[0], lambdas))
        parts.append((weights[rows] @ losses)[None] if grouped else losses)
    if grouped:
        return sum(parts) / weights.sum(), weights.sum(keepdims=True)
    return np.vstack(parts), weights


def cross_validate(
    chunk: Chunk,
    folds: Array,
    fit_without: Callable[[Chunk, int], Path],
    family: Family,
    lambdas: Array,
    measure: str,
    grouped: bool,
) -> Curve:
    """Score each fold, numbered from 0, on the path that ``fit_without(other rows, fold)`` gives.

    The standard error is that of the folds' means if ``grouped``, and else that of the rows' losses.
    """
    count, counted = int(folds.max()) + 1, chunk.filled(chunk.weights) > 0
    parts = []
    with Progress("cross-validating", count, "fold") as progress:
        for fold in range(count):
            held = np.flatnonzero((folds == fold) & counted)
            if len(held):
                path = fit_without(chunk.take(np.flatnonzero(folds != fold)), fold)
                with np.errstate(all="ignore"):
                    parts.append(_fold_measures(chunk.take(held), path, family, lambdas, measure, grouped))
            progress.advance()
    measures, weights = (np.concatenate(part) for part in zip(*parts, strict=True))
    with np.errstate(all="ignore"):
        mean = np.average(measures, axis=0, weights=weights)
        variance = np.average((measures - mean) ** 2, axis=0, weights=weights)
        error = np.sqrt(variance / ((len(weights) if grouped else chunk.n_rows) - 1))
    return Curve(np.where(np.isfinite(error), mean, np.nan), error)


def chosen(curve: Curve, measure: str) -> tuple[int, int]:
    """The positions of the largest λ with the best measure, and of the largest within one standard error of it."""
    losses = -curve.mean if measure == "auc" else curve.mean
    # Equal error rates may differ in their last digit.
    slack = 1e-13 * abs(np.nanmin(losses))
    best = int(np.argmax(losses <= np.nanmin(losses) + slack))
    return best, int(np.argmax(losses <= losses[best] + curve.error[best] + slack))
