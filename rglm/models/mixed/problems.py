"""Singular fits, found and named."""

from __future__ import annotations

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.mixed.terms import RandomTerm
from rglm.formula.groupings import Grouping
from rglm.formula.labels import listing
from rglm.models.mixed.variances import correlations

SINGULAR_BELOW = 1e-4


def standardised_root(term: RandomTerm, root: Array) -> Array:
    """The root for orthonormal columns of mean square 1, which no change of a predictor's units or origin alters."""
    return np.asarray(np.linalg.qr(term.values, mode="r") / np.sqrt(len(term.values)) @ root)


def smallest_deviation(term: RandomTerm, root: Array) -> float:
    """The standard deviation, over σ, of the mix of a term's effects that varies least."""
    values = np.linalg.svd(standardised_root(term, root), compute_uv=False)
    return float(values.min()) if len(values) == len(root) else 0.0


def singularity(grouping: Grouping, root: Array) -> str:
    """What is at its bound in a singular term."""
    covariance, names = root @ root.T, grouping.columns
    if len(names) == 1 or not covariance.any():
        return f"the variance of {grouping.bar.text} is 0"
    if (is_zero := covariance.diagonal() == 0).any():
        return f"in {grouping.bar.text}, the variance of {listing(np.array(names)[is_zero])} is 0"
    cors = np.triu(correlations(covariance), 1)
    i, j = np.unravel_index(np.abs(cors).argmax(), cors.shape)
    if abs(cors[i, j]) > 1 - 1e-6:
        return f"in {grouping.bar.text}, the correlation of {names[i]} and {names[j]} is {cors[i, j]:.0f}"
    return f"in {grouping.bar.text}, a combination of the effects has no variance"
