"""Regression for a response with ordered levels."""

from rglm.models.polr.fitting import polr
from rglm.models.polr.result import PolrFit

__all__ = ["PolrFit", "polr"]
