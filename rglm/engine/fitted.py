"""What a fitted model says about any rows: means, residuals, densities and scores. Small, and holds no rows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.likelihoods import GlmLikelihood
from rglm.engine.matrix import Matrix
from rglm.engine.passes import matvec
from rglm.engine.rows import Chunk
from rglm.families import Family


class Prediction(NamedTuple):
    """A quantity for each row, with its derivatives in each linear predictor and in each estimated log θ."""

    value: Array
    slopes: list[Array]
    theta_slopes: list[Array]


@dataclass(eq=False)
class Fitted(ABC):
    """``coefficients`` belong to the columns that the mask ``kept`` marks, over all linear predictors.

    The chunks given to the methods hold every column, the aliased ones too. Per-row results are those of one
    observation, whatever its frequency.
    """

    coefficients: Array
    kept: Array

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

    @abstractmethod
    def predict(self, etas: Sequence[Array], type: str) -> Prediction: ...

    @abstractmethod
    def residuals(self, chunk: Chunk, type: str) -> Array: ...

    @abstractmethod
    def log_density(self, chunk: Chunk, dispersion: float = 1.0) -> Array:
        """Each row's share of the log-likelihood, prior weight included."""

    @abstractmethod
    def scores(self, chunk: Chunk) -> list[Array]:
        """The derivative of that share in each linear predictor, at a dispersion of 1."""


@dataclass(eq=False)
class FittedGlm(Fitted):
    """``previous`` is where the last step began (None: at the starting means). R's working weights belong there."""

    family: Family
    previous: Array | None

    def eta(self, chunk: Chunk) -> Array:
        return self.etas(chunk.matrices, chunk.offsets)[0]

    def mean(self, chunk: Chunk) -> Array:
        with np.errstate(all="ignore"):
            return self.family.linkinv(self.eta(chunk))

    def predict(self, etas: Sequence[Array], type: str) -> Prediction:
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

    def scores(self, chunk: Chunk) -> list[Array]:
        weights = self.working_weights(chunk)
        return [np.where(weights > 0, self.residuals(chunk, "working"), 0.0) * weights]

    def dispersion_divisor(self, chunk: Chunk) -> float:
        prior = chunk.filled(chunk.prior)
        return float((self.family.dispersion_weights(prior) * (prior > 0)) @ chunk.filled(chunk.freq))
