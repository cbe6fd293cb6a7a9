"""The way back from the scale that marginal means are averaged on to that of the response."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from rglm.engine.blocks import Array
from rglm.families import Binomial, Poisson, as_link
from rglm.inference.protocol import Fit

_TRANSFORMED = re.compile(r"(?:np\.)?(log|log2|log10|log1p|sqrt)\(([\w.]+|`[^`]+`)(?: \+ (\d+\.?\d*))?\)")
_LOG_UNITS = {"log": 1.0, "log1p": 1.0, "log2": math.log(2), "log10": math.log(10)}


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
    match = _TRANSFORMED.fullmatch(fit._sample.blueprint.layout.response)
    if match is None:
        return None
    function, shift = match[1], float(match[3] or 0) + (match[1] == "log1p")
    name = f"{function}(mu + {match[3]})" if match[3] else function
    return Scale(name, as_link("sqrt" if function == "sqrt" else "log"), unit=_LOG_UNITS.get(function, 1), shift=shift)


def part_scale(fit: Fit, mode: str) -> Scale:
    """The link of one part of a two-part model."""
    if mode == "zero" and fit._fitted.zero_dist == "binomial":
        return Scale(fit._fitted.link, as_link(fit._fitted.link), "prob")
    return Scale("log", as_link("log"), "count")
