"""statsmodels' families and links, as ours. They are known by their classes' names, so nothing imports statsmodels."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from rglm.errors import RglmError
from rglm.families import standard
from rglm.families.base import Family
from rglm.families.links import POWER_NAMES, Link, Power, as_link

_FAMILIES: dict[str, Any] = {
    "Gaussian": standard.Gaussian,
    "Binomial": standard.Binomial,
    "Poisson": standard.Poisson,
    "Gamma": standard.Gamma,
    "InverseGaussian": standard.InverseGaussian,
    "NegativeBinomial": standard.NegativeBinomial,
    "Tweedie": standard.Tweedie,
}
# In lower case, which covers statsmodels' older aliases.
_LINKS = ("log", "logit", "cloglog", "loglog", "logc")
_LINKS_BY_DISTRIBUTION = {"norm": "probit", "cauchy": "cauchit", "logistic": "logit"}


def _class_of(thing: Any) -> type:
    return thing if isinstance(thing, type) else type(thing)


def is_from_statsmodels(thing: Any) -> bool:
    """Whether an object or a class is statsmodels' own, or inherits from one that is."""
    return any(base.__module__.startswith("statsmodels.") for base in _class_of(thing).__mro__)


def _in_module(thing: Any, module: str) -> bool:
    return _class_of(thing).__module__ == f"statsmodels.genmod.families.{module}"


def is_statsmodels_family(thing: Any) -> bool:
    """A user's subclass is not one, since it may compute anything."""
    return _in_module(thing, "family") and _class_of(thing).__name__ in _FAMILIES


def translate_link(given: Any) -> Link:
    name = _class_of(given).__name__
    if _in_module(given, "links"):
        link = given() if isinstance(given, type) else given
        if name.lower() in _LINKS:
            return as_link(name.lower())
        if power := getattr(link, "power", 0):
            return as_link(POWER_NAMES[power]) if power in POWER_NAMES else Power(power)
        # A frozen distribution has no name, and may have another location or scale.
        if (distribution := getattr(getattr(link, "dbn", None), "name", None)) in _LINKS_BY_DISTRIBUTION:
            return as_link(_LINKS_BY_DISTRIBUTION[distribution])
        if hasattr(link, "power"):
            raise RglmError("statsmodels' link Power(0) is a constant, not the log link. Use its Log()")
    raise RglmError(f"the statsmodels link {name} has no counterpart here. Write it as a subclass of rglm.Link")


def translate_family(given: Any) -> Family:
    """The family with the same variance, link and rule for the dispersion."""
    name = _class_of(given).__name__
    if not is_statsmodels_family(given):
        raise RglmError(
            f"{_class_of(given).__module__}.{name} is none of the families in statsmodels.api.families "
            f"({', '.join(_FAMILIES)}). Use one of those, or write a subclass of rglm.Family"
        )
    theirs = given() if isinstance(given, type) else given
    options: dict[str, Any] = {"link": translate_link(theirs.link)}
    if name == "NegativeBinomial":
        if not 0 < theirs.alpha < math.inf:
            raise RglmError(f"NegativeBinomial needs a finite alpha above 0, not {theirs.alpha}. glm_nb estimates it")
        options |= {"theta": 1 / theirs.alpha, "dispersion": 1}
    elif name == "Tweedie":
        options["var_power"] = theirs.var_power
    family, means = _FAMILIES[name](**options), np.array([0.13, 0.71])
    if not np.allclose(theirs.variance(means), family.variance(means), rtol=1e-10, atol=0):
        raise RglmError(
            f"this statsmodels {name} was changed after it was made, and its variance is no longer its family's. "
            "Make a new one, or for another variance use rglm.Quasi or rglm.Tweedie"
        )
    return family
