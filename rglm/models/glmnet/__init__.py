"""The elastic net, and its cross-validation."""

from rglm.models.glmnet.fitting import glmnet, glmnet_fit
from rglm.models.glmnet.result import GlmnetFit
from rglm.models.glmnet.validation import CvGlmnetFit, cv_glmnet

__all__ = ["CvGlmnetFit", "GlmnetFit", "cv_glmnet", "glmnet", "glmnet_fit"]
