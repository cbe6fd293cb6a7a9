"""Minimises minus a log-likelihood over free parameters and the random terms' covariance matrices.

A covariance is RR', and the search runs over the entries of R without bounds, so that a singular matrix is an ordinary
point. It runs in rounds of quasi-Newton steps. Each round starts on the principal axes of every covariance, where a
triangular root is well conditioned even if the matrix is nearly singular.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.control import Control
from rglm.engine.mixed.optimiser_steps import Point, descend, rounding
from rglm.engine.progress import Progress

SMALL_AXIS = 0.03  # a standard deviation below this, in whitened units, is tried at 0
PROBE = 1e-5  # how far off the boundary its slope is measured


class Evaluation(NamedTuple):
    """The objective at one point. Where ``value`` is not finite, nothing else is read."""

    value: float
    free_gradient: Array
    root_gradients: Sequence[Array]  # for each term, k × k: the derivative in every entry of its root
    # A positive guess at the Hessian, over the free parameters and then each root's k² entries by rows. It is asked
    # for only far from the optimum, and may be rough. Without it, the gradient is differenced.
    curvature: Callable[[], Array] | None = None
    state: Any = None  # whatever the caller wants back from the optimum


Objective = Callable[[Array, list[Array]], Evaluation]


class Optimum(NamedTuple):
    free: Array
    roots: list[Array]  # as evaluated: square, with a column of zeros for each lost dimension. See `triangular`
    evaluation: Evaluation
    iterations: int
    converged: bool


def whitening(values: Array) -> Array:
    """The matrix B for which the columns of ``values @ B`` are orthogonal, with a mean square of 1."""
    upper = np.asarray(np.linalg.qr(values, mode="r")) / math.sqrt(len(values))
    upper = np.vstack([upper, np.zeros((values.shape[1] - len(upper), values.shape[1]))])
    lengths = np.sqrt((upper * upper).sum(axis=0))
    for column in np.flatnonzero(np.abs(upper.diagonal()) <= 1e-10 * lengths):
        upper[column, column] = lengths[column] or 1.0
    return np.linalg.inv(upper * np.sign(upper.diagonal())[:, None])


def triangular(root: Array) -> Array:
    """The lower triangular root of RR', with no negative diagonal entry. A lost dimension stays an exact 0."""
    lower = np.zeros_like(root)
    used = root[:, root.any(axis=0)]
    if used.size:
        upper = np.asarray(np.linalg.qr(used.T, mode="r"))
        lower[:, : len(upper)] = upper.T * np.where(upper.diagonal() < 0, -1.0, 1.0)
    return lower + 0.0


def root_information(root: Array, precisions: Array) -> Array:
    """The expected information about a root's k² entries, from each level's Z'V⁻¹Z (levels × k × k)."""
    size = len(root)
    right = precisions @ root
    flat, both = right.reshape(len(right), -1), (root.T @ right).reshape(len(right), -1)
    direct = (precisions.reshape(len(right), -1).T @ both).reshape((size,) * 4).transpose(0, 2, 1, 3)
    crossed = (flat.T @ flat).reshape((size,) * 4).transpose(0, 3, 2, 1)
    return (direct + crossed).reshape(size * size, -1)


def minimise(
    objective: Objective,
    free: Array,
    roots: Sequence[Array],
    bases: Sequence[Array],
    control: Control,
    label: str = "mixed model",
) -> Optimum:
    """The local minimum that is reached from ``free`` and ``roots``.

    The objective must take any square root, triangular or not. ``bases`` has each term's `whitening`, which is also a
    good root to start from.
    """
    current = Optimum(free, list(roots), Evaluation(math.inf, free, []), 0, False)
    with Progress(label) as progress:
        while True:
            axes = Axes(objective, current.free, current.roots, bases)
            budget = min(25 + 3 * len(axes.start), control.maxit - current.iterations)
            point, steps, converged = descend(axes.at, axes.start, axes.reach, budget, control, progress)
            if not math.isfinite(point.value) and current.iterations:  # rounding has spoilt the same point
                return current._replace(converged=False)
            stalled = not converged and steps < budget and not point.value < current.evaluation.value - 1e-9
            free, reached, evaluation = point.state
            current = Optimum(free, reached, evaluation, current.iterations + max(steps, 1), converged)
            if not math.isfinite(point.value):
                return current
            current = _onto_boundary(objective, current, bases)
            if current.iterations >= control.maxit:
                return current
            if converged or stalled:
                inside = _off_boundary(objective, current, bases)
                if inside is None:
                    return current
                current = inside


