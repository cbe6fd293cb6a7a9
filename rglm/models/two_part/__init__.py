"""Hurdle and zero-inflated models."""

from rglm.models.two_part.equal_parts import hurdletest
from rglm.models.two_part.fitting import hurdle, zeroinfl
from rglm.models.two_part.result import TwoPartFit

__all__ = ["TwoPartFit", "hurdle", "hurdletest", "zeroinfl"]
