"""The marginal means of lme4's models: a GLM's, with the random effects at 0."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rglm.engine.blocks import Array
from rglm.models.glm.averaging import GlmAveraging
from rglm.models.mixed.averaging import MixedAveraging


@dataclass
class GlmerAveraging(MixedAveraging, GlmAveraging):
    """With z tests."""


@dataclass
class LmerAveraging(GlmerAveraging):
    def satterthwaite(self, gradients: Array) -> Array:
        df, varies = np.full(len(gradients), np.nan), gradients.any(axis=1) & np.isfinite(gradients).all(axis=1)
        if varies.any():
            df[varies] = self.fit._problem.satterthwaite(self.fit._estimate, gradients[varies])
        return df
