"""What the Laplace approximation needs of the rows beyond `Likelihood.terms`, and the likelihoods of lme4."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.counts.likelihoods import CountLikelihood
from rglm.engine.likelihoods import GlmLikelihood, Likelihood, RowTerms
from rglm.engine.rows import Chunk
from rglm.families import Family, Poisson
from rglm.families.densities import log_factorial, log_rising, log_rising_slopes
from rglm.families.links import EPSILON

# A value for each row, for each pair (k, l) of linear predictors with k <= l. A pair that is left out has none.
Pairs: TypeAlias = Mapping[tuple[int, int], Array]


class NegativeBinomialLikelihood(Likelihood):
    """The whole log-likelihood of counts with a log link. The second predictor is log θ, and must be a constant."""

    def __init__(self) -> None:
        self._kernel = CountLikelihood("count", theta=None)
        self._table: tuple[Array, Array, Array] | None = None

    def terms(self, etas: Sequence[Array], chunk: Chunk) -> RowTerms:
        if self._table is None or self._table[0] is not chunk.y:
            self._table = chunk.y, *np.unique(chunk.y, return_inverse=True)
        _, counts, positions = self._table
        theta = math.exp(min(max(etas[1][0], -100), 100))
        rising = log_rising(counts, theta) - log_factorial(counts), *log_rising_slopes(counts, theta)
        value, slope, bend = (chunk.filled(chunk.weights) * part[positions] for part in rising)
        terms = self._kernel.terms(etas, chunk)
        information = {**terms.information, (1, 1): terms.information[1, 1] - bend}
        return RowTerms(terms.value + value, [terms.score[0], terms.score[1] + slope], information)


class ObservedRows:
    """The rows' terms, with the observed information in the log-determinant."""

    def __init__(self, chunk: Chunk, likelihood: Likelihood) -> None:
        self.chunk, self.likelihood = chunk, likelihood

    def terms(self, etas: Sequence[Array]) -> RowTerms:
        return self.likelihood.terms(etas, self.chunk)

    def weights(self, etas: Sequence[Array], terms: RowTerms) -> Pairs:
        """The information that goes into the log-determinant."""
        return terms.information

    def weight_slopes(self, etas: Sequence[Array], terms: RowTerms, weights: Pairs, variances: Pairs) -> list[Array]:
        """For each predictor, the derivative of the trace of each row's ``variances`` times its ``weights``."""
        slopes = [np.zeros(self.chunk.n_rows) for _ in etas]
        # Third derivatives are symmetric, so only the predictors with random effects have to be moved.
        for moved in sorted({k for pair in variances for k in pair}):
            step = self._step(etas[moved], weights.get((moved, moved), 0.0))
            above, below = (
                self.terms([eta + change if k == moved else eta for k, eta in enumerate(etas)]).information
                for change in (step, -step)
            )
            for pair in above:
                third = (above[pair] - below[pair]) / (2 * step)
                for k, m in {pair, pair[::-1]}:
                    variance = variances.get((min(k, moved), max(k, moved)))
                    if variance is not None:
                        slopes[m] += variance * third
        return slopes

    def _step(self, eta: Array, information: Array | float) -> Array:
        """Small on the scale of the row's own curvature, which near the edge of a link is the distance to it."""
        unit = max(1.0, float(np.abs(eta).mean()))
        own = np.abs(information) if self.chunk.weights is None else np.abs(information) / (self.chunk.weights + 1e-300)
        return 5e-5 / np.sqrt(np.maximum(own, unit**-2))

    def total(self, value: float) -> tuple[float, float]:
        """The conditional log-likelihood as a function of the sum of the rows' values, and its derivative."""
        return value, 1.0

    def sigma(self, etas: Sequence[Array], penalty: float) -> float:
        """The residual scale, given the squared length of the spherical modes."""
        return 1.0


class ExpectedNegativeBinomialRows(ObservedRows):
    def weights(self, etas: Sequence[Array], terms: RowTerms) -> Pairs:
        return {(0, 0): self.chunk.filled(self.chunk.weights) / (np.exp(-etas[0]) + np.exp(-etas[1]))}

    def weight_slopes(self, etas: Sequence[Array], terms: RowTerms, weights: Pairs, variances: Pairs) -> list[Array]:
        leverage, share = variances[0, 0] * weights[0, 0], 1 / (1 + np.exp(etas[0] - etas[1]))
        return [leverage * share, leverage * (1 - share)]


