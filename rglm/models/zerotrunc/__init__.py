"""Counts that cannot be 0."""

from rglm.models.zerotrunc.fitting import zerotrunc
from rglm.models.zerotrunc.result import ZerotruncFit

__all__ = ["ZerotruncFit", "zerotrunc"]
