"""Link functions, with the guards that R puts on them."""

from __future__ import annotations

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from rglm.errors import RglmError

Array: TypeAlias = NDArray[Any]

EPSILON = float(np.finfo(float).eps)


def central_difference(function: Callable[[Array], Array], x: Array, step: Array) -> Array:
    """The derivative by a five-point rule, for subclasses that give no formula."""
    near = function(x + step) - function(x - step)
    far = function(x + 2 * step) - function(x - 2 * step)
    return (8 * near - far) / (12 * step)


def is_outdated(cls: type, name: str, source: str) -> bool:
    """Whether a class inherits an attribute that was written for another version of the method ``source``."""
    author = next((base for base in cls.__mro__ if name in vars(base)), None)
    then = getattr(author, source, None)
    return then is not None and then is not getattr(cls, source) and not getattr(then, "__isabstractmethod__", False)


class Link(ABC):
    """A link g, with η = g(μ). Subclass it and give `linkfun`, `linkinv` and `mu_eta`, named as in R.

    A subclass that replaces `mu_eta` does not inherit its parent's formulas for the higher derivatives.

    Examples
    --------
    >>> class Softplus(Link):
    ...     def linkfun(self, mu): return np.log(np.expm1(mu))
    ...     def linkinv(self, eta): return np.logaddexp(0, eta)
    ...     def mu_eta(self, eta): return 1 / (1 + np.exp(-eta))
    >>> Softplus().name
    'Softplus'
    """

    name: str

    def __init_subclass__(cls) -> None:
        if "name" not in vars(cls):
            cls.name = cls.__name__
        for name, source in (("curvature", "mu_eta"), ("curvature_slope", "curvature")):
            if is_outdated(cls, name, source):
                setattr(cls, name, vars(Link)[name])

    @abstractmethod
    def linkfun(self, mu: Array) -> Array:
        """η as a function of μ."""

    @abstractmethod
    def linkinv(self, eta: Array) -> Array:
        """μ as a function of η."""

    @abstractmethod
    def mu_eta(self, eta: Array) -> Array:
        """dμ/dη."""

    def valideta(self, eta: Array) -> Array | bool:
        """Where η is in the link's domain."""
        return True

    def curvature(self, eta: Array) -> Array:
        """μ''/μ'. Newton steps, the observed information and Firth's method use it. Numerical unless overridden."""
        return central_difference(self.mu_eta, eta, self._step(eta)) / self.mu_eta(eta)

    def curvature_slope(self, eta: Array) -> Array:
        """The derivative of `curvature`. Numerical unless overridden."""
        return central_difference(self.curvature, eta, self._step(eta))

    def _step(self, eta: Array) -> Array:
        # A link that is undefined at 0, or on one side of it, changes on the scale of eta itself.
        with np.errstate(all="ignore"):
            # In the shape of eta, since a link may have a parameter for each row.
            probes = (np.full(np.shape(eta) or 1, near) for near in (-1e-3, 0.0, 1e-3))
            smooth_at_zero = all(np.all(self.valideta(at)) and np.isfinite(self.mu_eta(at)).all() for at in probes)
        return 1e-3 * np.maximum(np.abs(eta), 1.0 if smooth_at_zero else 1e-300)

    def __eq__(self, other: object) -> bool:
        """A link equals its name, which is all that R's ``family$link`` is, and any built-in link that is the same."""
        if isinstance(other, str):
            return self.name == other
        if not isinstance(other, Link):
            return NotImplemented
        built_in = is_built_in_link(self) and is_built_in_link(other)
        return self is other or (built_in and self.name == other.name and describe_link(self) == describe_link(other))

    def __hash__(self) -> int:
        return hash(self.name)

    def __str__(self) -> str:
        return self.name

    def __repr__(self) -> str:
        return f"<link {self.name}>"


class Identity(Link):
    name = "identity"

    def linkfun(self, mu: Array) -> Array:
        return mu

    def linkinv(self, eta: Array) -> Array:
        return eta

    def mu_eta(self, eta: Array) -> Array:
        return np.ones_like(eta, dtype=float)

    def curvature(self, eta: Array) -> Array:
        return np.zeros_like(eta, dtype=float)

    curvature_slope = curvature


