"""Standard errors and Wald statistics of linear combinations of the coefficients.

Where columns are nearly dependent, as the powers of a calendar year are, g'Vg is a small difference of vast terms, and
V is not stored to enough digits for it. A triangular root of V loses only half as many.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.cholesky import cholesky
from rglm.errors import RglmError, warn
from rglm.inference.protocol import Fit, chosen_covariance

# A sum that is this much smaller than its terms has about two digits left.
_CANCELLED = 1e-13
_CURE = "Centre any predictor that lies far from 0, write powers with poly(), or drop what the data do not determine."


def may_cancel(covariance: Array) -> bool:
    """Whether it is so nearly singular that `checked_errors` may find a variance lost."""
    factor = cholesky(covariance)
    return factor is None or not factor.conditioned(1e3 * _CANCELLED)


def checked_errors(variances: Array, sizes: Array) -> Array:
    """The roots of some g'Vg; NaN where rounding has swamped one. ``sizes`` are the sums Σ gᵢ² Vᵢᵢ."""
    lost = np.abs(variances) < _CANCELLED * sizes
    if lost.any():
        warn(f"Some standard errors are lost to rounding, and are NaN: the covariance is nearly singular. {_CURE}")
    with np.errstate(invalid="ignore"):
        return np.where(lost, np.nan, np.sqrt(variances))


@dataclass(eq=False)
class Covariance:
    """That of the kept coefficients. ``root`` is an L with LL' the matrix, where one is known and needed."""

    matrix: Array
    root: Array | None = None

    @classmethod
    def of(cls, fit: Fit, vcov: Any) -> Covariance:
        return cls(chosen_covariance(fit, vcov), fit._covariance_root() if vcov is None else None)

    def errors(self, gradients: Array) -> Array:
        """The delta method, for each row of derivatives."""
        if self.root is not None:
            return np.linalg.norm(gradients @ self.root, axis=1)
        with np.errstate(invalid="ignore"):
            variances = np.einsum("ij,ij->i", gradients @ self.matrix, gradients)
            return checked_errors(variances, gradients**2 @ self.matrix.diagonal())

    def wald(self, gaps: Array, tested: Array) -> float:
        """d'(CVC')⁻¹d, where ``tested`` is C or a mask of the coefficients.

        It is refused where CVC' is singular, as it is for a clustered covariance with few clusters.
        """
        if not len(gaps):
            return 0.0
        is_mask, variances = tested.ndim == 1, self.matrix.diagonal()
        sizes = variances[tested] if is_mask else tested**2 @ variances
        if np.isfinite(sizes).all() and (sizes > 0).all():
            # On this scale every entry has a rounding error near the machine's epsilon.
            scale = np.sqrt(sizes)
            if self.root is not None:
                root = self.root[tested] if is_mask else tested @ self.root
                axes, lengths, _ = np.linalg.svd(root / scale[:, None], full_matrices=False)
                if len(lengths) == len(gaps) and lengths[-1] > _CANCELLED:
                    return float(np.sum((axes.T @ (gaps / scale) / lengths) ** 2))
            else:
                matrix = self.matrix[np.ix_(tested, tested)] if is_mask else tested @ self.matrix @ tested.T
                if (statistic := _from_matrix(gaps / scale, matrix / np.outer(scale, scale))) is not None:
                    return statistic
        raise RglmError(
            "The covariance of the tested quantities is not positive definite, so they have no Wald test. Test fewer "
            "of them, leave out any that repeat others, centre predictors that lie far from 0, or use another vcov."
        )


def _from_matrix(gaps: Array, matrix: Array) -> float | None:
    if not np.isfinite(matrix).all():
        return None
    values, axes = np.linalg.eigh(matrix)
    share = values[0] / max(values[-1], 1.0)
    if not share > 1e-15 * len(gaps):
        return None
    if share < _CANCELLED:
        warn(f"The covariance is nearly singular, so the Wald statistic may have only a digit or two. {_CURE}")
    return float((axes.T @ gaps) ** 2 @ (1 / values))
