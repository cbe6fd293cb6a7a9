"""The distributions of a response that only glmmTMB's models have."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.mixed.families.densities import counts
from rglm.families.distributions import CountResponse, Distribution, Generator, Tails


class VaryingCountResponse(CountResponse):
    """Negative binomial, with a θ for each row."""

    is_poisson = False

    def log_density(self, y: Array) -> Array:
        with np.errstate(all="ignore"):
            return counts(y, np.log(self.mean), np.log(self.theta)).value

    def log_probabilities(self, largest: int) -> Iterator[Array]:
        mean, theta = self.mean.clip(1e-300), self.theta
        growth = np.log1p(mean / theta)
        values, per_count = -theta * growth, np.log(mean) - growth
        for count in range(largest + 1):
            yield values
            values = values + per_count + np.log1p(count / theta) - np.log1p(count)


@dataclass(eq=False)
class BetaResponse:
    mean: Array
    precision: Array

    def _shapes(self) -> tuple[Array, Array]:
        return self.mean * self.precision, (1 - self.mean) * self.precision

    def tails(self, y: Array) -> Tails:
        from scipy.special import betainc, betaincc

        return Tails(betainc(*self._shapes(), y), 0.0, betaincc(*self._shapes(), y))

    def draw(self, generator: Generator) -> Array:
        # A draw that rounds to 0 or 1 could not be fitted again.
        return generator.beta(*self._shapes()).clip(1e-300, 1 - 2.0**-53)


@dataclass(eq=False)
class InflatedResponse:
    """0 with the probability ``chance``, and otherwise a draw from another distribution."""

    other: Distribution
    chance: Array

    def tails(self, y: Array) -> Tails:
        sides = zip(self.other.tails(y), (y > 0, y == 0, y < 0), strict=True)
        return Tails(*((1 - self.chance) * own + self.chance * has_zero for own, has_zero in sides))

    def draw(self, generator: Generator) -> Array:
        return np.where(generator.random(len(self.chance)) < self.chance, 0, self.other.draw(generator))
