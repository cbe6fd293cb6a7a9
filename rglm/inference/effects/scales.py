"""The way back from the scale that marginal means are averaged on to that of the response."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from rglm.engine.blocks import Array
from rglm.families import as_link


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
