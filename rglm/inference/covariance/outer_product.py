"""The covariance that the scores alone give."""

from __future__ import annotations

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.rows import Chunk
from rglm.errors import RglmError, warn
from rglm.inference.covariance.robust import Scores, labelled, small_sample_factor
from rglm.inference.protocol import Fit, kept_names

# Beside the square root of its information, a score this small is rounding error or an estimate that ran away.
_NO_SCORE = 1e-7


def _merged(blocks: list[Array]) -> Array:
    """The triangular factor of some blocks of rows."""
    return np.asarray(np.linalg.qr(np.vstack(blocks), mode="r"))


def _triangle(chunk: Chunk, scores: Scores, dispersion: float) -> Array:
    """An R with R'R the sum of squares of the scores. Forming that sum would lose twice the digits."""
    width = len(scores.fitted.coefficients)
    triangle = np.zeros((width, width))
    for piece in chunk.pieces(width):
        rows = scores.dense(piece, dispersion) * np.sqrt(piece.filled(piece.freq))[:, None]
        triangle = _merged([triangle, rows])
    return triangle


def vcovOPG(fit: Fit, adjust: bool = False) -> pd.DataFrame:
    """The outer product of gradients estimator, (Σ ψψ')⁻¹ over the rows ψ of `estfun`. It holds if the model is right.

    Parameters
    ----------
    fit : fitted model
    adjust : bool
        Multiply by n / (n - k).

    Examples
    --------
    >>> fit = rglm.glm("breaks ~ wool", rglm.datasets.load("warpbreaks"), "poisson")
    >>> np.sqrt(np.diag(vcovOPG(fit))).round(4).tolist()
    [0.0124, 0.0244]
    """
    scores = Scores.of(fit, "vcovOPG")
    if not fit.rank:
        return labelled(fit, np.zeros((0, 0)))
    dispersion = fit._sandwich_scales()[1]
    triangle = _merged(fit._sample.rows.collect(_triangle, scores, dispersion))
    # In units of each coefficient's information given the earlier ones, the diagonal is near 1 if the model is right.
    sizes = np.abs(triangle.diagonal()) * np.sqrt(fit._covariance.diagonal())
    if (lost := np.flatnonzero(~(sizes > _NO_SCORE * min(sizes.max(), 1.0)))).size:
        raise RglmError(
            f"vcovOPG is undefined: the scores say nothing of {kept_names(fit)[lost[0]]}, as when a coefficient fits "
            "one row alone. Drop that term, or use vcov(fit)."
        )
    if dispersion == 1 and fit.dispersion != 1:
        warn(
            f"The scores of {fit._name} are not divided by the residual variance, so vcovOPG, as in R, does not "
            "estimate the covariance of its coefficients. Fit the model with glm for that."
        )
    inverse = np.linalg.inv(triangle)
    return labelled(fit, inverse @ inverse.T * small_sample_factor(fit, adjust))
