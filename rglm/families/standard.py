"""The built-in families."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np

from rglm.errors import RglmError
from rglm.families.base import Family
from rglm.families.densities import count_log_density, log_factorial, xlog_ratio
from rglm.families.links import Array, Power, describe_link


class BuiltIn(Family):
    """A family that the native kernel knows: its variance by name, and its rule for the starting means."""

    variance_name: str
    start = "shifted"
    start_shift = 0.0

    @property
    def variance_parameter(self) -> float:
        return 0.0

    @property
    def self_concordant(self) -> bool:
        return self.canonical and self.canonical_link in ("logit", "log") and describe_family(self) is not None

    def valid_response(self, y: Array) -> Array | bool:
        return (y >= self.mean_range[0]) & (y <= self.mean_range[1])

    def initialize(self, y: Array, trials: Array | float) -> Array:
        if self.start == "binomial":
            return (trials * y + 0.5) / (trials + 1)
        if self.start == "clamped":
            return np.clip(y, self.start_shift, 1 - self.start_shift)
        return y + self.start_shift if self.start == "shifted" else np.where(y == 0, self.start_shift, y)


class Gaussian(BuiltIn):
    """Normal responses: V(μ) = 1. The default link is the identity.

    Examples
    --------
    >>> Gaussian(link="log")
    Family: gaussian
    Link function: log
    """

    family = "gaussian"
    canonical_link = "identity"
    counts_dispersion = True
    variance_name = "constant"

    def variance(self, mu: Array) -> Array:
        return np.ones_like(mu, dtype=float)

    def variance_slope(self, mu: Array) -> Array:
        return np.zeros_like(mu, dtype=float)

    def dev_resids(self, y: Array, mu: Array, wt: Array | float) -> Array:
        return wt * (y - mu) ** 2

    def log_density(self, y: Array, mu: Array, wt: Array, trials: Array, dispersion: float) -> Array:
        if dispersion == 0:
            return np.full_like(mu, np.inf)
        return -0.5 * (np.log(2 * math.pi * dispersion / wt) + wt * (y - mu) ** 2 / dispersion)

    def dispersion_weights(self, wt: Array) -> Array:
        return np.ones_like(wt)


class Binomial(BuiltIn):
    """Successes out of trials: V(μ) = μ(1 - μ). The default link is the logit.

    The response may be 0/1, boolean, a factor (its first level is failure), ``cbind(successes, failures)``, or a
    proportion with the trials as ``weights``.

    Examples
    --------
    >>> Binomial("probit").link.name
    'probit'
    """

    family = "binomial"
    default_link = canonical_link = "logit"
    dispersion: float | None = 1.0
    mean_range = (0.0, 1.0)
    response_rule = "between 0 and 1"
    variance_name = "mu(1-mu)"
    start = "binomial"

    def variance(self, mu: Array) -> Array:
        return mu * (1 - mu)

    def variance_slope(self, mu: Array) -> Array:
        return 1 - 2 * mu

    def dev_resids(self, y: Array, mu: Array, wt: Array | float) -> Array:
        return 2 * wt * (xlog_ratio(y, y, mu) + xlog_ratio(1 - y, 1 - y, 1 - mu))

    def log_density(self, y: Array, mu: Array, wt: Array, trials: Array, dispersion: float) -> Array:
        total, successes = np.round(trials), np.round(trials * y)
        failures = total - successes
        ways = 0.0 if np.all(total <= 1) else log_factorial(total) - log_factorial(successes) - log_factorial(failures)
        return wt / trials * (ways + successes * np.log(mu) + failures * np.log1p(-mu))


class Poisson(BuiltIn):
    """Counts: V(μ) = μ. The default link is the log.

    Examples
    --------
    >>> Poisson().dispersion
    1.0
    """

    family = "poisson"
    default_link = canonical_link = "log"
    dispersion: float | None = 1.0
    mean_range = (0.0, np.inf)
    response_rule = "0 or more"
    variance_name = "mu"
    start_shift = 0.1

    def variance(self, mu: Array) -> Array:
        return mu

    def variance_slope(self, mu: Array) -> Array:
        return np.ones_like(mu, dtype=float)

    def dev_resids(self, y: Array, mu: Array, wt: Array | float) -> Array:
        return 2 * wt * (xlog_ratio(y, y, mu) - (y - mu))

    def log_density(self, y: Array, mu: Array, wt: Array, trials: Array, dispersion: float) -> Array:
        return np.where(is_whole(y), wt * count_log_density(y, mu), -np.inf)


class Gamma(BuiltIn):
    """Positive responses with a constant coefficient of variation: V(μ) = μ². The default link is the inverse.

    Examples
    --------
    >>> Gamma().link.name
    'inverse'
    """

    family = "Gamma"
    default_link = canonical_link = "inverse"
    counts_dispersion = True
    mean_range = (0.0, np.inf)
    response_rule = "above 0"
    variance_name = "mu^2"

    def variance(self, mu: Array) -> Array:
        return mu**2

    def variance_slope(self, mu: Array) -> Array:
        return 2 * mu

    def valid_response(self, y: Array) -> Array | bool:
        return y > 0

    def dev_resids(self, y: Array, mu: Array, wt: Array | float) -> Array:
        return 2 * wt * np.maximum((y - mu) / mu - np.log(np.where(y > 0, y, 1) / mu), 0)

    def log_density(self, y: Array, mu: Array, wt: Array, trials: Array, dispersion: float) -> Array:
        if dispersion == 0:
            return np.full_like(mu, np.inf)
        shape = 1 / dispersion
        return wt * (shape * (np.log(shape * y / mu) - y / mu) - np.log(y) - math.lgamma(shape))


class Exponential(Gamma):
    """`Gamma` with its dispersion known to be 1.

    Examples
    --------
    >>> Exponential(link="log").dispersion
    1.0
    """

    family = "exponential"
    dispersion = 1.0
    counts_dispersion = False

    def log_density(self, y: Array, mu: Array, wt: Array, trials: Array, dispersion: float) -> Array:
        return -wt * (np.log(mu) + y / mu)


class InverseGaussian(BuiltIn):
    """Positive, strongly skewed responses: V(μ) = μ³. The default link is 1/μ².

    Examples
    --------
    >>> InverseGaussian().link.name
    '1/mu^2'
    """

    family = "inverse.gaussian"
    default_link = canonical_link = "1/mu^2"
    counts_dispersion = True
    mean_range = (0.0, np.inf)
    response_rule = "above 0"
    variance_name = "mu^3"

    def variance(self, mu: Array) -> Array:
        return mu**3

    def variance_slope(self, mu: Array) -> Array:
        return 3 * mu**2

    def valid_response(self, y: Array) -> Array | bool:
        return y > 0

    def dev_resids(self, y: Array, mu: Array, wt: Array | float) -> Array:
        return wt * (y - mu) ** 2 / (y * mu**2)

    def log_density(self, y: Array, mu: Array, wt: Array, trials: Array, dispersion: float) -> Array:
        if dispersion == 0:
            return np.full_like(mu, np.inf)
        return -0.5 * (wt * np.log(2 * math.pi * dispersion * y**3) + self.dev_resids(y, mu, wt) / dispersion)


class NegativeBinomial(BuiltIn):
    """Overdispersed counts with a known θ: V(μ) = μ + μ²/θ. `glm_nb` estimates θ.

    As in R, `glm` still estimates a dispersion for this family, unless ``dispersion=1`` holds it as statsmodels does.

    Examples
    --------
    >>> NegativeBinomial(2).family
    'Negative Binomial(2)'
    """

    family = "Negative Binomial"
    default_link = "log"
    mean_range = (0.0, np.inf)
    response_rule = "0 or more"
    variance_name = "negbin"
    start = "zero_shifted"
    start_shift = 1 / 6
    holds_dispersion = False

    def __init__(self, theta: float | None = None, link: Any = None, *, dispersion: float | None = None) -> None:
        if not isinstance(theta, numbers.Real) or not 0 < float(theta) < math.inf:
            raise RglmError(f"NegativeBinomial needs a finite theta above 0, not {theta!r}. glm_nb estimates it")
        super().__init__(link)
        self._theta: float = float(theta)
        if dispersion is not None:
            if dispersion != 1:
                raise RglmError(f"NegativeBinomial takes dispersion=1, or None to estimate it, not {dispersion!r}")
            self.dispersion, self.holds_dispersion = 1.0, True
        if has_variance_of(self, NegativeBinomial):
            self.family = f"Negative Binomial({round(self.theta, 4) or self.theta:.7g})"

    @property
    def theta(self) -> float:
        """θ. For another value, make another family."""
        return self._theta

    @property
    def variance_parameter(self) -> float:
        return self._theta

    def variance(self, mu: Array) -> Array:
        return mu + mu**2 / self.theta

    def variance_slope(self, mu: Array) -> Array:
        return 1 + 2 * mu / self.theta

    def dev_resids(self, y: Array, mu: Array, wt: Array | float) -> Array:
        return 2 * wt * (y * np.log(np.maximum(y, 1) / mu) - (y + self.theta) * np.log1p((y - mu) / (mu + self.theta)))

    def log_density(self, y: Array, mu: Array, wt: Array, trials: Array, dispersion: float) -> Array:
        return wt * count_log_density(y, mu, self.theta)


class QuasiBinomial(Binomial):
    """`Binomial` with an estimated dispersion, and so no likelihood.

    Examples
    --------
    >>> QuasiBinomial().dispersion is None
    True
    """

    family = "quasibinomial"
    dispersion = None
    log_density = Family.log_density


class QuasiPoisson(Poisson):
    """`Poisson` with an estimated dispersion, and so no likelihood.

    Examples
    --------
    >>> QuasiPoisson().dispersion is None
    True
    """

    family = "quasipoisson"
    dispersion = None
    log_density = Family.log_density


_VARIANCES = {kind.variance_name: kind for kind in (Gaussian, Binomial, Poisson, Gamma, InverseGaussian)}


class Quasi(BuiltIn):
    """Any link with one of the variances "constant", "mu(1-mu)", "mu", "mu^2" and "mu^3".

    Examples
    --------
    >>> Quasi(link="log", variance="mu^2").variance(3.0)
    9.0
    """

    family = "quasi"

    def __init__(self, link: Any = None, variance: str = "constant") -> None:
        super().__init__(link)
        name = str(variance).replace(" ", "")
        if name not in _VARIANCES:
            raise RglmError(f"unknown variance {variance!r}. Use one of {', '.join(_VARIANCES)}, or Tweedie")
        self._like = _VARIANCES[name]()  # type: ignore[abstract]
        self.variance_name, self.mean_range = name, self._like.mean_range
        self.response_rule = "0 or more" if name == "mu^2" else self._like.response_rule
        self._improper_response = 0.0 if name == "mu^2" else None
        if name == "mu(1-mu)":
            self.start, self.start_shift = "clamped", 0.001
        elif name != "constant":
            self.start, self.start_shift = "zero_shifted", 0.1

    def variance(self, mu: Array) -> Array:
        return self._like.variance(mu)

    def variance_slope(self, mu: Array) -> Array:
        return self._like.variance_slope(mu)

    def valid_response(self, y: Array) -> Array | bool:
        return y >= 0 if self.variance_name == "mu^2" else self._like.valid_response(y)

    def dev_resids(self, y: Array, mu: Array, wt: Array | float) -> Array:
        return self._like.dev_resids(y, mu, wt)


class Tweedie(BuiltIn):
    """V(μ) = μ^p with the link μ^q, as statmod's ``tweedie``. Its log-likelihood is NaN, as there.

    Parameters
    ----------
    var_power : float
        p. Between 1 and 2 the response is positive or exactly zero.
    link_power : float
        q; 0 is the log link. The default is the canonical 1 - p.
    link
        Any other link, in place of ``link_power``.

    Examples
    --------
    >>> Tweedie(var_power=1.5, link_power=0).link.name
    'log'
    """

    family = "Tweedie"
    start = "zero_shifted"
    start_shift = 0.1

    def __init__(self, var_power: float = 0, link_power: float | None = None, link: Any = None) -> None:
        if not isinstance(var_power, numbers.Real) or not 0 <= float(var_power) < math.inf:
            raise RglmError(f"Tweedie needs a finite var_power of 0 or more, not {var_power!r}")
        if link is not None and link_power is not None:
            raise RglmError("give Tweedie either link_power or link, not both")
        super().__init__(link or Power(1 - var_power if link_power is None else link_power))
        self._var_power: float = float(var_power)
        p = self._var_power
        self.variance_name = {0.0: "constant", 1.0: "mu", 2.0: "mu^2", 3.0: "mu^3"}.get(p, "power")
        self.mean_range = (-np.inf if p == 0 else 0.0, np.inf)
        self.response_rule = "above 0" if p >= 2 else "0 or more"

    @property
    def var_power(self) -> float:
        """p. For another value, make another family."""
        return self._var_power

    @property
    def variance_parameter(self) -> float:
        return self._var_power

    def variance(self, mu: Array) -> Array:
        return mu**self.var_power

    def variance_slope(self, mu: Array) -> Array:
        return self.var_power * mu ** (self.var_power - 1) if self.var_power else np.zeros_like(mu, dtype=float)

    def valid_response(self, y: Array) -> Array | bool:
        return y > 0 if self.var_power >= 2 else y >= self.mean_range[0]

    def dev_resids(self, y: Array, mu: Array, wt: Array | float) -> Array:
        if self.variance_name in _VARIANCES:
            return _VARIANCES[self.variance_name]().dev_resids(y, mu, wt)  # type: ignore[abstract]
        p = self.var_power
        own, fitted = y ** (2 - p), mu ** (1 - p)
        return 2 * wt * ((own - y * fitted) / (1 - p) - (own - mu * fitted) / (2 - p))


def is_whole(y: Array) -> Array:
    return np.abs(y - np.rint(y)) <= 1e-7 * np.maximum(1, np.abs(y))


def is_built_in(family: Family) -> bool:
    return type(family).__module__ == __name__


def has_variance_of(family: Family, kind: type[Family]) -> bool:
    """Whether a family is of a kind, or of a subclass that keeps its variance and so its distribution."""
    return isinstance(family, kind) and type(family).variance is kind.variance


def describe_family(family: Family) -> dict[str, Any] | None:
    """A built-in family and link in the native kernel's terms; None if either is a user's own."""
    link = describe_link(family.link)
    if link is None or not isinstance(family, BuiltIn) or not is_built_in(family):
        return None
    return {
        **link,
        "variance": family.variance_name,
        "variance_parameter": family.variance_parameter,
        "start": family.start,
        "start_shift": family.start_shift,
    }
