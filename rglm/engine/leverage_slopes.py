"""The part of the Jacobian of Firth's score that comes from the change in the leverages."""

from __future__ import annotations

import numpy as np

from rglm.engine.blas import one_blas_thread
from rglm.engine.blocks import Array
from rglm.engine.passes import predictors
from rglm.engine.rows import Chunk, Rows, add
from rglm.families import Family
from rglm.families.links import EPSILON

# The hat matrix of more rows than this would leave the cache.
_MOST_HAT_ROWS = 400


def _leverage_terms(chunk: Chunk, family: Family, point: Array, inverse_root: Array) -> tuple[Array, Array, Array]:
    """(D, A, B): the information that comes from the change in the leverages is AB' - D.

    With z = R⁻ᵀx, A and B are weighted sums of x ⊗ z ⊗ z, so no n × n matrix is needed.
    """
    width, totals = len(point), None
    for piece in chunk.pieces(width * width):
        x, (eta,) = piece.matrices[0].to_dense(), predictors(piece, point)
        mu, slope, curvature = family.linkinv(eta), family.mu_eta(eta), family.link.curvature(eta)
        gain = np.where(slope == EPSILON, 0.0, slope) / family.variance(mu)
        weight = gain * slope if piece.weights is None else gain * slope * piece.weights
        adjustment, growth = 0.5 * weight * curvature, 2 * curvature - gain * family.variance_slope(mu)
        z = inverse_root.T @ x.T
        squares = (z[:, None] * z).reshape(width * width, -1)
        quadratic = squares[:: width + 1].sum(axis=0)
        left = (x.T * adjustment) @ squares.T
        right = 2 * left if family.canonical else (x.T * (weight * growth)) @ squares.T
        own = ((x.T * (quadratic * adjustment * growth)) @ x, left, right)
        totals = own if totals is None else add(totals, own)
    assert totals is not None
    return totals


class LeverageSlopes:
    """What to add, at a point, to the information that holds the leverages fixed."""

    def __init__(self, rows: Rows, family: Family) -> None:
        self._rows, self._family, self._design = rows, family, None
        # The hat matrix takes 2n²p products, and the sums of x ⊗ z ⊗ z take np³ and many more trips to memory.
        is_short = rows.n_rows <= min(_MOST_HAT_ROWS, 100 + rows.widths[0] ** 2)
        if isinstance(rows, Chunk) and is_short and family.self_concordant and family.canonical_link == "logit":
            self._design = np.ascontiguousarray(rows.matrices[0].to_dense())

    def at(self, point: Array, inverse_root: Array) -> Array:
        """``inverse_root`` is R⁻¹, where R'R is the plain information at the point."""
        with one_blas_thread():
            if self._design is not None and isinstance(self._rows, Chunk):
                return _from_hat_matrix(self._rows, self._design, point, inverse_root)
            diagonal, left, right = self._rows.total(_leverage_terms, self._family, point, inverse_root)
            return left @ right.T - diagonal


def _from_hat_matrix(chunk: Chunk, x: Array, point: Array, inverse_root: Array) -> Array:
    """Under the logit link it is ½ X'(A (Q∘Q) A - diag(Q) A C) X, for Q = XR⁻¹R⁻ᵀX', C = 1 - 2μ and A = WC."""
    eta = x.dot(point) if chunk.offsets[0] is None else x.dot(point) + chunk.offsets[0]
    odds = np.exp(-np.abs(eta))  # of the rarer outcome, so that a tiny weight keeps its digits
    curvature = np.tanh(-0.5 * eta)
    slope = odds / (1 + odds) ** 2 * curvature  # of the working weight
    if chunk.weights is not None:
        slope *= chunk.weights
    z = x.dot(inverse_root)
    # With a copy, BLAS takes its general product, which at this size is quicker than its symmetric one.
    products = z.dot(z.T.copy())
    own = products.diagonal() * curvature
    products *= products
    scaled = x * slope[:, None]
    return 0.5 * scaled.T.dot(products.dot(scaled) - x * own[:, None])
