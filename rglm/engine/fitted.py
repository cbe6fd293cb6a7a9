"""What a fitted model says about any rows: means, residuals, densities and scores. Small, and holds no rows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.likelihoods import GlmLikelihood, Likelihood, RowTerms
from rglm.engine.matrix import Matrix
from rglm.engine.passes import matvec
from rglm.engine.rows import Chunk
from rglm.errors import RglmError
from rglm.families import Binomial, Family, Gamma
from rglm.families.distributions import BinomialResponse, CountResponse, Distribution, response_distribution


class Prediction(NamedTuple):
    """A quantity for each row, with its derivatives in each linear predictor and in each estimated log θ."""

    value: Array
    slopes: list[Array]
    theta_slopes: list[Array]


@dataclass(eq=False)
class Fitted(ABC):
    """``coefficients`` belong to the columns that the mask ``kept`` marks, over all linear predictors.

    The chunks given to the methods hold every column, the aliased ones too. Per-row results are those of one
    observation, whatever its frequency. The defaults are those of a model that has only a likelihood.
    """

    coefficients: Array
    kept: Array

    # The predictions that are one number a row, and the residuals with the default first.
    prediction_types: ClassVar[tuple[str, ...]] = ("link",)
    residual_types: ClassVar[tuple[str, ...]] = ()

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The levels of a response that has no mean. `predict` takes the number of one, and gives its probability."""
        return ()

    @property
    def support(self) -> Literal["counts", "trials", "amounts", "levels"] | None:
        """What `distribution` is over, or None if there is none."""
        return None

    @property
    def is_continuous(self) -> bool:
        """Whether `log_density` is of a density, and not of a probability."""
        return self.support == "amounts"

    def spread(self, values: Array, fill: float = 0.0) -> Array:
        """A vector over the kept columns as one over all columns."""
        whole = np.full(len(self.kept), fill)
        whole[self.kept] = values
        return whole

    def etas(
        self, matrices: Sequence[Matrix], offsets: Sequence[Array | None], coefficients: Array | None = None
    ) -> list[Array]:
        whole, etas, start = self.spread(self.coefficients if coefficients is None else coefficients), [], 0
        for matrix, offset in zip(matrices, offsets, strict=True):
            etas.append(matvec(matrix, whole[start : start + matrix.width], offset))
            start += matrix.width
        return etas

    def mean(self, chunk: Chunk) -> Array:
        return self.predict(self.etas(chunk.matrices, chunk.offsets), "response").value

    def log_likelihood(self, chunk: Chunk, dispersion: float = 1.0) -> float:
        total = 0.0
        for piece in chunk.pieces():
            terms = self.log_density(piece, dispersion)
            total += float(terms.sum() if piece.freq is None else terms[piece.freq > 0] @ piece.freq[piece.freq > 0])
        return total

    def predict(self, etas: Sequence[Array], type: str | int) -> Prediction:
        if type != "link":
            raise RglmError('This model defines a likelihood but no mean. predict(type="link") gives its predictor.')
        return Prediction(etas[0], [np.full(len(eta), float(k == 0)) for k, eta in enumerate(etas)], [])

    def interval_scale(self, type: str | int) -> Literal["identity", "log", "logit"]:
        """The scale on which the interval of a prediction is symmetric."""
        return "identity"

    def residuals(self, chunk: Chunk, type: str) -> Array:
        raise RglmError("This model defines a likelihood but no residuals. estfun() gives each row's score.")

    def distribution(self, chunk: Chunk, dispersion: float) -> Distribution | None:
        """That of each row's response."""
        return None

    def undefined(self, chunk: Chunk) -> Array:
        """The rows that have no distribution."""
        return np.zeros(chunk.n_rows, dtype=bool)

    def weights_shape_density(self, chunk: Chunk) -> bool:
        """Whether the prior weights are trials or precisions, and not factors of the log-density."""
        return False

    def informing_rows(self, chunk: Chunk) -> list[Array]:
        """For each linear predictor, the rows whose likelihood depends on it."""
        return [chunk.filled(chunk.weights) > 0] * len(chunk.matrices)

    @abstractmethod
    def log_density(self, chunk: Chunk, dispersion: float = 1.0) -> Array:
        """Each row's share of the log-likelihood, prior weight included."""

    @abstractmethod
    def scores(self, chunk: Chunk) -> list[Array]:
        """The derivative of that share in each linear predictor, at a dispersion of 1."""


@dataclass(eq=False)
class FittedLikelihood(Fitted):
    likelihood: Likelihood

    def _terms(self, chunk: Chunk) -> RowTerms:
        with np.errstate(all="ignore"):
            return self.likelihood.terms(self.etas(chunk.matrices, chunk.offsets), replace(chunk, freq=None))

    def log_density(self, chunk: Chunk, dispersion: float = 1.0) -> Array:
        return self._terms(chunk).value

    def scores(self, chunk: Chunk) -> list[Array]:
        return self._terms(chunk).score


