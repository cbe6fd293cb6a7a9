"""Linear models."""

from rglm.models.lm.breusch_pagan import bptest
from rglm.models.lm.fitting import lm
from rglm.models.lm.result import LmFit

__all__ = ["LmFit", "bptest", "lm"]
