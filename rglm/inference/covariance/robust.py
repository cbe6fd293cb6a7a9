"""Sandwich covariances, as in R's sandwich package."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.cholesky import cholesky
from rglm.engine.fitted import Fitted
from rglm.engine.matrix import Matrix, row_slices
from rglm.engine.passes import gram
from rglm.engine.progress import heartbeat
from rglm.engine.rows import Chunk
from rglm.errors import RglmError, one_of, warn
from rglm.inference.checks import check_fit
from rglm.inference.diagnostics.influence import hatvalues, is_used, leverages
from rglm.inference.protocol import Fit, HatMatrix, kept_names

_TYPES = ("HC3", "const", "HC", "HC0", "HC1", "HC2", "HC4", "HC4m", "HC5")


@dataclass(eq=False)
class Scores:
    """The estimating functions of a fit, at a dispersion of 1."""

    fitted: Fitted
    hat: HatMatrix | None

    @classmethod
    def of(cls, fit: Fit, name: str) -> Scores:
        return cls(check_fit(fit, name)._estimating_equations(name), fit._hat)

    def factored(self, chunk: Chunk) -> tuple[Matrix, Array]:
        """A matrix and a multiplier for each of its rows. With one linear predictor the design needs no copy."""
        matrices, slopes = chunk.select(self.fitted.kept).matrices, self.fitted.scores(chunk)
        if len(matrices) == 1:
            return matrices[0], slopes[0]
        return reduce(Matrix.beside, map(Matrix.scaled, matrices, slopes)), np.ones(chunk.n_rows)

    def dense(self, chunk: Chunk, dispersion: float) -> Array:
        matrix, multipliers = self.factored(chunk)
        values = matrix.to_dense()
        with np.errstate(all="ignore"):
            values *= (multipliers / dispersion)[:, None]
        return values

    def with_weights(self, chunk: Chunk) -> tuple[Array, Array]:
        """For a model with a hat matrix: the derivative in η, and the working weights."""
        assert self.hat is not None
        weights = self.hat.fitted.working_weights(chunk)
        is_plain = self.fitted is self.hat.fitted
        return (self.hat.fitted.scores(chunk, weights) if is_plain else self.fitted.scores(chunk))[0], weights

    def with_leverages(self, chunk: Chunk) -> tuple[Array, Array]:
        assert self.hat is not None
        slopes, weights = self.with_weights(chunk)
        return slopes, leverages(chunk, *self.hat, weights)

    def dispersion_sums(self, chunk: Chunk) -> tuple[float, float]:
        slopes, weights = self.with_weights(chunk)
        return float(slopes**2 @ chunk.filled(chunk.freq)), float(weights @ chunk.filled(chunk.freq))

    def largest_leverage(self, chunk: Chunk) -> float:
        return float(self.with_leverages(chunk)[1].max(where=is_used(chunk), initial=0.0))


@dataclass(eq=False)
class Bread:
    """The inverse information B, which turns a sum of squares of scores M into the covariance BMB.

    ``ill_conditioned`` says that forming M would lose digits, so that each score must be multiplied by B first.
    """

    inverse: Array
    ill_conditioned: bool

    @classmethod
    def of(cls, fit: Fit) -> Bread:
        inverse = fit._inverse_information()
        factor = cholesky(inverse)
        # The careful way costs p² a row, so a wide design takes it only when fewer than six digits would be left.
        return cls(inverse, factor is None or not factor.conditioned(1e-6 if len(inverse) <= 500 else 1e-10))

    def around(self, matrix: Matrix, weights: Array) -> Array:
        """B X'WX B."""
        if not self.ill_conditioned:
            return self.inverse @ gram(matrix, weights) @ self.inverse
        total = np.zeros_like(self.inverse)
        for rows in row_slices(matrix.n_rows, matrix.width):
            moved = matrix.take(rows).to_dense() @ self.inverse
            total += (moved.T * weights[rows]) @ moved
            heartbeat()
        return total


def labelled(fit: Fit, covariance: Array) -> pd.DataFrame:
    names = kept_names(fit)
    return pd.DataFrame((covariance + covariance.T) / 2, names, names)


def estfun(fit: Fit) -> pd.DataFrame:
    """Each row's contribution to the score, with a column for each coefficient that is not aliased.

    For a GLM it is w r x / φ, with the working weight w and the working residual r. Where the dispersion is estimated,
    φ is Σ(w r)² / Σw, as in R's sandwich. For `logistf` it includes Firth's adjustment.

    Examples
    --------
    >>> fit = rglm.glm("breaks ~ wool", rglm.datasets.load("warpbreaks"), "poisson")
    >>> estfun(fit).iloc[0].round(3).to_dict()
    {'(Intercept)': -5.037, 'woolB': -0.0}
    """
    scores = Scores.of(fit, "estfun")
    return fit._sample.per_row(scores.dense, fit._sandwich_scales()[1], columns=kept_names(fit))


def bread(fit: Fit) -> pd.DataFrame:
    """The inverse of the mean information: for a GLM, n φ (X'WX)⁻¹ with the φ of `estfun`.

    Examples
    --------
    >>> fit = rglm.glm("breaks ~ wool", rglm.datasets.load("warpbreaks"), "poisson")
    >>> bool(np.allclose(bread(fit), fit.nobs() * fit.vcov()))
    True
    """
    check_fit(fit, "bread")._check_independent_rows("bread")
    n, dispersion = fit._sandwich_scales()
    return labelled(fit, fit._inverse_information() * (n * dispersion))


