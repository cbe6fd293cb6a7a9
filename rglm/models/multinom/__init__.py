"""Regression for a response with unordered levels."""

from rglm.models.multinom.fitting import multinom
from rglm.models.multinom.result import MultinomFit

__all__ = ["MultinomFit", "multinom"]
