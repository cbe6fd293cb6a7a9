"""The elastic net, and its cross-validation."""

from rglm.models.glmnet.fitting import glmnet, glmnet_fit
from rglm.models.glmnet.folds import cv_glmnet, cv_glmnet_fit
from rglm.models.glmnet.result import GlmnetFit
from rglm.models.glmnet.validation import CvGlmnetFit

__all__ = ["CvGlmnetFit", "GlmnetFit", "cv_glmnet", "cv_glmnet_fit", "glmnet", "glmnet_fit"]