class ExpectedGlmRows(ObservedRows):
    """A GLM's rows, with the expected information in the log-determinant."""

    def __init__(self, chunk: Chunk, family: Family) -> None:
        super().__init__(chunk, GlmLikelihood(family, observed=True))
        self.family = family

    def weights(self, etas: Sequence[Array], terms: RowTerms) -> Pairs:
        if self.family.canonical:
            return terms.information
        return {(0, 0): self._weighed(self.family.mu_eta(etas[0]) ** 2 / self._variance(etas[0]))}

    def weight_slopes(self, etas: Sequence[Array], terms: RowTerms, weights: Pairs, variances: Pairs) -> list[Array]:
        family, (eta,) = self.family, etas
        mu, slope = family.linkinv(eta), family.mu_eta(eta)
        growth = 2 * family.link.curvature(eta) - slope * family.variance_slope(mu) / family.variance(mu)
        weight = weights[0, 0]
        return [np.where((weight > 0) & (slope != EPSILON), variances[0, 0] * weight * growth, 0.0)]

    def _variance(self, eta: Array) -> Array:
        return self.family.variance(self.family.linkinv(eta))

    def _weighed(self, values: Array) -> Array:
        weights = self.chunk.weights
        return values if weights is None else np.where(weights > 0, weights * values, 0.0)


class SquareRootRows(ExpectedGlmRows):
    """Poisson counts whose mean is the square of the predictor. As in lme4, that of a zero may pass below 0.

    Its log-likelihood is smooth and concave there, so the modes stay unique and meet no edge.
    """

    def terms(self, etas: Sequence[Array]) -> RowTerms:
        signs = np.where((self.chunk.y == 0) & (etas[0] < 0), -1.0, 1.0)
        terms = super().terms([signs * etas[0]])
        return RowTerms(terms.value, [signs * terms.score[0]], terms.information)


class ScaledGlmRows(ExpectedGlmRows):
    """A family with a scale, as lme4 treats it.

    The modes and the log-determinant are those of a dispersion of 1. The conditional log-likelihood is that of
    ``glm``, at the mean deviance, less 1 for the dispersion.
    """

    def __init__(self, chunk: Chunk, family: Family) -> None:
        super().__init__(chunk, family)
        self._used = chunk if chunk.weights is None else chunk.take(np.flatnonzero(chunk.weights > 0))
        prior, freq = self._used.filled(self._used.prior), self._used.filled(self._used.freq)
        self._divisor = float(freq @ family.dispersion_weights(prior))
        # The density at a mean equal to the response is a function of the dispersion, plus a constant of each row.
        # So one typical response stands for all, with a pair of weights for each that occurs.
        self._priors, positions = np.unique(prior, return_inverse=True)
        self._repeats = np.bincount(positions, freq)
        y = self._used.y
        self._constant = float(freq @ family.log_density(y, y, prior, np.ones_like(y), 1.0)) - self._saturated(1.0)

    def _saturated(self, dispersion: float) -> float:
        ones = np.ones_like(self._priors)
        return float(self._repeats @ self.family.log_density(ones, ones, self._priors, ones, dispersion))

    def _profiled(self, deviance: float) -> float:
        return self._constant + self._saturated(deviance / self._divisor) - self._divisor / 2 - 1

    def total(self, value: float) -> tuple[float, float]:
        deviance = -2 * value
        if not deviance > 0:
            return math.nan, math.nan
        near, far = (
            self._profiled(deviance * math.exp(h)) - self._profiled(deviance / math.exp(h)) for h in (0.01, 0.02)
        )
        return self._profiled(deviance), (8 * near - far) / 0.12 / value

    def sigma(self, etas: Sequence[Array], penalty: float) -> float:
        pearson = self._weighed((self.chunk.y - self.family.linkinv(etas[0])) ** 2 / self._variance(etas[0])).sum()
        return math.sqrt((pearson + penalty) / self.chunk.counts()[0])


def laplace_rows(chunk: Chunk, likelihood: Any, expected: bool) -> ObservedRows:
    if not expected:
        observed = GlmLikelihood(likelihood.family, observed=True) if type(likelihood) is GlmLikelihood else likelihood
        return ObservedRows(chunk, observed)
    if isinstance(likelihood, NegativeBinomialLikelihood):
        return ExpectedNegativeBinomialRows(chunk, likelihood)
    if isinstance(likelihood.family, Poisson) and likelihood.family.link == "sqrt":
        return SquareRootRows(chunk, likelihood.family)
    return (ScaledGlmRows if likelihood.family.counts_dispersion else ExpectedGlmRows)(chunk, likelihood.family)
