"""A model as a per-row function of its linear predictors, and that function for a GLM."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from rglm.engine import native
from rglm.engine.blocks import Array
from rglm.engine.rows import Chunk
from rglm.families import Family
from rglm.families.links import EPSILON
from rglm.families.standard import describe_family


class RowTerms(NamedTuple):
    """Each row's objective, with its derivatives in the linear predictors.

    ``score[k]`` is the first derivative in predictor k, and ``information[k, l]``, for k <= l, minus the second. A
    pair that is left out has none.
    """

    value: Array
    score: list[Array]
    information: Mapping[tuple[int, int], Array]

    def weighted(self, weights: Array | None) -> RowTerms:
        """A row of weight zero adds nothing, whatever it holds."""
        if weights is None:
            return self

        def weigh(values: Array) -> Array:
            return np.where(weights > 0, weights * values, 0.0)

        information = {pair: weigh(values) for pair, values in self.information.items()}
        return RowTerms(weigh(self.value), [weigh(values) for values in self.score], information)


class Review(NamedTuple):
    """What R's summary and warnings need from the last two iterates of a GLM."""

    pearson: float  # the last step's weights times the squared final working residuals
    drift: float  # the largest change of a linear predictor in that step
    lowest_mean: float
    highest_mean: float

    def merge(self, other: Review) -> Review:
        return Review(
            self.pearson + other.pearson,
            max(self.drift, other.drift),
            min(self.lowest_mean, other.lowest_mean),
            max(self.highest_mean, other.highest_mean),
        )


@lru_cache(maxsize=64)
def _row_function(**description: Any) -> Any:
    return native.extension.row_function(**description)


class Likelihood(ABC):
    """An objective to maximise, row by row."""

    @abstractmethod
    def terms(self, etas: Sequence[Array], chunk: Chunk) -> RowTerms:
        """The weighted terms of these rows. The value is NaN where the predictors are impossible."""

    def describe(self) -> dict[str, Any] | None:
        """The arguments of the native ``row_function``, or None if only NumPy can evaluate this likelihood."""
        return None

    def own_native_pass(self, chunk: Chunk, coefficients: Any, order: int) -> tuple[float, Any, Any] | None:
        """The value, score and information in raw columns, from a likelihood that lays out the native pass itself."""
        return None

    @cached_property
    def compiled(self) -> Any:
        description = self.describe()
        return None if description is None else _row_function(**description)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "compiled"}


class Given(Likelihood):
    """Takes the score from the response and the information from the weights: the pass then gives X'y and X'WX."""

    def describe(self) -> dict[str, Any]:
        return {"rule": "given"}

    def terms(self, etas: Sequence[Array], chunk: Chunk) -> RowTerms:
        return RowTerms(np.zeros(0), [chunk.y], {(0, 0): chunk.filled(chunk.weights)})


class GlmLikelihood(Likelihood):
    """Minus half the deviance, with the expected information or the observed."""

    def __init__(self, family: Family, *, observed: bool = False) -> None:
        self.family = family
        self.observed = observed and not family.canonical

    def describe(self) -> dict[str, Any] | None:
        description = describe_family(self.family)
        return description and {"rule": "glm", "observed": self.observed, **description}

    def starting_eta(self, chunk: Chunk) -> Array:
        return self.family.linkfun(self.family.initialize(chunk.y, chunk.filled(chunk.start_trials)))

    def terms(self, etas: Sequence[Array], chunk: Chunk, quadratic: Array | None = None) -> RowTerms:
        """With ``quadratic``, x'Vx for each row, the score is adjusted to remove the first-order bias.

        The adjustment is h μ''/(2μ') for leverage h. The information then holds h fixed.
        """
        family, link, (eta,), y = self.family, self.family.link, etas, chunk.y
        mu, slope = link.linkinv(eta), link.mu_eta(eta)
        variance = family.variance(mu)
        valid = np.logical_and(link.valideta(eta), family.validmu(mu)) & (variance > 0)
        value = np.where(valid, -0.5 * family.dev_resids(y, mu, np.ones_like(mu)), np.nan)
        gain = slope / variance
        score = gain * (y - mu)
        information = expected = gain * slope
        if self.observed:
            information = expected - score * (link.curvature(eta) - gain * family.variance_slope(mu))
        if quadratic is not None:
            # A slope held at its floor gives a far-out row a leverage that it does not have.
            quadratic = np.where(slope == EPSILON, 0.0, quadratic)
            score = score + 0.5 * expected * quadratic * link.curvature(eta)
            information = information - 0.5 * expected * quadratic * link.curvature_slope(eta)
        return RowTerms(value, [score], {(0, 0): information}).weighted(chunk.weights)

    def regression_terms(self, eta: Array, chunk: Chunk) -> RowTerms:
        """`terms`, with the score made W z for the working response z, so that a step gives whole coefficients."""
        terms, offset = self.terms([eta], chunk), chunk.offsets[0]
        weight = terms.information[0, 0]
        explained = np.where(weight != 0, weight * (eta if offset is None else eta - offset), 0.0)
        return terms._replace(score=[terms.score[0] + explained])

    def review(self, eta: Array, previous: Array, chunk: Chunk) -> Review:
        family, weights = self.family, chunk.filled(chunk.weights)
        used, mu = weights > 0, family.linkinv(eta)
        scaled = family.mu_eta(previous) / family.mu_eta(eta) * (chunk.y - mu)
        return Review(
            float(np.sum(weights * scaled**2 / family.variance(family.linkinv(previous)), where=used)),
            float(np.max(np.abs(eta - previous), where=used, initial=0.0)),
            float(np.min(mu, where=used, initial=np.inf)),
            float(np.max(mu, where=used, initial=-np.inf)),
        )