def sandwich(fit: Fit, *, adjust: bool = False) -> pd.DataFrame:
    """The Huber-White covariance, bread · meat · bread / n, where the meat is the mean square of `estfun`.

    Parameters
    ----------
    fit : fitted model
    adjust : bool
        Multiply by n / (n - k). The result is ``vcovHC(fit, "HC1")`` with it, and "HC0" without.

    Examples
    --------
    >>> fit = rglm.glm("breaks ~ wool", rglm.datasets.load("warpbreaks"), "poisson")
    >>> np.sqrt(np.diag(sandwich(fit))).round(4).tolist()
    [0.0965, 0.1189]
    """
    return labelled(fit, unclustered(fit, Scores.of(fit, "sandwich"), "HC1" if adjust else "HC0"))


def vcovHC(fit: Fit, type: str = "HC3") -> pd.DataFrame:
    """A covariance that holds whatever the variance of each row: (X'WX)⁻¹ X' diag(ω) X (X'WX)⁻¹.

    Parameters
    ----------
    fit : fitted model
    type : {"HC3", "const", "HC", "HC0", "HC1", "HC2", "HC4", "HC4m", "HC5"}
        With the score u = w r and the leverage h of a row, ω is u² for "HC0" (or "HC"), u² n / (n - k) for "HC1", and
        u² / (1 - h)^δ for the later ones: δ is 1 for "HC2", 2 for "HC3", and grows with h for the others. "const" is
        Σu² / (n - k). Models that are no GLMs have no leverages, and take "HC0" and "HC1".

    Examples
    --------
    >>> fit = rglm.glm("breaks ~ wool", rglm.datasets.load("warpbreaks"), "poisson")
    >>> np.sqrt(np.diag(vcovHC(fit))).round(4).tolist()
    [0.1002, 0.1235]
    """
    type = one_of(type, _TYPES, "type")
    return labelled(fit, unclustered(fit, Scores.of(fit, "vcovHC"), "HC0" if type == "HC" else type))


def _exponent(type: str, relative: Array, largest: float) -> Array:
    """δ, from each leverage and the largest, both over the mean leverage."""
    if type == "HC4":
        return np.minimum(4, relative)
    if type == "HC4m":
        return np.minimum(1, relative) + np.minimum(1.5, relative)
    return np.minimum(relative, max(4, 0.7 * largest)) / 2


def _plain_share(chunk: Chunk, scores: Scores, bread: Bread) -> Array:
    matrix, multipliers = scores.factored(chunk)
    return bread.around(matrix, multipliers**2 * chunk.filled(chunk.freq))


def _constant_share(chunk: Chunk, scores: Scores, bread: Bread) -> Array:
    return bread.around(chunk.matrices[0].select(scores.fitted.kept), is_used(chunk) * chunk.filled(chunk.freq))


def _levered_share(
    chunk: Chunk, scores: Scores, bread: Bread, type: str, mean: float, largest: float
) -> tuple[Array, int]:
    """The chunk's share of the covariance, and its number of rows with a leverage of 1."""
    slopes, hat = scores.with_leverages(chunk)
    # A row that is repeated 0 times has the leverage of a new row, which may be anything.
    hat = hat if chunk.freq is None else np.where(chunk.freq > 0, hat, 0.0)
    if full := int(np.count_nonzero(hat == 1)):
        return np.full_like(bread.inverse, np.nan), full
    room = 1 - hat
    if type != "HC2":
        room = room * room if type == "HC3" else room ** _exponent(type, hat / mean, largest / mean)
    weights = slopes * slopes / room
    matrix = chunk.matrices[0].select(scores.fitted.kept)
    return bread.around(matrix, weights if chunk.freq is None else weights * chunk.freq), 0


def require_leverages(fit: Fit, type: str) -> HatMatrix:
    if (hat := fit._hat) is None:
        raise RglmError(f'type="{type}" is defined for GLMs only, and not for {fit._name}. Use type="HC0" or "HC1".')
    return hat


def df_residual(fit: Fit, type: str) -> int:
    if fit.nobs() <= fit.rank:
        raise RglmError(f'type="{type}" divides by n - k, and the model has as many coefficients as observations.')
    return fit.nobs() - fit.rank


def small_sample_factor(fit: Fit, adjust: bool) -> float:
    """n / (n - k), for an ``adjust=`` option."""
    if adjust and fit.nobs() <= fit.rank:
        raise RglmError("adjust=True divides by n - k, and the model has as many coefficients as observations.")
    return fit.nobs() / (fit.nobs() - fit.rank) if adjust else 1.0


def unclustered(fit: Fit, scores: Scores, type: str) -> Array:
    """The covariance of `vcovHC`, as an array."""
    rows, bread, n = fit._sample.rows, Bread.of(fit), fit.nobs()
    if not fit.rank:
        return bread.inverse
    if type in ("HC0", "HC1"):
        return rows.total(_plain_share, scores, bread) * (1 if type == "HC0" else n / df_residual(fit, type))
    require_leverages(fit, type)
    if type == "const":
        variance = rows.total(scores.dispersion_sums)[0] / df_residual(fit, type)
        return rows.total(_constant_share, scores, bread) * variance
    largest = max(rows.collect(scores.largest_leverage)) if type == "HC5" else 1.0
    covariance, full = rows.total(_levered_share, scores, bread, type, fit.rank / n, largest)
    if full:
        first = f"; the first is at index {hatvalues(fit).idxmax()}" if fit._sample.in_memory else ""
        warn(
            f"{type} is undefined, and NaN, because {full} row(s) have a leverage of 1{first}. "
            'Drop such rows with the terms that fit them alone, or use type="HC1".'
        )
    return covariance
