"""The distribution of a response given its mean: tail probabilities and random draws."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from rglm.families.base import Family
from rglm.families.densities import count_log_density, log_factorial, log_rising
from rglm.families.links import Array
from rglm.families.standard import (
    Binomial,
    Gamma,
    Gaussian,
    InverseGaussian,
    NegativeBinomial,
    Poisson,
    Tweedie,
    has_variance_of,
)

Generator = Any  # numpy.random is loaded on first use


class Tails(NamedTuple):
    """P(Y < y), P(Y = y) and P(Y > y). Each is computed by itself, so that a small one keeps its digits."""

    below: Array
    at: Array | float
    above: Array


class Distribution(Protocol):
    """One distribution for each row."""

    def tails(self, y: Array) -> Tails: ...

    def draw(self, generator: Generator) -> Array: ...


@runtime_checkable
class CountDistribution(Protocol):
    def log_probabilities(self, largest: int) -> Iterator[Array]:
        """log P(Y = k) for k from 0 to ``largest``."""


@dataclass(eq=False)
class NormalResponse:
    mean: Array
    dispersion: Array

    def tails(self, y: Array) -> Tails:
        from scipy.special import ndtr

        z = (y - self.mean) / np.sqrt(self.dispersion)
        return Tails(ndtr(z), 0.0, ndtr(-z))

    def draw(self, generator: Generator) -> Array:
        return generator.normal(self.mean, np.sqrt(self.dispersion))


@dataclass(eq=False)
class GammaResponse:
    mean: Array
    dispersion: Array

    def tails(self, y: Array) -> Tails:
        from scipy.special import gammainc, gammaincc

        shape = 1 / self.dispersion
        return Tails(gammainc(shape, shape * y / self.mean), 0.0, gammaincc(shape, shape * y / self.mean))

    def draw(self, generator: Generator) -> Array:
        return generator.gamma(1 / self.dispersion, self.mean * self.dispersion)


@dataclass(eq=False)
class InverseGaussianResponse:
    mean: Array
    dispersion: Array

    def tails(self, y: Array) -> Tails:
        from scipy.stats import invgauss

        shape, scaled = self.mean * self.dispersion, y * self.dispersion
        return Tails(invgauss.cdf(scaled, shape), 0.0, invgauss.sf(scaled, shape))

    def draw(self, generator: Generator) -> Array:
        return generator.wald(self.mean, 1 / self.dispersion)


@dataclass(eq=False)
class BinomialResponse:
    """The proportion of successes."""

    mean: Array
    trials: Array

    def tails(self, y: Array) -> Tails:
        from scipy.stats import binom

        successes, given = np.rint(y * self.trials), (np.rint(self.trials), self.mean)
        return Tails(binom.cdf(successes - 1, *given), binom.pmf(successes, *given), binom.sf(successes, *given))

    def draw(self, generator: Generator) -> Array:
        trials = np.rint(self.trials)
        return generator.binomial(trials.astype(np.int64), self.mean) / trials


@dataclass(eq=False)
class CountResponse:
    """Negative binomial, or Poisson for an infinite ``theta``."""

    mean: Array
    theta: Any = math.inf

    @property
    def is_poisson(self) -> bool:
        return math.isinf(self.theta)

    def log_density(self, y: Array) -> Array:
        return count_log_density(y, self.mean, self.theta)

    def tails(self, y: Array) -> Tails:
        from scipy.special import betainc, betaincc, gammainc, gammaincc

        y, mean, theta = np.rint(y), self.mean, self.theta
        if self.is_poisson:
            below, above = gammaincc(np.maximum(y, 1), mean), gammainc(y + 1, mean)
        else:
            share = mean / (mean + theta)
            below, above = betaincc(np.maximum(y, 1), theta, share), betainc(y + 1, theta, share)
        return Tails(np.where(y > 0, below, 0.0), np.exp(self.log_density(y)), above)

    def log_probabilities(self, largest: int) -> Iterator[Array]:
        mean, theta, counts = self.mean.clip(1e-300), self.theta, np.arange(largest + 1.0)
        growth = 0.0 if self.is_poisson else np.log1p(mean / theta)
        zero, per_count = -mean if self.is_poisson else -theta * growth, np.log(mean) - growth
        constants = (0 if self.is_poisson else log_rising(counts, theta)) - log_factorial(counts)
        return (zero + count * per_count + constant for count, constant in zip(counts, constants, strict=True))

    def draw(self, generator: Generator, exposure: Array | float = 1.0) -> Array:
        if self.is_poisson:
            return generator.poisson(self.mean * exposure)
        return generator.poisson(generator.gamma(self.theta * exposure, self.mean / self.theta))

    def draw_positive(self, generator: Generator) -> Array:
        """A draw given that it is above 0, exact however rare that is.

        The count is a Poisson process on (0, 1) with jumps of 1, or of a logarithmic size for a negative binomial.
        Draw the time of the first jump given that there is one, and then the rest of the process.
        """
        mean, theta = np.maximum(self.mean, 1e-300), self.theta
        rate = mean if self.is_poisson else theta * np.log1p(mean / theta)
        first = -np.log1p(generator.random(len(mean)) * np.expm1(-rate)) / rate
        jump = 1 if self.is_poisson else generator.logseries(np.clip(mean / (mean + theta), 1e-300, 1 - 1e-16))
        return jump + self.draw(generator, np.maximum(1 - first, 0))


@dataclass(eq=False)
class ZeroModifiedResponse:
    """Counts with their own probability of 0, as a hurdle or an inflation makes them."""

    counts: CountResponse
    log_zero: Array

    def tails(self, y: Array) -> Tails:
        own, at_zero, zero = self.counts.tails(y), self.counts.tails(np.zeros_like(y)), np.exp(self.log_zero)
        scale = -np.expm1(self.log_zero) / at_zero.above
        # P(0 < Y < y), from whichever tail leaves more digits.
        between = np.where(at_zero.at < 0.5, own.below - at_zero.at, at_zero.above - own.above - own.at)
        below = np.where(y > 0, zero + scale * np.maximum(between, 0), 0.0)
        return Tails(below, np.where(y > 0, scale * own.at, zero), scale * own.above)

    def log_probabilities(self, largest: int) -> Iterator[Array]:
        own = self.counts.log_probabilities(largest)
        scale = np.log(-np.expm1(self.log_zero)) - np.log(-np.expm1(next(own)))
        yield self.log_zero
        yield from (values + scale for values in own)

    def draw(self, generator: Generator) -> Array:
        is_zero = generator.random(len(self.log_zero)) < np.exp(self.log_zero)
        return np.where(is_zero, 0, self.counts.draw_positive(generator))


@dataclass(eq=False)
class CompoundPoissonResponse:
    """Tweedie with a power between 1 and 2: a Poisson number of gamma amounts."""

    mean: Array
    dispersion: Array
    power: float

    def _parameters(self) -> tuple[Array, float, Array]:
        """The Poisson mean, and the shape and scale of one amount."""
        rate = self.mean ** (2 - self.power) / (self.dispersion * (2 - self.power))
        shape = (2 - self.power) / (self.power - 1)
        return rate, shape, self.mean / (rate * shape)

    def tails(self, y: Array) -> Tails:
        from scipy.special import gammainc, gammaincc

        rate, shape, scale = self._parameters()
        # The terms that matter lie between the expected number of amounts and the number that would sum to y.
        low, high = np.minimum(rate, rate * y / self.mean), rate * np.maximum(y / self.mean, 1) ** (2 - self.power)
        count = np.maximum(np.floor(np.maximum(low - 9 * np.sqrt(low), rate - 40 * np.sqrt(rate))), 1)
        last, below, above = high + 9 * np.sqrt(high) + 20, np.where(y > 0, np.exp(-rate), 0.0), np.zeros(len(y))
        while (rows := np.flatnonzero(count <= last)).size:
            chance = np.exp(count_log_density(count[rows], rate[rows]))
            below[rows] += chance * gammainc(count[rows] * shape, y[rows] / scale[rows])
            above[rows] += chance * gammaincc(count[rows] * shape, y[rows] / scale[rows])
            count += 1
        return Tails(below, np.where(y > 0, 0.0, np.exp(-rate)), above)

    def draw(self, generator: Generator) -> Array:
        rate, shape, scale = self._parameters()
        return generator.gamma(generator.poisson(rate) * shape, scale)


def response_distribution(family: Family, mean: Array, weights: Array, dispersion: float) -> Distribution | None:
    """The distribution with a family's mean and variance; None for a quasi family, or one that has no closed form.

    The prior weights must be above 0. They divide the dispersion, are a binomial's trials, and leave counts alone.
    """
    kinds = Binomial, Gamma, Gaussian, InverseGaussian, NegativeBinomial, Poisson, Tweedie
    if not any(has_variance_of(family, kind) for kind in kinds):
        return None
    if isinstance(family, NegativeBinomial):
        return CountResponse(mean, family.theta)
    if isinstance(family, (Binomial, Poisson)):
        if family.dispersion != 1:
            return None
        return BinomialResponse(mean, weights) if isinstance(family, Binomial) else CountResponse(mean)
    power = family.var_power if isinstance(family, Tweedie) else math.nan
    if isinstance(family, Gaussian) or power == 0:
        return NormalResponse(mean, dispersion / weights)
    if isinstance(family, Gamma) or power == 2:
        return GammaResponse(mean, dispersion / weights)
    if isinstance(family, InverseGaussian) or power == 3:
        return InverseGaussianResponse(mean, dispersion / weights)
    return CompoundPoissonResponse(mean, dispersion / weights, power) if 1 < power < 2 else None
