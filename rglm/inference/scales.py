"""The way back from the scale that marginal means are averaged on to that of the response."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from rglm.engine.blocks import Array
from rglm.families import Binomial, Poisson, as_link
from rglm.formula.syntax import Call, Chain, Constant, Node
from rglm.inference.protocol import GLM_KINDS, Fit

_LOG_UNITS = {"log": 1.0, "log1p": 1.0, "log2": math.log(2), "log10": math.log(10)}
_UNDONE = (*_LOG_UNITS, "sqrt")


@dataclass(eq=False)
class Scale:
    """The response is ``link.linkinv(unit * η) - shift``, and ``heading`` is emmeans' name for it."""

    name: str
    link: Any
    heading: str = "response"
    unit: float = 1.0
    shift: float = 0.0

    def back(self, eta: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.link.linkinv(self.unit * eta) - self.shift

    def slope(self, eta: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.unit * self.link.mu_eta(self.unit * eta)

    def limit(self, eta: Array, move: Array) -> Array:
        """An end of an interval. One that leaves the link's domain, or jumps its pole, runs to the end of the means."""
        limit, rising = self.back(eta + move), move * self.slope(eta)
        with np.errstate(all="ignore"):
            valid = np.logical_and(self.link.valideta(eta + move), (limit - self.back(eta)) * rising >= 0)
        return np.where(valid | np.isnan(rising), limit, np.where(rising > 0, np.inf, -self.shift))

    def of_differences(self) -> Scale | None:
        """The scale of a difference of two means, if it is the logarithm of a ratio."""
        if self.link.name == "logit":
            return Scale("log odds ratio", as_link("log"), "odds_ratio")
        return Scale(self.name, self.link, "ratio", self.unit) if self.link.name == "log" else None


def glm_scale(fit: Fit) -> Scale | None:
    """The link or, under the identity link, a transformation that the formula applies to the response."""
    family = fit.family
    if family.link.name != "identity":
        heading = "prob" if isinstance(family, Binomial) else "rate" if isinstance(family, Poisson) else "response"
        return Scale(family.link.name, family.link, heading)
    return _of_response(fit)[0]


def _function(node: Node) -> str:
    return node.function.removeprefix("np.") if isinstance(node, Call) else ""


def _of_response(fit: Fit) -> tuple[Scale | None, Node]:
    """The formula's transformation of the response, if it is one that is undone, and what is left of the response."""
    node = fit._sample.blueprint.formula.response
    name = function = _function(node)
    if function not in _UNDONE or len(node.children) != 1 or fit.family.link.name != "identity":
        return None, node
    (inner,), shift = node.children, float(function == "log1p")
    if isinstance(inner, Chain) and inner.operators == ("+",) and isinstance(added := inner.children[1], Constant):
        name, shift = f"{function}(mu + {added.text})", shift + added.value
    link = as_link("sqrt" if function == "sqrt" else "log")
    return Scale(name, link, unit=_LOG_UNITS.get(function, 1), shift=shift), inner


def still_transformed(fit: Fit) -> str | None:
    """What the means are of after `glm_scale` is undone, if that is itself a transformation, as ``2 * sqrt(y)`` is."""
    if fit._kind not in GLM_KINDS or fit.family.mean_range == (0, 1):
        return None
    left = _of_response(fit)[1]
    return left.text if any(_function(node) in (*_UNDONE, "exp", "scale") for node in left.walk()) else None


def part_scale(fit: Fit, mode: str) -> Scale:
    """The link of one part of a two-part model."""
    if mode == "zero" and fit._fitted.zero_dist == "binomial":
        return Scale(fit._fitted.link, as_link(fit._fitted.link), "prob")
    return Scale("log", as_link("log"), "count")
