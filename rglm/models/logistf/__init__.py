"""Firth's logistic regression, and its corrections."""

from rglm.models.logistf.fitting import flac, flic, logistf, logistftest
from rglm.models.logistf.result import LogistfFit

__all__ = ["LogistfFit", "flac", "flic", "logistf", "logistftest"]
