"""What a fitted multinomial model says about any rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.categorical import LevelProbabilities, multinomial_probabilities
from rglm.engine.rows import Chunk
from rglm.models.categorical.fitted import FittedLevels


@dataclass(eq=False)
class FittedMultinomial(FittedLevels):
    """The linear predictors are the log odds of each later level against the first."""

    def probabilities_at(self, etas: Sequence[Array]) -> LevelProbabilities:
        return multinomial_probabilities(etas)

    def gaps(self, chunk: Chunk) -> Array:
        """Each level's indicator less its probability; of two levels, the second's alone."""
        gaps = (chunk.y[:, None] == np.arange(len(self.levels))) - self.probabilities(chunk)
        return gaps[:, 1] if len(self.levels) == 2 else gaps
