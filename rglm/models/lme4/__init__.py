"""Linear and generalised linear mixed models, as lme4 fits them."""

from rglm.models.lme4.fitting import glmer, glmer_nb, lmer
from rglm.models.lme4.glmer_result import GlmerFit, GlmerNbFit
from rglm.models.lme4.result import LmerFit

__all__ = ["GlmerFit", "GlmerNbFit", "LmerFit", "glmer", "glmer_nb", "lmer"]
