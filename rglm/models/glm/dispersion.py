"""The dispersion at which a GLM's responses are drawn: R's choice for each family."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from rglm.engine.rows import Chunk
from rglm.errors import RglmError
from rglm.families import Gamma, Gaussian, InverseGaussian

if TYPE_CHECKING:
    from rglm.models.glm.result import GlmFit


def _shape_sums(chunk: Chunk, shape: float) -> tuple[float, float]:
    from scipy.special import digamma, polygamma

    prior = chunk.filled(chunk.prior)
    own = shape * np.where(prior > 0, prior, 1.0)
    return chunk.weighted_sum(np.log(own) - digamma(own)), chunk.weighted_sum(1 - own * polygamma(1, own))


def gamma_shape(fit: GlmFit) -> float:
    """The maximum-likelihood shape α, the root of Σ w (log wα - ψ(wα)) = deviance / 2."""
    shape = fit.nobs() / fit.deviance()
    for _ in range(50 if shape < 1e7 else 0):
        # The sum is nearly proportional to 1 / α, so Newton's method is taken on its logarithm against log α.
        value, slope = fit._sample.rows.total(_shape_sums, shape)
        step = math.log(2 * value / fit.deviance()) * value / slope
        shape *= math.exp(-step)
        if abs(step) < 1e-8:
            break
    return shape


def drawing_dispersion(fit: GlmFit, function: str) -> float:
    family, dispersion = fit.family, fit.dispersion
    if function == "simulate" and (fit._fitted.support == "counts" or family.dispersion is not None):
        return dispersion
    # statmod takes the maximum-likelihood form for the inverse Gaussian.
    if isinstance(family, Gaussian if function == "simulate" else InverseGaussian) and fit.df_residual() > 0:
        dispersion = fit.deviance() / fit.df_residual()
    if not 0 < dispersion < math.inf:
        raise RglmError(f"{function} needs the dispersion, and this {family.family} fit has no residual variation.")
    is_gamma = function == "simulate" and isinstance(family, Gamma) and fit.deviance() > 0
    return 1 / gamma_shape(fit) if is_gamma else dispersion
