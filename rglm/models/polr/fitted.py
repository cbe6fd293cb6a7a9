"""What a fitted ordinal model says about any rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from rglm.engine.blocks import Array
from rglm.engine.categorical import LevelProbabilities, ordinal_probabilities
from rglm.models.categorical.fitted import FittedLevels

# Each method of MASS, with its link.
METHODS = {"logistic": "logit", "probit": "probit", "loglog": "loglog", "cloglog": "cloglog", "cauchit": "cauchit"}


@dataclass(eq=False)
class FittedOrdinal(FittedLevels):
    """The linear predictors are η and then the cut points."""

    method: str

    prediction_types = ("class", "link")

    def probabilities_at(self, etas: Sequence[Array]) -> LevelProbabilities:
        return ordinal_probabilities(METHODS[self.method], etas)