@dataclass(eq=False)
class FittedGlm(Fitted):
    """``previous`` is where the last step began (None: at the starting means). R's working weights belong there."""

    family: Family
    previous: Array | None

    prediction_types = ("response", "link")
    residual_types = ("deviance", "pearson")

    @property
    def support(self) -> Literal["counts", "trials", "amounts"] | None:
        example = response_distribution(self.family, np.full(1, 0.5), np.ones(1), 1.0)
        if isinstance(example, (CountResponse, BinomialResponse)):
            return "counts" if isinstance(example, CountResponse) else "trials"
        return None if example is None else "amounts"

    @property
    def is_continuous(self) -> bool:
        return self.family.counts_dispersion or isinstance(self.family, Gamma)

    @property
    def estimates_dispersion(self) -> bool:
        return self.family.dispersion is None

    def eta(self, chunk: Chunk) -> Array:
        return self.etas(chunk.matrices, chunk.offsets)[0]

    def mean(self, chunk: Chunk) -> Array:
        with np.errstate(all="ignore"):
            return self.family.linkinv(self.eta(chunk))

    def predict(self, etas: Sequence[Array], type: str | int) -> Prediction:
        (eta,) = etas
        if type == "link":
            return Prediction(eta, [np.ones_like(eta)], [])
        with np.errstate(all="ignore"):
            return Prediction(self.family.linkinv(eta), [self.family.mu_eta(eta)], [])

    def working_weights(self, chunk: Chunk) -> Array:
        family, prior = self.family, chunk.filled(chunk.prior)
        with np.errstate(all="ignore"):
            if self.previous is None:
                eta = GlmLikelihood(family).starting_eta(chunk)
            else:
                (eta,) = self.etas(chunk.matrices, chunk.offsets, self.previous)
            return np.where(prior > 0, prior * family.mu_eta(eta) ** 2 / family.variance(family.linkinv(eta)), 0.0)

    def residuals(self, chunk: Chunk, type: str) -> Array:
        family, eta, prior = self.family, self.eta(chunk), chunk.filled(chunk.prior)
        with np.errstate(all="ignore"):
            mu = family.linkinv(eta)
            gap = chunk.y - mu
            if type in ("response", "working"):
                return gap if type == "response" else gap / family.mu_eta(eta)
            if type == "pearson":
                return np.where(prior > 0, gap * np.sqrt(prior / family.variance(mu)), 0.0)
            size = np.sqrt(np.maximum(family.dev_resids(chunk.y, mu, prior), 0))
            return np.where(prior > 0, np.where(gap > 0, size, -size), 0.0)

    def log_density(self, chunk: Chunk, dispersion: float = 1.0) -> Array:
        prior, mu = chunk.filled(chunk.prior), self.mean(chunk)
        with np.errstate(all="ignore"):
            terms = self.family.log_density(chunk.y, mu, prior, chunk.filled(chunk.start_trials), dispersion)
        return np.where(prior > 0, terms, 0.0)

    def scores(self, chunk: Chunk, weights: Array | None = None) -> list[Array]:
        """``weights`` are the working weights, if they are at hand."""
        weights = self.working_weights(chunk) if weights is None else weights
        return [np.where(weights > 0, self.residuals(chunk, "working"), 0.0) * weights]

    def _has_possible_mean(self, mean: Array) -> Array:
        """A row of weight 0 may not."""
        return (mean >= self.family.mean_range[0]) & (mean <= self.family.mean_range[1])

    def distribution(self, chunk: Chunk, dispersion: float) -> Distribution | None:
        prior, mean = chunk.filled(chunk.prior), self.mean(chunk)
        mean = np.where(self._has_possible_mean(mean), mean, 0.5)
        return response_distribution(self.family, mean, np.where(prior > 0, prior, 1.0), dispersion)

    def undefined(self, chunk: Chunk) -> Array:
        """A weight of 0 means no trials or an infinite variance, but leaves a count alone."""
        unweighted = chunk.filled(chunk.prior) == 0
        return (
            ~self._has_possible_mean(self.mean(chunk)) if self.support == "counts" and unweighted.any() else unweighted
        )

    def weights_shape_density(self, chunk: Chunk) -> bool:
        is_grouped = chunk.trials is not None or not np.isin(chunk.y, (0, 1)).all()
        return self.is_continuous or (isinstance(self.family, Binomial) and is_grouped)

    def dispersion_divisor(self, chunk: Chunk) -> float:
        prior = chunk.filled(chunk.prior)
        return float((self.family.dispersion_weights(prior) * (prior > 0)) @ chunk.filled(chunk.freq))
