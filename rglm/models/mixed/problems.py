"""Singular fits and redundant random terms, found and named."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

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


def redundant_terms(terms: Sequence[RandomTerm]) -> list[int]:
    """The positions of some terms whose variances can be traded against each other with no change in the model."""
    for first in terms:
        alike = [position for position, term in enumerate(terms) if term is first or _has_same_groups(first, term)]
        if not _has_distinct_covariances([terms[position].values for position in alike]):
            return alike
    return []


def _has_same_groups(first: RandomTerm, second: RandomTerm) -> bool:
    if (first.predictor, first.levels) != (second.predictor, second.levels):
        return False
    partner = np.empty(first.levels, dtype=second.codes.dtype)
    partner[first.codes] = second.codes
    return bool((partner[first.codes] == second.codes).all())


def _has_distinct_covariances(designs: list[Array]) -> bool:
    """Whether the covariances that the terms' parameters add to a group's rows are linearly independent."""
    if len(designs) == designs[0].shape[1] == 1:
        return True
    columns = np.linalg.qr(np.hstack(designs), mode="r")
    columns /= np.linalg.norm(columns, axis=0)
    patterns = []
    for own in np.split(columns, np.cumsum([design.shape[1] for design in designs])[:-1], axis=1):
        basis, sizes, _ = np.linalg.svd(own, full_matrices=False)
        if len(sizes) < own.shape[1] or sizes[-1] < 1e-11:
            return False
        pairs = itertools.combinations_with_replacement(basis.T, 2)
        patterns += [(np.outer(a, b) + np.outer(b, a)).ravel() for a, b in pairs]
    return len(designs) == 1 or int(np.linalg.matrix_rank(np.array(patterns), tol=1e-10)) == len(patterns)
