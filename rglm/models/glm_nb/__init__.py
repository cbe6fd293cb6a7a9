"""The negative binomial GLM with θ estimated."""

from rglm.models.glm_nb.comparison import odTest
from rglm.models.glm_nb.fitting import glm_nb
from rglm.models.glm_nb.result import NegbinFit

__all__ = ["NegbinFit", "glm_nb", "odTest"]
