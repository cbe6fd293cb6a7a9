"""What a fitted model of a response with levels says about any rows."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.categorical import LevelProbabilities
from rglm.engine.fitted import FittedLikelihood, Prediction
from rglm.engine.rows import Chunk
from rglm.errors import RglmError
from rglm.families.distributions import Distribution, Tails


@dataclass(eq=False)
class LevelDistribution:
    """``probabilities`` has a column for each level, and a draw is the number of one."""

    probabilities: Array

    def tails(self, y: Array) -> Tails:
        side = np.sign(np.arange(self.probabilities.shape[1]) - y[:, None])
        return Tails(*(self.probabilities.sum(axis=1, where=side == sign) for sign in (-1, 0, 1)))

    def draw(self, generator: Any) -> Array:
        bounds = self.probabilities.cumsum(axis=1)[:, :-1]
        return (generator.random(len(bounds))[:, None] >= bounds).sum(axis=1).astype(float)


@dataclass(eq=False)
class FittedLevels(FittedLikelihood):
    levels: tuple[str, ...]

    prediction_types: ClassVar[tuple[str, ...]] = ("class",)

    @property
    def outcomes(self) -> tuple[str, ...]:
        return self.levels

    @property
    def support(self) -> Literal["levels"]:
        return "levels"

    @abstractmethod
    def probabilities_at(self, etas: Sequence[Array]) -> LevelProbabilities: ...

    def _probability(self, etas: Sequence[Array], level: int) -> Prediction:
        probabilities = self.probabilities_at(etas)
        return Prediction(probabilities.values[level], probabilities.slopes(level), [])

    def predict(self, etas: Sequence[Array], type: str | int) -> Prediction:
        """Given the number of a level, its probability. Of two levels, "probs" is the second's."""
        if type == "probs" and len(self.levels) == 2:
            return self._probability(etas, 1)
        if not isinstance(type, str):
            return self._probability(etas, type)
        if type == "link" and type in self.prediction_types:
            return super().predict(etas, type)
        raise RglmError('The response has levels, and so no mean. predict(type="probs") gives their probabilities.')

    def interval_scale(self, type: str | int) -> Literal["identity", "logit"]:
        return "identity" if type == "link" else "logit"

    def probabilities(self, chunk: Chunk) -> Array:
        """A column for each level."""
        return self.probabilities_at(self.etas(chunk.matrices, chunk.offsets)).values.T

    def likeliest(self, chunk: Chunk) -> Array:
        return self.probabilities(chunk).argmax(axis=1).astype(float)

    def distribution(self, chunk: Chunk, dispersion: float) -> Distribution:
        return LevelDistribution(self.probabilities(chunk))