class Log(Link):
    name = "log"

    def linkfun(self, mu: Array) -> Array:
        return np.log(mu)

    def linkinv(self, eta: Array) -> Array:
        return np.maximum(np.exp(eta), EPSILON)

    mu_eta = linkinv

    def curvature(self, eta: Array) -> Array:
        return np.ones_like(eta, dtype=float)

    def curvature_slope(self, eta: Array) -> Array:
        return np.zeros_like(eta, dtype=float)


class Logit(Link):
    name = "logit"

    def linkfun(self, mu: Array) -> Array:
        return np.log(mu / (1 - mu))

    def linkinv(self, eta: Array) -> Array:
        odds = np.where(eta < -30, EPSILON, np.where(eta > 30, 1 / EPSILON, np.exp(np.minimum(eta, 30))))
        return odds / (1 + odds)

    def mu_eta(self, eta: Array) -> Array:
        odds = np.exp(-np.abs(eta))
        return np.where(np.abs(eta) > 30, EPSILON, odds / (1 + odds) ** 2)

    def curvature(self, eta: Array) -> Array:
        return 1 - 2 * self.linkinv(eta)

    def curvature_slope(self, eta: Array) -> Array:
        return -2 * self.mu_eta(eta)


class Probit(Link):
    name = "probit"
    _limit = 8.125890664701906  # where the tail probability is EPSILON

    def linkfun(self, mu: Array) -> Array:
        from scipy.special import ndtri

        return ndtri(mu)

    def linkinv(self, eta: Array) -> Array:
        from scipy.special import ndtr

        return ndtr(np.clip(eta, -self._limit, self._limit))

    def mu_eta(self, eta: Array) -> Array:
        return np.maximum(np.exp(-0.5 * eta**2) / math.sqrt(2 * math.pi), EPSILON)

    def curvature(self, eta: Array) -> Array:
        return -eta

    def curvature_slope(self, eta: Array) -> Array:
        return -np.ones_like(eta, dtype=float)


class Cloglog(Link):
    name = "cloglog"
    # From here on the slope is held at EPSILON. Times the true curvature, that would grow without bound.
    _flat_from = 3.7

    @staticmethod
    def _hazard(eta: Array) -> Array:
        return np.exp(np.minimum(eta, 700))

    def linkfun(self, mu: Array) -> Array:
        return np.log(-np.log1p(-mu))

    def linkinv(self, eta: Array) -> Array:
        return np.clip(-np.expm1(-self._hazard(eta)), EPSILON, 1 - EPSILON)

    def mu_eta(self, eta: Array) -> Array:
        hazard = self._hazard(eta)
        return np.maximum(hazard * np.exp(-hazard), EPSILON)

    def curvature(self, eta: Array) -> Array:
        return np.where(eta > self._flat_from, 0.0, 1 - self._hazard(eta))

    def curvature_slope(self, eta: Array) -> Array:
        return np.where(eta > self._flat_from, 0.0, -self._hazard(eta))


class Loglog(Link):
    """η = -log(-log μ): the complementary log-log link with successes and failures exchanged."""

    name = "loglog"
    _mirror = Cloglog()

    def linkfun(self, mu: Array) -> Array:
        return -np.log(-np.log(mu))

    def linkinv(self, eta: Array) -> Array:
        return np.clip(np.exp(-Cloglog._hazard(-eta)), EPSILON, 1 - EPSILON)

    def mu_eta(self, eta: Array) -> Array:
        return self._mirror.mu_eta(-eta)

    def curvature(self, eta: Array) -> Array:
        return -self._mirror.curvature(-eta)

    def curvature_slope(self, eta: Array) -> Array:
        return self._mirror.curvature_slope(-eta)


class LogComplement(Link):
    """η = log(1 - μ)."""

    name = "logc"

    def linkfun(self, mu: Array) -> Array:
        return np.log1p(-mu)

    def linkinv(self, eta: Array) -> Array:
        return np.minimum(-np.expm1(eta), 1 - EPSILON)

    def mu_eta(self, eta: Array) -> Array:
        return -np.maximum(np.exp(eta), EPSILON)

    def curvature(self, eta: Array) -> Array:
        return np.ones_like(eta, dtype=float)

    def curvature_slope(self, eta: Array) -> Array:
        return np.zeros_like(eta, dtype=float)


