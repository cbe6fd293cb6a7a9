"""Generalised linear models."""

from rglm.models.glm.doses import dose_p
from rglm.models.glm.fitting import glm, glm_fit
from rglm.models.glm.result import GlmFit
from rglm.models.glm.score_tests import dispersiontest, glm_scoretest
from rglm.models.glm.separation import detect_separation

__all__ = ["GlmFit", "detect_separation", "dispersiontest", "dose_p", "glm", "glm_fit", "glm_scoretest"]