class Axes:
    """Coordinates: the free parameters, then a lower trapezoid T for each term, whose root is (basis)(rotation)T."""

    def __init__(self, objective: Objective, free: Array, roots: Sequence[Array], bases: Sequence[Array]) -> None:
        self._objective, self._n_free = objective, len(free)
        self._sizes = [len(basis) for basis in bases]
        start, diagonal, spans = list(free), [], []
        jacobian = np.zeros((self._n_free + sum(size * size for size in self._sizes),) * 2)
        jacobian[: self._n_free, : self._n_free] = np.eye(self._n_free)
        offset, scales = self._n_free, [1.0] * self._n_free
        for root, basis, size in zip(roots, bases, self._sizes, strict=True):
            directions, lengths = _principal_axes(root, basis)
            first = len(start)
            for column, length in enumerate(lengths):
                diagonal.append(len(start))
                for row in range(column, size):
                    jacobian[offset + column : offset + size * size : size, len(start)] = directions[:, row]
                    start.append(length if row == column else 0.0)
                    scales.append(length)
            if len(lengths):
                spans.append(slice(first, len(start)))
            offset += size * size
        self.start, self.scales = np.array(start, dtype=float), np.array(scales)
        self._jacobian, self._diagonal, self._spans = jacobian[:, : len(start)], diagonal, spans

    def at(self, position: Array) -> Point:
        entries = self._jacobian @ position
        free, roots, offset = entries[: self._n_free], [], self._n_free
        for size in self._sizes:
            roots.append(entries[offset : offset + size * size].reshape(size, size))
            offset += size * size
        found = self._objective(free, roots)
        if not math.isfinite(found.value):
            return Point(math.inf, position, None, (free, roots, found))
        gradient = np.concatenate([found.free_gradient, *(part.ravel() for part in found.root_gradients)])
        gradient = gradient @ self._jacobian
        guess = found.curvature

        def curvature() -> Array:
            assert guess is not None
            matrix = self._jacobian.T @ guess() @ self._jacobian
            # The information vanishes with a standard deviation, and the slope in the variance takes its place.
            for index in self._diagonal:
                if gradient[index] * position[index] > 0:
                    matrix[index, index] = max(matrix[index, index], gradient[index] / position[index])
            return matrix

        return Point(found.value, gradient, curvature if guess else None, (free, roots, found))

    def reach(self, position: Array, step: Array) -> float:
        """The share of a step that changes no root by more than a few times its size."""
        share = 1.0
        for span in self._spans:
            length, limit = math.hypot(*step[span]), 0.5 + 3 * math.hypot(*position[span])
            if length * share > limit:
                share = limit / length
        return share


def _principal_axes(root: Array, basis: Array) -> tuple[Array, Array]:
    """All k axes of a covariance, and the standard deviations along those that it has not lost, largest first."""
    if len(root) == 1:
        return basis, np.abs(root[0] / basis[0])[: int(root[0, 0] != 0)]
    rotation, lengths, _ = np.linalg.svd(np.linalg.solve(basis, root))
    lengths = lengths[: np.count_nonzero(root.any(axis=0))]
    return basis @ rotation, lengths[lengths > 0]


def _root(directions: Array, lengths: Array) -> Array:
    root = np.zeros_like(directions)
    root[:, : len(lengths)] = directions[:, : len(lengths)] * lengths
    return root


def _onto_boundary(objective: Objective, current: Optimum, bases: Sequence[Array]) -> Optimum:
    """Set each small standard deviation to 0, if the objective is no worse for it."""
    for term, basis in enumerate(bases):
        directions, lengths = _principal_axes(current.roots[term], basis)
        while len(lengths) and lengths[-1] < SMALL_AXIS * max(1.0, lengths[0]):
            lengths = lengths[:-1]
            roots = [*current.roots[:term], _root(directions, lengths), *current.roots[term + 1 :]]
            found = objective(current.free, roots)
            if not found.value <= current.evaluation.value + rounding(found.value):
                break
            current = current._replace(roots=roots, evaluation=found)
    return current


def _off_boundary(objective: Objective, current: Optimum, bases: Sequence[Array]) -> Optimum | None:
    """A lower point of higher rank, if the slope in some lost variance is negative.

    The slope in a root is always 0 there, so the slope in the covariance is read from a point just inside.
    """
    axes = [_principal_axes(root, basis) for root, basis in zip(current.roots, bases, strict=True)]
    if all(len(lengths) == len(directions) for directions, lengths in axes):
        return None
    nudged = [_root(axis, np.append(lengths, [PROBE] * (len(axis) - len(lengths)))) for axis, lengths in axes]
    probe = objective(current.free, nudged)
    if not math.isfinite(probe.value):
        return None
    for term, (directions, lengths) in enumerate(axes):
        rank = len(lengths)
        if rank == len(directions):
            continue
        slopes, vectors = np.linalg.eigh(directions[:, rank:].T @ probe.root_gradients[term][:, rank:] / PROBE)
        for length in (0.3, 0.03, 0.003, 0.0003):
            if slopes[0] * length**2 > -1e-10:
                break
            root = _root(directions, lengths)
            root[:, rank] = length * directions[:, rank:] @ vectors[:, 0]
            roots = [*current.roots[:term], root, *current.roots[term + 1 :]]
            found = objective(current.free, roots)
            if found.value < current.evaluation.value - 4 * rounding(found.value):
                return current._replace(roots=roots, evaluation=found, converged=False)
    return None