class Cauchit(Link):
    name = "cauchit"
    _limit = 1 / (math.pi * EPSILON)

    def linkfun(self, mu: Array) -> Array:
        return np.tan(math.pi * (mu - 0.5))

    def linkinv(self, eta: Array) -> Array:
        return np.arctan2(1, -np.clip(eta, -self._limit, self._limit)) / math.pi

    def mu_eta(self, eta: Array) -> Array:
        return np.maximum(1 / (math.pi * (1 + eta**2)), EPSILON)

    def curvature(self, eta: Array) -> Array:
        return -2 * eta / (1 + eta**2)

    def curvature_slope(self, eta: Array) -> Array:
        return 2 * (eta**2 - 1) / (1 + eta**2) ** 2


class Power(Link):
    """The link η = μ^k. ``Power(0)`` is the log link and ``Power(1)`` the identity.

    Examples
    --------
    >>> Power(1 / 3).name
    'mu^0.333'
    """

    def __new__(cls, k: float = 0.5, *others: Any, **named: Any) -> Any:
        if cls is not Power:
            return super().__new__(cls)
        if isinstance(k, bool) or not isinstance(k, numbers.Real) or not math.isfinite(k):
            raise RglmError(f"Power takes a finite number, not {k!r}")
        return Log() if k == 0 else Identity() if k == 1 else super().__new__(cls)

    def __init__(self, k: float) -> None:
        self.k = float(k)
        if type(self) is Power:
            self.name = f"mu^{round(self.k, 3):g}"

    def linkfun(self, mu: Array) -> Array:
        return mu**self.k

    def linkinv(self, eta: Array) -> Array:
        return eta ** (1 / self.k)

    def mu_eta(self, eta: Array) -> Array:
        return eta ** (1 / self.k - 1) / self.k

    def valideta(self, eta: Array) -> Array | bool:
        return eta != 0 if self.k == -1 else eta > 0

    def curvature(self, eta: Array) -> Array:
        return (1 / self.k - 1) / eta

    def curvature_slope(self, eta: Array) -> Array:
        return -self.curvature(eta) / eta


_NATIVE_LINKS = (Identity, Log, Logit, Probit, Cloglog, Cauchit)
_PLAIN_LINKS = {link.name: link for link in (*_NATIVE_LINKS, Loglog, LogComplement)}
_NAMED_POWERS = {"inverse": -1.0, "sqrt": 0.5, "1/mu^2": -2.0}
POWER_NAMES = {k: name for name, k in _NAMED_POWERS.items()}


def as_link(link: Any) -> Link:
    """The link that a name, a `Link`, a subclass of `Link` or a statsmodels link stands for."""
    if isinstance(link, str):
        if link in _PLAIN_LINKS:
            return _PLAIN_LINKS[link]()  # type: ignore[abstract]
        if link in _NAMED_POWERS:
            power = Power(_NAMED_POWERS[link])
            power.name = link
            return power
    elif isinstance(link, Link):
        return link
    elif isinstance(link, type) and issubclass(link, Link):
        return link()
    else:
        from rglm.families.foreign import is_from_statsmodels, translate_link

        if is_from_statsmodels(link):
            return translate_link(link)
    names = ", ".join([*_PLAIN_LINKS, *_NAMED_POWERS])
    raise RglmError(f"unknown link {link!r}. Use one of {names}, Power(k), or your own subclass of Link")


def is_built_in_link(link: Link) -> bool:
    return type(link) is Power or type(link) is _PLAIN_LINKS.get(link.name)


def describe_link(link: Link) -> dict[str, Any] | None:
    """A link in the native kernel's terms; None for one that it lacks, or a user's own, which may override anything."""
    if type(link) is Power:
        return {"link": POWER_NAMES.get(link.k, "power"), "link_power": link.k}
    if type(link) in _NATIVE_LINKS and is_built_in_link(link):
        return {"link": link.name, "link_power": 1.0}
    return None
