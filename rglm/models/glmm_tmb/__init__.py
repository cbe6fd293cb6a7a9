"""Models with a zero part, a dispersion formula and random effects, as glmmTMB fits them."""

from rglm.models.glmm_tmb.fitting import glmmTMB
from rglm.models.glmm_tmb.result import TmbFit

__all__ = ["TmbFit", "glmmTMB"]
